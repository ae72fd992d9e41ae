"""The problem on which settings are chosen. It never sees the sectors that are reported."""

from dataclasses import replace

import xarray as xr
from clouds import EAST, HELD_OUT
from clouds import problem as reported
from observations import FILES
from plasim_build import GAUSSIAN_WEIGHTS, LATITUDES

VALIDATION = ((EAST >= 90) & (EAST < 135)) | ((EAST >= 270) & (EAST < 315))
AREAS = xr.DataArray(GAUSSIAN_WEIGHTS, {"lat": LATITUDES})

problem = replace(
    reported,
    hold_out=dict.fromkeys(FILES, HELD_OUT | VALIDATION),
    weights={"imbalance": AREAS, "sunlight": AREAS} | dict.fromkeys(FILES, AREAS * ~HELD_OUT),
)
