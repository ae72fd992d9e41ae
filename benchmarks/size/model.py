"""A daily model on a global grid, with three monthly fields. ROWS sets the number of latitudes."""

import os

import numpy as np
import xarray as xr

import rain

ROWS = int(os.environ.get("ROWS", "180"))
WIDTH = 180 / ROWS  # degrees
GRID = {"lat": np.arange(WIDTH / 2 - 90, 90, WIDTH), "lon": np.arange(WIDTH / 2, 360, WIDTH)}
SUN = np.sin(np.deg2rad(GRID["lat"])).repeat(2 * ROWS)


class Model:
    """Noisy points that lack a heating in proportion to the sun."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.sun = SUN
        self.air, self.sea, self.flux, self.heating, self.mixing = np.zeros((5, len(SUN)))

    def step_forward(self) -> None:
        self.air = 0.5 * self.air + self.random.random(len(SUN)) - 0.5 + self.heating
        self.sea = 0.5 * self.air + self.mixing
        self.flux = self.air - self.sea


def monthly(factor: float) -> xr.DataArray:
    values = np.broadcast_to(factor * (SUN + 0.3).reshape(ROWS, -1), (12, ROWS, 2 * ROWS))
    return xr.DataArray(values, {"month": np.arange(1, 13), **GRID})


problem = rain.Problem(
    Model,
    [rain.Parameter(name, low=-2, high=2, default=0) for name in ("heating", "mixing")],
    observe=["sun", "air", "sea", "flux"],
    score=["air", "sea", "flux"],
    target={"air": monthly(1.0), "sea": monthly(0.2), "flux": monthly(0.8)},
    episode_steps=360,
    clock=rain.Clock("2001-01-01", "1D", "360_day"),
    grid=GRID,
    local=True,
    continuing=True,
)
