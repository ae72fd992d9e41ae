"""The problem on which settings are chosen. It never sees the sectors that are reported."""

from dataclasses import replace

import xarray as xr
from clouds import EAST, HELD_OUT
from clouds import problem as reported
from observations import NAMES
from plasim_build import GAUSSIAN_WEIGHTS, LATITUDES

VALIDATION = (EAST < 45) | ((EAST >= 225) & (EAST < 270))
AREAS = xr.DataArray(GAUSSIAN_WEIGHTS, {"lat": LATITUDES})

problem = replace(
    reported,
    hold_out=dict.fromkeys(NAMES, HELD_OUT | VALIDATION),
    weights={"net": AREAS, "absorbed": AREAS} | dict.fromkeys(NAMES, AREAS * ~HELD_OUT),
)
