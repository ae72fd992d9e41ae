"""Sum the temperatures of a NetCDF file over area, as the targets' own reader gives them."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from rain.observations import units
from rain.observations.column.months import WHOLE_YEAR
from rain.observations.column.record import TIME_KEYS, AreaSums
from rain.observations.column.temperature import Temperature, find_temperature
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.variables import cut
from rain.observations.matching.placing import Levelling
from rain.observations.matching.regridding import weighted_sums
from rain.observations.netcdf import open_netcdf, reading_netcdf
from rain.observations.profile import in_use, require_possible_pressures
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


def _extremes(values: Array) -> list[float]:
    """Return the least and the greatest value, ignoring NaNs. With no values, both are NaN."""
    return [
        np.fmin.reduce(values, None, initial=np.nan),
        np.fmax.reduce(values, None, initial=np.nan),
    ]


def _extremes_in(block: xr.Variable, is_used: xr.Variable) -> Array:
    """Return a block's least and greatest value: at the levels that the model uses, and at all."""
    used = block + xr.where(is_used, 0.0, np.nan)
    return np.array([_extremes(used.values), _extremes(block.values)])


def _sum_over_area(
    field: Temperature, source: LabelledField, levels_hpa: Array
) -> tuple[Array, Array, Array]:
    """Sum a field over area, in its own units.

    A field on fixed pressure levels keeps them. Any other is first interpolated to `levels_hpa`.

    Returns:
        The area-weighted sums and the sums of the weights, both of shape (time, level); and the
        least and greatest value, in one row for the levels that the model uses and one for all.
    """
    vertical = field.vertical
    places = [x for x in source.array.dims if x not in (source.times.dimension, vertical.dimension)]
    varying = (vertical, levels_hpa) if vertical.fixed_hpa is None else None
    levelling = Levelling(source, [(vertical.dimension,), tuple(places)], [None], varying)
    own_hpa = levels_hpa if vertical.fixed_hpa is None else vertical.fixed_hpa
    sums = np.zeros((2, source.times.count, len(own_hpa)))
    extremes = []
    for times, slab, block in source.blocks(np.arange(source.times.count), places):
        pressures = levelling.pressures(slab)
        if pressures is None:
            is_used = xr.Variable([vertical.dimension], in_use(own_hpa, levels_hpa))
        else:
            is_used = pressures >= levels_hpa.min() / 2
        extremes.append(_extremes_in(block, is_used))
        areas = cut(field.weights, slab).set_dims({x: block.sizes[x] for x in places})
        one_cell = sparse.csr_array(areas.values.reshape(1, -1))
        totals, weights = weighted_sums(one_cell, levelling.on_levels(block, pressures))
        sums[0, times] += totals[..., 0]
        sums[1, times] += weights[..., 0]
    return sums[0], sums[1], np.array([_extremes(each) for each in np.swapaxes(extremes, 0, 1)])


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
    region = field.region
    time = field.times.dimension
    months = field.times.months
    stamps = field.times.stamps
    if time in field.weights.dims:  # each site has its own date, and their weights allow for that
        time = None
        months = np.array([WHOLE_YEAR])
        stamps = None
    source = replace(field.source, is_timeless=time is None)
    sums, weights, extremes = _sum_over_area(field, source, levels_hpa)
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
    index = pd.MultiIndex.from_arrays([[region.key] * len(months), months, stamps], names=TIME_KEYS)
    return AreaSums(
        sums=_as_table(sums / members, index, hpa),
        weights=_as_table(weights / members, index, hpa),
        months=set(field.times.months.tolist()),
        region=region,
        cautions=field.cautions,
    )
