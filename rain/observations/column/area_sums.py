"""Sum the temperatures of a NetCDF file over area, a slab at a time."""

import math
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from rain.observations import units
from rain.observations.column.months import WHOLE_YEAR
from rain.observations.column.record import Part
from rain.observations.column.temperature import Temperature, find_temperature
from rain.observations.grids.variables import cut
from rain.observations.netcdf import open_netcdf, reading_netcdf, slabs
from rain.observations.profile import in_use, interpolate, require_possible_pressures
from rain.support.arrays import ZERO_CELSIUS, Array
from rain.support.errors import RainError

_POSSIBLE_ALOFT_DEGC = (-ZERO_CELSIUS, 2500.0)  # as far as the thermosphere


def read_netcdf(
    path: Path, levels_hpa: Array, band: tuple[float, float] | None, variable: str | None
) -> Part:
    """Return a file's sums over area, for each of its times."""
    with reading_netcdf(), open_netcdf(path) as dataset:
        return _reduce(find_temperature(dataset, band, variable), levels_hpa, str(path))


def _arranged(variable: xr.Variable, sizes: dict[Hashable, int]) -> Array:
    """Spread a variable over `sizes`, as (time, place, level)."""
    shape = list(sizes.values())
    return variable.set_dims(sizes).values.reshape(shape[0], -1, shape[-1])


def _extremes(values: Array) -> list[float]:
    return [
        np.fmin.reduce(values, None, initial=np.nan),
        np.fmax.reduce(values, None, initial=np.nan),
    ]


def _sum_over_area(
    field: Temperature, time: Hashable, levels_hpa: Array
) -> tuple[Array, Array, Array]:
    """Return sums and weights by time and level, and the extremes in use and overall."""
    level, fixed, slab_hpa = (
        field.vertical.dimension,
        field.vertical.fixed_hpa,
        field.vertical.slab_hpa,
    )
    shape = field.source.array.sizes.get(time, 1), len(levels_hpa if fixed is None else fixed)
    sums, weights = np.zeros((2, *shape))
    extremes = []
    for slab in slabs(dict(field.source.array.sizes), level if fixed is None else None):
        block = field.source.read(slab)
        places = {name: size for name, size in block.sizes.items() if name not in (time, level)}
        sizes = {time: block.sizes.get(time, 1), **places, level: block.sizes.get(level, 1)}
        values = _arranged(block, sizes)
        area = _arranged(cut(field.grid.weights, slab), sizes | {time: 1, level: 1})[0, :, 0]
        where = slab.get(time, slice(None)), slab.get(level, slice(None))
        if fixed is not None:
            extremes.append(
                [_extremes(values[..., in_use(fixed, levels_hpa)[where[1]]]), _extremes(values)]
            )
        elif slab_hpa is not None:
            hpa = _arranged(slab_hpa(slab), sizes)
            if not np.isnan(hpa).all():
                require_possible_pressures(*_extremes(hpa))
            extremes.append([_extremes(values[hpa >= levels_hpa.min() / 2]), _extremes(values)])
            values = interpolate(hpa, values, levels_hpa)
        present = ~np.isnan(values)
        sums[where] += np.einsum("tpl,p->tl", np.where(present, values, 0), area)
        weights[where] += np.einsum("tpl,p->tl", present, area)
    return sums, weights, np.array([_extremes(each) for each in np.swapaxes(extremes, 0, 1)])


def _require_possible(extremes: Array, unit: str) -> None:
    """An unmarked fill value would otherwise shift the mean unnoticed."""
    for found, (low, high) in zip(
        extremes, (units.POSSIBLE_DEGC, _POSSIBLE_ALOFT_DEGC), strict=True
    ):
        coldest, warmest = units.to_celsius(found, unit)
        if coldest < low or warmest > high:
            raise RainError(
                f"values of {found[0]:g} to {found[1]:g} {unit} are impossible temperatures. "
                "Check the 'units' attribute, and declare missing values with _FillValue."
            )


def _reduce(field: Temperature, levels_hpa: Array, identity: str) -> Part:
    times, grid = field.times, field.grid
    time, months, stamps = times.dimension, times.months, times.stamps
    if time in grid.weights.dims:  # each site has its own date, and their weights allow for that
        time, months, stamps = None, np.array([WHOLE_YEAR]), None
    sums, weights, extremes = _sum_over_area(field, time or "(no time)", levels_hpa)
    hpa = levels_hpa if field.vertical.fixed_hpa is None else field.vertical.fixed_hpa
    require_possible_pressures(hpa.min(), hpa.max())
    profile = (sums.sum(0) / weights.sum(0))[in_use(hpa, levels_hpa) & weights.any(0)]
    unit = field.unit or (units.guess_temperature_unit(profile) if len(profile) else None)
    if unit is not None:
        _require_possible(extremes, unit)
    weights[weights == 0] = np.nan
    sums = units.to_celsius(sums / weights, unit or "K") * weights
    # ERA5's two versions of the data fill different times, so they are not an ensemble.
    members = math.prod(
        field.source.array.sizes[name] for name in field.averaged if name != "expver"
    )
    index = pd.MultiIndex.from_arrays(
        [
            [grid.key] * len(months),
            months,
            stamps or [f"{identity} {i}" for i in range(len(months))],
        ],
        names=["grid", "month", "stamp"],
    )
    # Seven figures make a level the same in single and in double precision.
    columns = [float(f"{pressure:.7g}") for pressure in hpa]
    tables = (
        pd.DataFrame(table.T / members, columns, index).groupby(level=0).mean().T
        for table in (sums, weights)
    )
    return Part(
        next(tables),
        next(tables),
        float(grid.weights.sum()),
        set(times.months.tolist()),
        grid.rows,
        grid.latitudes,
        grid.longitude_share,
        field.cautions,
    )
