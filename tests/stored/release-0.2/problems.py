"""Problems as a user of release 0.2.0 wrote them. The runs beside this file trained on them."""

import climlab
import numpy as np
import xarray as xr

import rain

HEATING = rain.Parameter("heating", low=-2, high=2, default=0, units="K/step")


class Slabs:
    def __init__(self, forcing=0.0):
        self.T, self.heating, self.forcing = np.array([1.0, 2.0, 3.0]), 0.0, forcing

    def step_forward(self):
        self.T = 0.8 * self.T + self.heating + self.forcing


def seasonal():
    return climlab.EBM_seasonal(num_lat=4, timestep=climlab.constants.seconds_per_year / 24)


latitudes = seasonal().lat
months = 15 - 0.2 * abs(latitudes) + np.outer(np.sin(np.arange(12) * np.pi / 6), latitudes / 9)
dates = xr.date_range("2001-01-01", periods=12, freq="MS")

monthly = rain.Problem(
    seasonal,
    [rain.Parameter("LW.A", 170, 250, 210, "W/m2")],
    "Ts",
    xr.DataArray(months, {"time": dates, "lat": latitudes}, attrs={"units": "degC"}),
    12,
    "degC",
    weights="area",
    substeps=2,
    spin_up=24,
)

hindcast = rain.Problem(
    Slabs,
    [HEATING],
    "T",
    np.sin(np.arange(60)[:, None] / [2, 3, 5]),
    5,
    "K",
    local=True,
    hindcast=rain.Hindcast(steps=2, every=2),
)

program = rain.Program(
    ["./model"],
    [HEATING],
    [0.5, 1.0, 1.5],
    8,
    "K",
    observe=0,
    score=1,
    substeps=2,
    spin_up=1,
    options={"forcing": 0},
    scenarios={"warmer": {"forcing": 1}},
)
