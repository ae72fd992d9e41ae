"""Find a field's time axis, and read what it says: dates, bounds, or parts of any year."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from rain.coordinates.calendars import DAY, Calendar, Label
from rain.observations.grids.dates import GREGORIAN, months_named, read_dates
from rain.observations.grids.variables import attribute
from rain.support.arrays import Array
from rain.support.errors import RainError

MOST_TIMES = 5_000_000
_DATED_NAMES = r"(valid_|x)?times?(_counter|\d)?|dates?|datetime"
_MONTH_NAMES = r"months?|mon|seasons?"
_DAY_NAMES = r"day_?of_?year|doy"
_COUNTED_NAMES = r"t|(time_?)?steps?|decisions?|hours?|days?|weeks?|years?|dim_0"
_ANY_YEAR = 2001  # holds the bounds of a climatology that has no dates


@dataclass(frozen=True, eq=False)
class Times:
    """With no `stamps`, the times are only an order, which `numbers` may give."""

    dimension: Hashable | None
    count: int
    calendar: Calendar = GREGORIAN
    stamps: Array | None = None  # s
    bounds: Array | None = None  # (time, 2), in s
    repeats: bool = False  # whether it is declared to be a climatology
    by_day_number: bool = False  # whether day 60 is the 60th of any year, whatever its date
    method: str = ""  # from `cell_methods`, such as "mean" or "point"
    numbers: Array | None = None
    is_assumed: bool = False  # whether its months have no labels, and are taken from January
    fault: str = ""  # why its labels, which should be dates, could not be read


def is_time_name(name: Hashable) -> bool:
    """Whether a dimension is called as times are."""
    names = "|".join((_DATED_NAMES, _MONTH_NAMES, _DAY_NAMES, _COUNTED_NAMES))
    return bool(re.fullmatch(names, str(name).lower()))


def _is_counted(name: Hashable) -> bool:
    return bool(re.fullmatch(_COUNTED_NAMES, str(name).lower()))


def _holds_dates(variable: xr.DataArray) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        first = variable.variable[(0,) * variable.ndim].values.item()
        return hasattr(first, "timetuple") or hasattr(first, "start_time")
    return variable.dtype.kind == "M" or "since" in attribute(variable, "units").lower().split()


def _is_time(variable: xr.DataArray) -> bool:
    is_declared = (
        attribute(variable, "standard_name") == "time" or attribute(variable, "axis") == "T"
    )
    if variable.ndim == 0:
        return is_declared or bool(re.fullmatch(_DATED_NAMES, str(variable.name).lower()))
    return is_declared or is_time_name(variable.name) or _holds_dates(variable)


def _time_variable(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray | None:
    found = [
        dataset[name]
        for name, variable in dataset.variables.items()
        if name != field.name and variable.ndim <= 1 and set(variable.dims) <= set(field.dims)
    ]
    # Only a dimension's own labels are trusted on a name as short as "t", which may be temperature.
    found = [
        variable
        for variable in found
        if _is_time(variable)
        and (
            variable.name in field.dims or _holds_dates(variable) or not _is_counted(variable.name)
        )
    ]
    if (bare := _bare_dimension(field)) and field.sizes[bare] > 1:
        found = [each for each in found if each.size > 1]

    def rank(variable: xr.DataArray) -> tuple[bool, ...]:
        is_valid_time = variable.name == "valid_time"  # a forecast's `time` is when it began
        is_own = variable.name in field.dims
        return (
            variable.size == 1,
            not _holds_dates(variable),
            _is_counted(variable.name),
            not is_valid_time,
            not is_own,
        )

    return min(found, key=rank, default=None)


def _bare_dimension(field: xr.DataArray) -> Hashable | None:
    names = [name for name in field.dims if is_time_name(name)]
    return min(names, key=lambda name: (field.sizes[name] == 1, _is_counted(name)), default=None)


def _parts_of_year(times: Times, parts: list[tuple[Label, Label]], calendar: Calendar) -> Times:
    bounds = np.array([[calendar.seconds(label) for label in part] for part in parts])
    return replace(times, calendar=calendar, stamps=bounds.mean(1), bounds=bounds, repeats=True)


def _months(times: Times, values: Array, name: str) -> Times:
    if values.dtype.kind in "iuf":
        is_month = name.startswith("mon") and np.isin(values, range(1, 13)).all()
        runs = [(int(value), 1) if is_month else None for value in values]
    else:
        runs = [months_named(value) for value in values]
    parts = [(Label(_ANY_YEAR, run[0]), Label(_ANY_YEAR, sum(run))) for run in runs if run]
    if len(parts) < len(runs):
        return replace(times, fault="they are neither months from 1 to 12 nor letters such as DJF")
    return _parts_of_year(times, parts, Calendar("noleap"))


def _days_of_year(times: Times, values: Array) -> Times:
    if not np.isin(values, range(1, 367)).all():
        return replace(times, fault="they are not whole days from 1 to 366")
    calendar = Calendar("all_leap")
    starts = calendar.seconds(Label(_ANY_YEAR)) + (values - 1.0) * DAY
    bounds = np.stack([starts, starts + DAY], 1)
    return replace(
        times, calendar=calendar, stamps=starts, bounds=bounds, repeats=True, by_day_number=True
    )


def _bounds(dataset: xr.Dataset, time: xr.DataArray) -> Array | None:
    declared = {**time.encoding, **time.attrs}
    names = [declared.get("climatology"), declared.get("bounds")]
    names += [f"{time.name}_{suffix}" for suffix in ("bnds", "bounds")]
    for name in names:
        if isinstance(name, str) and name in dataset.variables:
            bounds = dataset[name]
            if bounds.size != 2 * time.size or not set(time.dims) <= set(bounds.dims):
                continue
            labels = {**declared, **bounds.attrs}
            values = bounds.transpose(*time.dims, ...).values.ravel()
            found = read_dates(values, str(labels.get("units", "")), labels.get("calendar", ""))
            if found and np.isfinite(found[0]).all():
                return np.sort(found[0].reshape(-1, 2))
    return None


def _method(field: xr.DataArray, time: xr.DataArray) -> str:
    """Return the last thing that was done to the values over time, if that is declared."""
    methods = attribute(field, "cell_methods").lower()
    names = f"time|{re.escape(str(time.name).lower())}"
    if found := re.findall(
        rf"\b(?:{names}):\s*(?:\w+:\s*)*(\w+(?: (?:over|within) \w+)?)", methods
    ):
        unusual = [each for each in found if each.split()[0] not in ("mean", "point")]
        return str((unusual or found)[-1])
    return "point" if attribute(field, "GRIB_stepType") == "instant" else ""


def _dated(times: Times, dataset: xr.Dataset, field: xr.DataArray, time: xr.DataArray) -> Times:
    values = np.ravel(time.values)
    units = "years" if time.name == "year" else attribute(time, "units")
    bounds = None
    if hasattr(values[0], "start_time"):  # pandas' periods
        ends = [date for each in values for date in (each.start_time, (each + 1).start_time)]
        values = np.array(ends[::2], object)
        bounds = read_dates(np.array(ends, object), "", "")[0].reshape(-1, 2)  # type: ignore[index]
    found = read_dates(values, units, attribute(time, "calendar"))
    if found is None:
        is_ordered = values.dtype.kind in "iufm"
        return replace(times, numbers=values.astype(float) if is_ordered else None)
    stamps, calendar = found
    if not np.isfinite(stamps).all():
        return replace(times, fault="some are missing")
    method = _method(field, time)
    return replace(
        times,
        calendar=calendar,
        stamps=stamps,
        bounds=_bounds(dataset, time) if bounds is None else bounds,
        repeats="climatology" in {**time.encoding, **time.attrs} or method.endswith("over years"),
        method=method,
    )


def find_times(dataset: xr.Dataset, field: xr.DataArray) -> Times:
    """Return a field's times. One that has none counts as a single time."""
    time = _time_variable(dataset, field)
    if time is None:
        bare = _bare_dimension(field)
        times = Times(bare, field.sizes[bare] if bare else 1)
        if str(bare).lower() in ("month", "months") and times.count == 12:
            return replace(_months(times, np.arange(1, 13), "month"), is_assumed=True)
        return times
    times = Times(time.dims[0] if time.ndim else None, time.size)
    if times.count > MOST_TIMES:
        raise RainError(
            f"it has {times.count:,} times, and the limit is {MOST_TIMES:,}. Average it in time."
        )
    if not times.count:
        return times
    name = str(time.name).lower()
    try:
        if re.fullmatch(_DAY_NAMES, name) and not _holds_dates(time):
            return _days_of_year(times, np.ravel(time.values))
        dated = _dated(times, dataset, field, time)
        if re.fullmatch(_MONTH_NAMES, name) and dated.stamps is None:
            return _months(dated, np.ravel(time.values), name)
    except (ValueError, OverflowError, TypeError, AttributeError, StopIteration) as error:
        return replace(times, fault=str(error).rstrip(".") or "their units are unknown")
    return dated
