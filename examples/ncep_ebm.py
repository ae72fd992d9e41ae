"""Teach a seasonal energy balance model the longwave radiation that fits NCEP's climatology.

Put NOAA PSL's monthly file, skt.sfc.mon.1981-2010.ltm.nc, here or in the working folder.
The policy sets A, in the outgoing longwave radiation A + B T, at each latitude.

    rain fit --config ncep_ebm.yaml
"""

import climlab
import numpy as np
import xarray as xr

import rain

LATITUDES = xr.Dataset(coords={"lat": np.arange(-85, 90, 10)}).lat
COALBEDO = 0.7  # the share of sunlight that the planet absorbs


def build(forcing=0.0):
    """Return the model, with a sun that is brighter by `forcing` W/m2 of absorbed sunlight."""
    model = climlab.EBM_seasonal(num_lat=18, water_depth=10)  # 90 steps a year
    # A sphere has four times the area of the disc that catches the sunlight.
    model.subprocess["insolation"].S0 += forcing * 4 / COALBEDO
    return model


problem = rain.Problem(
    build=build,
    parameters=[rain.Parameter("LW.A", low=150, high=270, default=210, units="W/m2")],
    observe="Ts",
    target="skt.sfc.mon.1981-2010.ltm.nc",
    episode_steps=180,  # two years
    units="degC",
    weights="area",
    local=True,
    spin_up=180,
    continuing=True,
    hold_out=(LATITUDES > 20) & (LATITUDES < 40),  # scored, but left out of training
    scenarios={"a brighter sun": {"forcing": 4}},
)
