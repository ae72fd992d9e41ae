"""Sum the temperatures of a NetCDF file over area, a slab at a time."""

import math
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from rain.observations import units
from rain.observations.column.months import WHOLE_YEAR
from rain.observations.column.record import TIME_KEYS, AreaSums
from rain.observations.column.temperature import Temperature, find_temperature
from rain.observations.grids.variables import cut
from rain.observations.netcdf import open_netcdf, reading_netcdf, slabs
from rain.observations.profile import in_use, interpolate, require_possible_pressures
from rain.support.arrays import ZERO_CELSIUS, Array
from rain.support.errors import RainError

_POSSIBLE_ALOFT_DEGC = (-ZERO_CELSIUS, 2500.0)  # as far as the thermosphere


def read_netcdf(
    path: Path, levels_hpa: Array, band: tuple[float, float] | None, variable: str | None
) -> AreaSums:
    """Return a file's sums over area, for each of its times."""
    with reading_netcdf(), open_netcdf(path) as dataset:
        temperature = find_temperature(dataset, band, variable)
        return _area_sums(temperature, levels_hpa, str(path))


def _by_time_place_level(variable: xr.Variable, sizes: dict[Hashable, int]) -> Array:
    """Broadcast a variable to `sizes`, and flatten all but the first and last dimension."""
    shape = list(sizes.values())
    return variable.set_dims(sizes).values.reshape(shape[0], -1, shape[-1])


def _extremes(values: Array) -> list[float]:
    """Return the least and the greatest value, ignoring NaNs. With no values, both are NaN."""
    return [
        np.fmin.reduce(values, None, initial=np.nan),
        np.fmax.reduce(values, None, initial=np.nan),
    ]


def _sum_over_area(
    field: Temperature, time: Hashable, levels_hpa: Array
) -> tuple[Array, Array, Array]:
    """Read a field slab by slab, and sum it over area in its own units.

    A field on fixed pressure levels keeps them. Any other is first interpolated to `levels_hpa`.

    Returns:
        The area-weighted sums and the sums of the weights, both of shape (time, level); and the
        least and greatest value, in one row for the levels that the model uses and one for all.
    """
    level = field.vertical.dimension
    fixed_hpa = field.vertical.fixed_hpa
    slab_hpa = field.vertical.slab_hpa
    field_sizes = dict(field.source.array.sizes)
    level_count = len(levels_hpa if fixed_hpa is None else fixed_hpa)
    sums = np.zeros((field_sizes.get(time, 1), level_count))
    weights = np.zeros_like(sums)
    extremes_in_use = []
    extremes_overall = []
    # Interpolation needs whole columns.
    for slab in slabs(field_sizes, whole=level if fixed_hpa is None else None):
        block = field.source.read(slab)
        places = {name: size for name, size in block.sizes.items() if name not in (time, level)}
        sizes = {time: block.sizes.get(time, 1), **places, level: block.sizes.get(level, 1)}
        values = _by_time_place_level(block, sizes)
        slab_weights = cut(field.grid.weights, slab)
        area = _by_time_place_level(slab_weights, sizes | {time: 1, level: 1})[0, :, 0]
        time_slice = slab.get(time, slice(None))
        level_slice = slab.get(level, slice(None))
        extremes_overall.append(_extremes(values))
        if fixed_hpa is not None:
            used = in_use(fixed_hpa, levels_hpa)[level_slice]
            extremes_in_use.append(_extremes(values[..., used]))
        elif slab_hpa is not None:
            hpa = _by_time_place_level(slab_hpa(slab), sizes)
            if not np.isnan(hpa).all():
                require_possible_pressures(*_extremes(hpa))
            extremes_in_use.append(_extremes(values[hpa >= levels_hpa.min() / 2]))
            values = interpolate(hpa, values, levels_hpa)
        present = ~np.isnan(values)
        sums[time_slice, level_slice] += np.einsum("tpl,p->tl", np.where(present, values, 0), area)
        weights[time_slice, level_slice] += np.einsum("tpl,p->tl", present, area)
    extremes = [_extremes(np.array(extremes_in_use)), _extremes(np.array(extremes_overall))]
    return sums, weights, np.array(extremes)


def _require_possible(extremes: Array, unit: str) -> None:
    """Raise for impossible temperatures, so that no undeclared fill value shifts the mean."""
    limits = (units.POSSIBLE_DEGC, _POSSIBLE_ALOFT_DEGC)  # for the levels in use, and for all
    for found, (low, high) in zip(extremes, limits, strict=True):
        coldest, warmest = units.to_celsius(found, unit)
        if coldest < low or warmest > high:
            raise RainError(
                f"values of {found[0]:g} to {found[1]:g} {unit} are impossible temperatures. "
                "Check the 'units' attribute, and declare missing values with _FillValue."
            )


def _as_table(values: Array, index: pd.MultiIndex, hpa: Array) -> pd.DataFrame:
    """Label a (time, level) array, and average any levels that have the same pressure."""
    # Seven figures make a level the same in single and in double precision.
    pressures = [float(f"{pressure:.7g}") for pressure in hpa]
    by_pressure = pd.DataFrame(values.T, index=pressures, columns=index)
    return by_pressure.groupby(level=0).mean().T


def _area_sums(field: Temperature, levels_hpa: Array, file_name: str) -> AreaSums:
    """Sum a field over area, check its values, convert them to degC and label them."""
    grid = field.grid
    time = field.times.dimension
    months = field.times.months
    stamps = field.times.stamps
    if time in grid.weights.dims:  # each site has its own date, and their weights allow for that
        time = None
        months = np.array([WHOLE_YEAR])
        stamps = None
    sums, weights, extremes = _sum_over_area(field, time or "(no time)", levels_hpa)
    hpa = levels_hpa if field.vertical.fixed_hpa is None else field.vertical.fixed_hpa
    require_possible_pressures(hpa.min(), hpa.max())

    mean_profile = (sums.sum(0) / weights.sum(0))[in_use(hpa, levels_hpa) & weights.any(0)]
    unit = field.unit
    if unit is None and len(mean_profile):
        unit = units.guess_temperature_unit(mean_profile)
    if unit is not None:
        _require_possible(extremes, unit)
    weights[weights == 0] = np.nan
    sums = units.to_celsius(sums / weights, unit or "K") * weights

    # ERA5's two versions of the data fill different times, so they are not an ensemble.
    members = math.prod(
        field.source.array.sizes[name] for name in field.averaged if name != "expver"
    )
    if not stamps:
        # Times with no dates must not pass for repeats of another file's.
        stamps = [f"{file_name} {number}" for number in range(len(months))]
    index = pd.MultiIndex.from_arrays([[grid.key] * len(months), months, stamps], names=TIME_KEYS)
    return AreaSums(
        sums=_as_table(sums / members, index, hpa),
        weights=_as_table(weights / members, index, hpa),
        full_weight=float(grid.weights.sum()),
        months=set(field.times.months.tolist()),
        rows=grid.rows,
        latitudes=grid.latitudes,
        longitude_share=grid.longitude_share,
        cautions=field.cautions,
    )
