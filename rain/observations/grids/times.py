"""The date and the calendar month of each time in a field."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import netCDF4
import numpy as np
import xarray as xr

from rain.observations.grids.variables import attribute, bounds_of, companions, complete_values
from rain.observations.units import words
from rain.support.arrays import Array

WHOLE_YEAR = 0  # in place of a month, for annual means and for times without dates
_NAMES = ("time", "valid_time", "month", "date")


@dataclass(frozen=True)
class Times:
    """A month from 1, and a stamp that is the same wherever that time recurs, for each time."""

    dimension: Hashable | None
    months: Array
    stamps: list[str] | None = None
    are_unreadable: bool = False


def _is_time(variable: xr.DataArray) -> bool:
    named = str(variable.name).lower() in _NAMES or attribute(variable, "standard_name") == "time"
    return variable.ndim <= 1 and (named or (variable.ndim == 1 and _has_epoch(variable)))


def _has_epoch(time: xr.DataArray) -> bool:
    return "since" in words(attribute(time, "units"))


def _from_epoch(dataset: xr.Dataset, time: xr.DataArray, values: Array) -> tuple[Array, list[str]]:
    units, calendar = attribute(time, "units"), attribute(time, "calendar").lower() or "standard"
    bounds = bounds_of(dataset, time)
    # Some models stamp a mean with the end of its period, so January's would fall in February.
    edges = values[:, None] if bounds is None else complete_values(bounds).reshape(len(values), -1)
    if epoch := re.match(r"months? since (\d+)-(\d+)", units):  # which no calendar defines
        count = np.floor(edges.mean(1) + 0.01).astype(int) + int(epoch[1]) * 12 + int(epoch[2]) - 1
        return count % 12 + 1, [f"{n // 12:04}{n % 12 + 1:02}" for n in count]
    first, middle, last = (
        np.asarray(netCDF4.num2date(points, units, calendar))
        for points in (edges.min(1), edges.mean(1), edges.max(1))
    )
    days = np.array([span.days for span in last - first])
    if "climatology" in time.attrs or (days.max() > 366 and len(values) > 1):
        middle, days = np.asarray(netCDF4.num2date(values, units, calendar)), days * 0
    months = np.where(days >= 359, WHOLE_YEAR, [date.month for date in middle])
    stamps = [f"{d.year:04}{d.month:02}{d.day:02}{d.hour:02}{d.minute:02}" for d in middle]
    # Monthly means are the same time whichever day of the month they are stamped with.
    monthly = len(middle) > 1 and all(27 <= step.days <= 31 for step in np.diff(middle))
    return months, [stamp[:6] for stamp in stamps] if monthly or days.min() >= 27 else stamps


def _dates(dataset: xr.Dataset, time: xr.DataArray) -> tuple[Array, list[str] | None]:
    values = complete_values(time).ravel()
    if _has_epoch(time):
        return _from_epoch(dataset, time, values)
    digits = [f"{value:.0f}" for value in np.floor(values)]
    if all(re.fullmatch(r"[12]\d{3}(0[1-9]|1[0-2])(\d\d){0,2}", stamp) for stamp in digits):
        return np.array([int(stamp[4:6]) for stamp in digits]), digits
    if time.name == "month" and np.isin(values, range(1, 13)).all():
        return values.astype(int), None
    if len(values) == 12:
        return np.arange(1, 13), None
    raise ValueError("no dates")


def find_times(dataset: xr.Dataset, field: xr.DataArray, vertical: Hashable) -> Times:
    """Return a field's times. One with none has a single time, which stands for the year."""
    found = [variable for variable in companions(dataset, field) if _is_time(variable)]
    if not found:
        bare = next(
            (name for name in field.dims if str(name).lower() in _NAMES and name != vertical), None
        )
        count = 1 if bare is None else field.sizes[bare]
        months = np.arange(1, 13) if count == 12 else np.full(count, WHOLE_YEAR)
        return Times(bare, months, are_unreadable=count not in (1, 12))
    time = min(found, key=lambda v: (v.ndim == 0, not _has_epoch(v)))
    if vertical in time.dims:
        time = time.isel({vertical: 0})  # a balloon's launch
    dimension = time.dims[0] if time.ndim else None
    try:
        return Times(dimension, *_dates(dataset, time))
    except (ValueError, OverflowError, TypeError):
        return Times(dimension, np.full(time.size, WHOLE_YEAR), are_unreadable=True)
