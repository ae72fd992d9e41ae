"""Measure how a local policy's time and memory grow with the number of grid points.

Each figure comes from a process of its own, so that its peak memory is its own.
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import rain

POINTS = (8, 100, 1000, 2048, 10_000)
STEPS = 400
EPISODE_STEPS = 20


class Relaxing:
    """Physics that costs next to nothing, so that the time is RAIN's."""

    def __init__(self, points: int) -> None:
        self.x = np.linspace(-1, 1, points)
        self.u = np.zeros(points)

    def step_forward(self) -> None:
        self.x = 0.9 * self.x + self.u


def measure(name: str, points: int) -> tuple[float, float]:
    """Return ms for a step, and the process's peak GB."""
    parameters = [rain.Parameter("u", -1, 1, 0)]
    problem = rain.Problem(
        build=lambda: Relaxing(points),
        parameters=parameters,
        observe="x",
        target=0.5,
        episode_steps=EPISODE_STEPS,
        local=True,
    )
    settings: dict[str, object] = {"name": name}
    if name == "sac":
        settings["learning_starts"] = 10
    module = rain.build(env=problem, algorithm=settings, device="cpu", log_interval=10**6)
    module.take_steps(2 * EPISODE_STEPS)  # a warm-up, which may compile
    start = time.perf_counter()
    for _ in range(STEPS // EPISODE_STEPS):
        module.take_steps(EPISODE_STEPS)
    elapsed = time.perf_counter() - start
    return 1e3 * elapsed / STEPS, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def print_table() -> None:
    """Run this file once for each algorithm and size, and print the results as Markdown."""
    headings = [f"{points:,}" for points in POINTS]
    print(f"| Points | {' | '.join(headings)} |")
    print("|---" * (len(POINTS) + 1) + "|")
    for algorithm in ("sac", "ppo"):
        cells = []
        for points in POINTS:
            output = subprocess.check_output([sys.executable, __file__, algorithm, str(points)])
            milliseconds, gigabytes = json.loads(output)
            cells.append(f"{milliseconds:.2f} ms, {gigabytes:.2f} GB")
        print(f"| {algorithm.upper()} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        print_table()
