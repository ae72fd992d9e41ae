"""Time an episode of twelve cheap Python sites, and RAIN's share of it.

    python benchmarks/sites.py

Each site is a catchment model with ten years of daily flow, and dates of its own.
"""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import rain
from rain.envs.factory import make_model
from rain.rollouts.rollout import play_constant

SITES = 12
DAYS = 3650
REPEATS = 3


class Catchment:
    """A store of soil water that drains into a river."""

    def __init__(self, number: int) -> None:
        self.rainfall = np.random.default_rng(number).exponential(2.0, DAYS + 1).tolist()
        self.day = 0
        self.rain = self.rainfall[0]
        self.soil = 50.0
        self.flow = 0.0
        self.capacity = 150.0
        self.drainage = 0.02

    def step_forward(self) -> None:
        wetness = min(self.soil / self.capacity, 1.0)
        runoff = self.rain * wetness**2
        self.flow = runoff + self.drainage * self.soil
        self.soil += self.rain - self.flow - float(np.tanh(2 * wetness))
        self.day += 1
        self.rain = self.rainfall[self.day]


def flows(number: int) -> list[float]:
    """Step one site's model alone."""
    model = Catchment(number)
    found = []
    for _ in range(DAYS):
        model.step_forward()
        found.append(model.flow)
    return found


def site(number: int) -> rain.Problem:
    start = f"{1980 + number}-10-01"
    return rain.Problem(
        lambda: Catchment(number),
        [rain.Parameter("capacity", 50, 400, 150), rain.Parameter("drainage", 0.001, 0.1, 0.02)],
        ["soil", "rain"],
        pd.Series(flows(number), pd.date_range(start, periods=DAYS)),
        DAYS,
        score="flow",
        clock=rain.Clock(start, "1D"),
    )


def seconds(work: Callable[[], object]) -> float:
    """Return the least time that some work takes."""
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def main() -> None:
    problem = rain.across_sites({f"river {number}": site(number) for number in range(SITES)})
    alone = seconds(lambda: [flows(number) for number in range(SITES)])
    with make_model(problem) as model:
        whole = seconds(lambda: play_constant(model, np.array([120.0, 0.03])))
    overhead = (whole - alone) / (SITES * DAYS) * 1e6
    print(f"The models alone: {alone:.2f} s. An episode in RAIN: {whole:.2f} s.")
    print(f"RAIN's share: {whole - alone:.2f} s, or {overhead:.1f} microseconds a site and a step.")


if __name__ == "__main__":
    main()
