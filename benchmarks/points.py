"""How a local policy's step and memory grow with the points. Each figure has its own process."""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import rain

POINTS = (8, 100, 1000, 2048, 10_000)
STEPS = 400


class Relaxing:
    """Physics that costs next to nothing, so that the time is RAIN's."""

    def __init__(self, points: int) -> None:
        self.x, self.u = np.linspace(-1, 1, points), np.zeros(points)

    def step_forward(self) -> None:
        """Take a step."""
        self.x = 0.9 * self.x + self.u


def measure(name: str, points: int) -> tuple[float, float]:
    """Return ms for a step, and the process's peak GB."""
    parameters = [rain.Parameter("u", -1, 1, 0)]
    problem = rain.Problem(lambda: Relaxing(points), parameters, "x", 0.5, 20, local=True)
    settings = {"name": name} | ({"learning_starts": 10} if name == "sac" else {})
    module = rain.build(env=problem, algorithm=settings, device="cpu", log_interval=10**6)
    module.take_steps(40)
    start = time.perf_counter()
    for _ in range(STEPS // 20):
        module.take_steps(20)
    elapsed = time.perf_counter() - start
    return 1e3 * elapsed / STEPS, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
        sys.exit()
    print(
        f"| Points | {' | '.join(f'{n:,}' for n in POINTS)} |\n" + "|---" * (len(POINTS) + 1) + "|"
    )
    for algorithm in ("sac", "ppo"):
        commands = ([sys.executable, __file__, algorithm, str(n)] for n in POINTS)
        found = [json.loads(subprocess.check_output(command)) for command in commands]
        cells = (f"{ms:.2f} ms, {gb:.2f} GB" for ms, gb in found)
        print(f"| {algorithm.upper()} | {' | '.join(cells)} |", flush=True)
