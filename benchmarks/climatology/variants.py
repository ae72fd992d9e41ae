"""Variants of the noisy slabs, with other memories, sizes and targets, as a user might write them.

Each has a spread of 1, and a lag-1 correlation equal to its memory.
"""

import numpy as np
import xarray as xr

import rain

YEAR = 360
MONTHS = np.arange(1, 13)
SEASONS = ["DJF", "MAM", "JJA", "SON"]
YEAR_ANGLES = 2 * np.pi * (np.arange(YEAR) + 0.5) / YEAR


class Slabs:
    """x' = memory x + weather + heating, at each point and once a day."""

    def __init__(self, seed: int, points: int, memory: float, forcing: float) -> None:
        self.random = np.random.default_rng(seed)
        self.memory = memory
        self.forcing = forcing
        self.day = 0
        self.s = np.linspace(-1, 1, points)
        self.x = self.random.normal(size=points)
        self.heating = np.zeros(points)

    @property
    def winter(self) -> np.ndarray:
        return np.full_like(self.s, np.cos(YEAR_ANGLES[self.day % YEAR]))

    @property
    def spring(self) -> np.ndarray:
        return np.full_like(self.s, np.sin(YEAR_ANGLES[self.day % YEAR]))

    def step_forward(self) -> None:
        weather = np.sqrt(1 - self.memory**2) * self.random.normal(size=len(self.s))
        self.x = self.memory * self.x + weather + self.heating + self.forcing
        self.day += 1


def time_mean(points: int) -> rain.Observations:
    """Return a target that has one mean for each point."""
    return rain.Observations(2 * np.tanh(2 * np.linspace(-1, 1, points)), climatology=True)


def monthly_means(points: int) -> xr.DataArray:
    """Return a target with an annual cycle, as a mean for each month and point."""
    s = np.linspace(-1, 1, points)
    daily = 1.5 * np.tanh(2 * s) + np.cos(YEAR_ANGLES[:, None] - 0.5) * (1 + 0.5 * s)
    means = daily.reshape(12, 30, -1).mean(1)
    return xr.DataArray(means, {"month": MONTHS, "point": np.arange(points)})


def seasonal_means(points: int) -> xr.DataArray:
    """Return the same annual cycle as a mean for each season and point."""
    from_december = np.roll(monthly_means(points).values, 1, axis=0)
    means = from_december.reshape(4, 3, -1).mean(1)
    return xr.DataArray(means, {"season": SEASONS, "point": np.arange(points)})


def slabs(points: int, memory: float, target: object, **changes: object) -> rain.Problem:
    """Return the problem of fitting slabs to a target. `changes` override its arguments."""

    def build(seed: int, forcing: float = 0.0) -> Slabs:
        return Slabs(seed, points, memory, forcing)

    is_seasonal = isinstance(target, xr.DataArray)
    keywords = {
        "build": build,
        "parameters": [rain.Parameter("heating", -2, 2, 0)],
        "observe": ["x", "s", "winter", "spring"] if is_seasonal else ["x", "s"],
        "score": "x",
        "episode_steps": YEAR,
        "clock": rain.Clock("2001-01-01", "1D", "360_day"),
        "grid": {"point": np.arange(points)},
        "local": True,
        "continuing": True,
        "scenarios": {"warmer": {"forcing": 1 - memory}},
    }
    return rain.Problem(target=target, **(keywords | changes))


long_memory = slabs(40, 0.93, time_mean(40))
monthly = slabs(48, 0.6, monthly_means(48))
seasonal = slabs(90, 0.88, seasonal_means(90))
restarted = slabs(24, 0.7, monthly_means(24), continuing=False)
whole_state = slabs(
    4,
    0.7,
    time_mean(4),
    parameters=[rain.Parameter("heating", -2, 2, np.zeros(4))],
    observe="x",
    local=False,
)
