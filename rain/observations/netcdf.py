"""Reduce gridded temperatures to an area-weighted annual-mean profile, a slab at a time."""

import logging
import math
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import netCDF4
import numpy as np

from rain.observations.profile import (
    HPA_PER_UNIT,
    POSSIBLE_DEGC,
    Profile,
    to_celsius,
    words,
)
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

SLAB_VALUES = 4_000_000  # read at once: about 100 MB with the working copies
_TEMPERATURE = ("air", "t", "ta", "temp", "temperature", "air_temperature", "tmp", "tair", "tmpprs")
_COORDINATES = {
    "level": (
        "level",
        "lev",
        "plev",
        "pressure",
        "pressure_level",
        "isobaricinhpa",
        "air_pressure",
    ),
    "latitude": ("lat", "latitude", "lats"),
    "time": ("time", "valid_time", "month", "date"),
}


def _attribute(variable: netCDF4.Variable, name: str) -> str:
    return str(getattr(variable, name, ""))


def _temperature(dataset: netCDF4.Dataset) -> tuple[netCDF4.Variable, netCDF4.Variable]:
    """Return the air temperature and its pressure coordinate."""
    found = [
        variable
        for name, variable in dataset.variables.items()
        if name not in dataset.dimensions
        and (
            name.lower() in _TEMPERATURE
            or _attribute(variable, "standard_name") == "air_temperature"
        )
    ]
    on_levels = [
        (field, level)
        for field in found
        if (level := _coordinate(dataset, field, "level")) is not None
    ]
    if len(on_levels) != 1:
        raise RainError(
            "it must hold one air temperature on pressure levels (such as air, t or ta, on level "
            f"or plev). Its variables are {', '.join(dataset.variables)}."
        )
    return on_levels[0]


def _coordinate(
    dataset: netCDF4.Dataset, field: netCDF4.Variable, kind: str
) -> netCDF4.Variable | None:
    """Return the one-dimensional variable that gives a field's level, latitude or time."""
    candidates = [
        variable
        for variable in dataset.variables.values()
        if variable.ndim == 1 and variable.dimensions[0] in field.dimensions
    ]
    for variable in sorted(candidates, key=lambda v: v.name not in field.dimensions):
        units = _attribute(variable, "units").lower()
        telling = {
            "level": units in HPA_PER_UNIT,
            "latitude": "north" in units,
            "time": "since" in units,
        }
        names = {variable.name.lower(), _attribute(variable, "standard_name")}
        if telling[kind] or names & set(_COORDINATES[kind]):
            return variable
    return None


def _values(variable: netCDF4.Variable) -> Array:
    values = np.ma.filled(variable[:].astype(float), np.nan)
    if not np.isfinite(values).all():
        raise RainError(f"the coordinate '{variable.name}' has missing values.")
    return values


def _area_weights(latitude: Array, band: tuple[float, float] | None) -> Array:
    order = np.argsort(latitude)
    widths = np.ones(len(latitude))
    if len(latitude) > 1:
        widths[order] = np.gradient(latitude[order])
    south, north = band or (-90, 90)
    if not -90 <= south <= north <= 90:
        raise RainError("'latitude_band' must be south,north in degrees, such as -30,30.")
    inside = (latitude >= south) & (latitude <= north)
    if not inside.any():
        raise RainError(
            f"none of its latitudes lies between {south:g} and {north:g}. Widen the band."
        )
    return np.cos(np.deg2rad(latitude)) * widths * inside


def _months(time: netCDF4.Variable) -> Array:
    """Return each time's month, from 0, so that months weigh equally in a record of any length."""
    if len(time) == 12 and "since" not in _attribute(time, "units"):
        return np.arange(12)
    try:
        calendar = _attribute(time, "calendar").lower() or "standard"
        dates = netCDF4.num2date(_values(time), _attribute(time, "units"), calendar)
    except (ValueError, OverflowError, TypeError):
        logger.warning("The dates in the observations cannot be read, so all times weigh equally.")
        return np.zeros(len(time), int)
    months = np.array([date.month - 1 for date in np.asarray(dates).flat])
    if len(months) > 1 and (count := len(set(months))) < 12:
        logger.warning("The observations cover only %d of the 12 calendar months.", count)
    return months


def _slabs(shape: tuple[int, ...], single: set[int]) -> Iterator[tuple[slice, ...]]:
    """Cut an array into blocks of at most SLAB_VALUES, one index thick along `single` axes."""
    sizes = [1 if axis in single else size for axis, size in enumerate(shape)]
    for axis in range(len(sizes)):
        sizes[axis] = max(1, min(sizes[axis], SLAB_VALUES // max(1, math.prod(sizes[axis + 1 :]))))
    cuts = (
        [slice(i, i + size) for i in range(0, n, size)]
        for n, size in zip(shape, sizes, strict=True)
    )
    return product(*cuts)


def _unpacked(field: netCDF4.Variable, slab: tuple[slice, ...]) -> Array:
    """Return a slab's values, with NaN for the missing."""
    # Packed files often give valid_range in unpacked units, which netCDF4 would mask by.
    field.set_auto_maskandscale(False)
    raw = np.asarray(field[slab])
    marks = [getattr(field, key) for key in ("_FillValue", "missing_value") if hasattr(field, key)]
    marks = marks or [netCDF4.default_fillvals[raw.dtype.str[1:]]]
    missing = np.isin(raw, np.hstack(marks).astype(raw.dtype))
    if _attribute(field, "_Unsigned").lower() == "true":
        raw = raw.view(raw.dtype.str.replace("i", "u"))
    values = raw.astype(float) * getattr(field, "scale_factor", 1) + getattr(field, "add_offset", 0)
    values[missing] = np.nan
    return values


def _along(field: netCDF4.Variable, coordinate: netCDF4.Variable, values: Array) -> Array:
    """Spread values of a coordinate over a field's shape, without using memory."""
    shape = [-1 if name == coordinate.dimensions[0] else 1 for name in field.dimensions]
    return np.broadcast_to(values.reshape(shape), field.shape)


def _reduce(dataset: netCDF4.Dataset, band: tuple[float, float] | None) -> Profile:
    field, level = _temperature(dataset)
    latitude, time = (_coordinate(dataset, field, kind) for kind in ("latitude", "time"))
    area, month = np.broadcast_to(1.0, field.shape), np.broadcast_to(0, field.shape)
    if latitude is not None:
        area = _along(field, latitude, _area_weights(_values(latitude), band))
    elif band or sum(size > 1 for size in field.shape) > 1 + (time is not None):
        raise RainError("it has no latitude coordinate to weight or select by. Regrid it first.")
    one_at_a_time = set()
    if time is not None:
        month = _along(field, time, _months(time))
        one_at_a_time.add(field.dimensions.index(time.dimensions[0]))
    level_axis = field.dimensions.index(level.dimensions[0])
    others = tuple(axis for axis in range(field.ndim) if axis != level_axis)
    sums, weights = np.zeros((2, 12, len(level)))
    coldest = warmest = np.nan
    for slab in _slabs(field.shape, one_at_a_time):
        values = _unpacked(field, slab)
        coldest, warmest = np.fmin(coldest, np.nanmin(values)), np.fmax(warmest, np.nanmax(values))
        present, place = ~np.isnan(values), (month[slab].flat[0], slab[level_axis])
        sums[place] += (values * area[slab]).sum(others, where=present)
        weights[place] += area[slab].sum(others, where=present)
    profile, pressure = np.nanmean(sums / weights, axis=0), _values(level)
    known, units = ~np.isnan(profile), _attribute(field, "units")
    if not known.any():
        raise RainError("it holds no temperatures there.")
    if not known.all():
        logger.warning("The observations are empty at levels %s.", pressure[~known].tolist())
    _require_possible(np.array([coldest, warmest]), units)
    return Profile(pressure[known], _attribute(level, "units"), profile[known], units)


def _require_possible(extremes: Array, units: str) -> None:
    """An unmarked fill value would otherwise shift the mean unnoticed."""
    coldest, warmest = to_celsius(extremes, units) if words(units) else (0, 0)
    unitless_range = not words(units) and np.ptp(extremes) > np.ptp(POSSIBLE_DEGC)
    if coldest < POSSIBLE_DEGC[0] or warmest > POSSIBLE_DEGC[1] or unitless_range:
        raise RainError(
            f"values of {extremes[0]:g} to {extremes[1]:g} {units} are impossible temperatures. "
            "Check the 'units' attribute, and declare missing values with _FillValue."
        )


def read_netcdf(path: Path, band: tuple[float, float] | None) -> Profile:
    """Return the mean over area, and over months, of an NCEP- or ERA5-style file."""
    try:
        with warnings.catch_warnings(action="ignore"), netCDF4.Dataset(path) as dataset:
            return _reduce(dataset, band)
    except (OSError, RuntimeError) as error:
        raise RainError(f"the NetCDF file is damaged ({error}). Fetch it again.") from error
