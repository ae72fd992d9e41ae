"""Small models with weather, whose right answers are known."""

import numpy as np
import xarray as xr

import rain

HEATING = rain.Parameter("heating", -2, 2, 0)
DAILY = rain.Clock("2001-01-01", "1D", "360_day")
FIVE_DAYS = rain.Clock("2001-01-01", "5D", "360_day")


class Slabs:
    """Independent points whose weather has a spread of 1 and a lag-1 correlation of `memory`.

    The mean of each point is heating / (1 - memory).
    """

    def __init__(self, seed, points, memory, year, forcing):
        self.random = np.random.default_rng(seed)
        self.memory = memory
        self.year = year
        self.forcing = forcing
        self.steps = 0
        self.s = np.linspace(-1, 1, points)
        self.x = self.random.normal(size=points)
        self.heating = np.zeros(points)

    @property
    def season(self):
        return np.full_like(self.s, np.cos(2 * np.pi * (self.steps + 0.5) / self.year))

    @property
    def rain(self):
        return 3 + self.heating

    def step_forward(self):
        weather = np.sqrt(1 - self.memory**2) * self.random.normal(size=len(self.s))
        self.x = self.memory * self.x + weather + self.heating + self.forcing
        self.steps += 1


def true_mean(points):
    return 2 * np.tanh(2 * np.linspace(-1, 1, points))


def slabs(points=16, memory=0.8, year=72, **keywords):
    def build(seed, forcing=0.0):
        return Slabs(seed, points, memory, year, forcing)

    usual = {
        "parameters": [HEATING],
        "observe": ["x", "s"],
        "score": "x",
        "target": rain.Observations(true_mean(points), climatology=True),
        "episode_steps": year,
        "local": True,
        "continuing": True,
    }
    return rain.Problem(build, **usual | keywords)


def seasonal_slabs(points=16, memory=0.5, **keywords):
    """The target is the monthly means of s + cos(2 pi t / year)."""
    cycle = np.cos(2 * np.pi * (np.arange(72) + 0.5) / 72).reshape(12, 6).mean(1)
    monthly = cycle[:, None] + np.linspace(-1, 1, points)
    target = xr.DataArray(monthly, {"month": np.arange(1, 13)}, ("month", "point"))
    usual = {"target": target, "clock": FIVE_DAYS, "observe": ["x", "s", "season"]}
    return slabs(points, memory, **usual | keywords)


def right_policy(memory=0.8, gain=0.0):
    """Return the policy that removes the bias, with any feedback on the weather."""

    def policy(seen):
        mean = 2 * np.tanh(2 * seen[..., 1:2])
        return (1 - memory) * mean + gain * (seen[..., :1] - mean)

    return policy


def climate_of(policy, points=16, memory=0.8, year=72, seasonal=False):
    """Return the means at each step of the year, the spread and the lag-1, without RAIN's help."""
    model = Slabs(0, points, memory, year, 0.0)
    states = []
    for _ in range(101 * year):
        inputs = [model.x, model.s, model.season] if seasonal else [model.x, model.s]
        model.heating = policy(np.stack(inputs, -1))[:, 0]
        model.step_forward()
        states.append(model.x)
    years = np.reshape(states[year:], (100, year, points))
    anomalies = (years - years.mean(0)).reshape(-1, points)
    return years.mean(0), anomalies.std(), (anomalies[1:] * anomalies[:-1]).mean() / anomalies.var()


class Sawtooth:
    """tests/programs/seasons.f90, in Python."""

    def __init__(self):
        self.x = np.zeros(6)
        self.heating = np.zeros(6)
        self.taken = 0
        self.number = np.arange(1.0, 7)

    def step_forward(self):
        self.taken += 1
        weather = (self.taken**2 * 7 + self.number * 13) % 31 / 16
        self.x = 0.5 * self.x + self.heating + weather


SLABS = slabs()


class Ocean:
    """Coupled points with a memory of 20 steps, under seasons far larger than what heating does."""

    def __init__(self, seed, noise):
        self.random = np.random.default_rng(seed)
        self.noise = noise
        self.s = np.linspace(-1, 1, 12)
        self.x = np.zeros(12)
        self.heating = np.zeros(12)
        self.steps = 0

    def step_forward(self):
        sun = 150 * self.s * np.cos(2 * np.pi * self.steps / 72)
        mixing = np.diff(self.x, 2, prepend=self.x[0], append=self.x[-1])
        weather = self.noise * self.random.normal(size=12)
        self.x = self.x + 0.05 * (sun + weather + 5 * self.heating - self.x) + 0.1 * mixing
        self.steps += 1
