"""Small models whose best constants are known."""

import numpy as np
import xarray as xr

import rain

POSITIONS = np.arange(1.0, 6.0)
SHAPES = np.array([POSITIONS**power for power in range(3)])
TRUTH = np.array([0.3, -0.2, 0.05])
STEPS = 8
PARAMETERS = [rain.Parameter(name, -1, 1, 0) for name in "abc"]


class Linear:
    """The model of tests/programs/linear.f90."""

    def __init__(self, forcing=0.0):
        self.forcing = forcing
        self.a = self.b = self.c = self.twin_of_a = 0.0
        self.x = np.zeros(5)

    def step_forward(self):
        amounts = np.array([self.a + self.twin_of_a, self.b, self.c])
        self.x = self.x / 2 + amounts @ SHAPES + self.forcing * self.a


def true_states(amounts=TRUTH):
    """Return the linear model's state after each step, from the sum of a geometric series."""
    return np.outer(2 * (1 - 0.5 ** np.arange(1, STEPS + 1)), amounts @ SHAPES)


def linear(parameters=PARAMETERS, model=Linear, **keywords):
    usual = {"observe": "x", "target": true_states(), "episode_steps": STEPS}
    return rain.Problem(model, parameters, **usual | keywords)


problem = linear()

LATITUDES = np.linspace(-75, 75, 6)
LONGITUDES = np.arange(0.0, 360, 45)
GRID = {"lat": LATITUDES, "lon": LONGITUDES}


class Globe:
    """A temperature with weather, and a rainfall that follows it."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.offset = self.contrast = 0.0
        self.temperature = xr.DataArray(np.zeros((6, 8)), GRID, ("lat", "lon"))
        self.rainfall = self.temperature.copy()

    def step_forward(self):
        weather = 0.1 * self.random.normal(size=(6, 8))
        self.temperature.values[:] = climate(self.offset, self.contrast).values + weather
        self.rainfall.values[:] = 3 * self.temperature.values


def climate(offset, contrast):
    values = offset + contrast * np.sin(np.deg2rad(LATITUDES))[:, None] + 0 * LONGITUDES
    return xr.DataArray(values, GRID, ("lat", "lon"))


def globe(**keywords):
    return rain.Problem(
        Globe,
        [rain.Parameter("offset", -2, 2, 0), rain.Parameter("contrast", -2, 2, 0)],
        observe="temperature",
        score="temperature",
        watch="rainfall",
        target={"temperature": rain.Observations(climate(0.5, 1.0), climatology=True)},
        episode_steps=20,
        **keywords,
    )
