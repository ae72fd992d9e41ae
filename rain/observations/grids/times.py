"""Find a field's time axis, and read what it says: dates, bounds, or parts of any year."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from rain.coordinates.calendars import DAY, Calendar, Label
from rain.observations.grids.dates import GREGORIAN, months_named, read_dates
from rain.observations.grids.variables import attribute, declared
from rain.support.arrays import Array
from rain.support.errors import RainError

MOST_TIMES = 5_000_000
_DATED_NAMES = r"(valid_|x)?times?(_counter|\d)?|dates?|datetime"
_MONTH_NAMES = r"months?|mon|seasons?"
_DAY_NAMES = r"day_?of_?year|doy"
# Axes with these names usually count steps, and hold no dates.
_COUNTED_NAMES = r"t|(time_?)?steps?|decisions?|hours?|days?|weeks?|years?|dim_0"
_ANY_YEAR = 2001  # holds the bounds of a climatology that has no dates


@dataclass(frozen=True, eq=False)
class Times:
    """A field's time axis. If it has no `stamps`, its times have an order but no dates."""

    dimension: Hashable | None
    count: int
    calendar: Calendar = GREGORIAN
    stamps: Array | None = None  # the date of each time, in seconds since 1970
    bounds: Array | None = None  # the start and end of each time, likewise, of shape (time, 2)
    repeats: bool = False  # whether it is declared to be a climatology
    by_day_number: bool = False  # whether day 60 is the 60th of any year, whatever its date
    method: str = ""  # from `cell_methods`, such as "mean" or "point"
    numbers: Array | None = None  # the axis's values, if they are numbers but not dates
    is_assumed: bool = False  # whether its months have no labels, and are taken from January
    has_lost_bounds: bool = False  # whether it names bounds that are not with it
    fault: str = ""  # why its labels, which should be dates, could not be read


def is_time_name(name: Hashable) -> bool:
    """Return whether a name is one that time axes usually have."""
    names = "|".join((_DATED_NAMES, _MONTH_NAMES, _DAY_NAMES, _COUNTED_NAMES))
    return bool(re.fullmatch(names, str(name).lower()))


def _is_counter_name(name: Hashable) -> bool:
    return bool(re.fullmatch(_COUNTED_NAMES, str(name).lower()))


def _holds_dates(variable: xr.DataArray) -> bool:
    """Return whether a variable's type or units show that its values are dates."""
    if variable.dtype.kind == "O" and variable.size:
        first = variable.variable[(0,) * variable.ndim].values.item()
        return hasattr(first, "timetuple") or hasattr(first, "start_time")
    return variable.dtype.kind == "M" or "since" in attribute(variable, "units").lower().split()


def _is_time(variable: xr.DataArray) -> bool:
    """Return whether a variable could be a time coordinate. A scalar needs firmer evidence."""
    is_declared = (
        attribute(variable, "standard_name") == "time" or attribute(variable, "axis") == "T"
    )
    if variable.ndim == 0:
        return is_declared or bool(re.fullmatch(_DATED_NAMES, str(variable.name).lower()))
    return is_declared or is_time_name(variable.name) or _holds_dates(variable)


def _time_variable(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray | None:
    """Return the variable that most likely labels a field's times, or None if none does."""
    candidates = []
    for name, stored in dataset.variables.items():
        if name == field.name or stored.ndim > 1 or not set(stored.dims) <= set(field.dims):
            continue
        variable = dataset[name]
        if not _is_time(variable):
            continue
        # A name as short as "t" may be temperature, so it is trusted only with other evidence.
        if name in field.dims or _holds_dates(variable) or not _is_counter_name(name):
            candidates.append(variable)
    dimension = _dimension_named_as_time(field)
    if dimension and field.sizes[dimension] > 1:
        candidates = [variable for variable in candidates if variable.size > 1]

    def preference(variable: xr.DataArray) -> tuple[bool, ...]:
        """Return a key that is greatest for the likeliest variable. Earlier items matter more."""
        return (
            variable.size != 1,
            _holds_dates(variable),
            not _is_counter_name(variable.name),
            variable.name == "valid_time",  # a forecast's `time` is when it began
            variable.name in field.dims,
        )

    return max(candidates, key=preference, default=None)


def _dimension_named_as_time(field: xr.DataArray) -> Hashable | None:
    """Return the dimension whose name best suggests time, preferring one that is longer than 1."""
    names = [name for name in field.dims if is_time_name(name)]
    return min(
        names, key=lambda name: (field.sizes[name] == 1, _is_counter_name(name)), default=None
    )


def _as_months(times: Times, values: Array, name: str) -> Times:
    """Return the times of a climatology whose axis, `name`, holds months or seasons."""
    if values.dtype.kind in "iuf":
        are_months = name.startswith("mon") and np.isin(values, range(1, 13)).all()
        runs = [(int(value), 1) if are_months else None for value in values]
    else:
        runs = [months_named(value) for value in values]
    calendar = Calendar("noleap")
    periods = []
    for run in runs:
        if run is None:
            fault = "they are neither months from 1 to 12 nor letters such as DJF"
            return replace(times, fault=fault)
        first_month, month_count = run
        start = calendar.seconds(Label(_ANY_YEAR, first_month))
        end = calendar.seconds(Label(_ANY_YEAR, first_month + month_count))
        periods.append([start, end])
    bounds = np.array(periods)
    return replace(times, calendar=calendar, stamps=bounds.mean(1), bounds=bounds, repeats=True)


def _as_days_of_year(times: Times, values: Array) -> Times:
    """Return the times of a climatology whose axis numbers the days of the year from 1."""
    if not np.isin(values, range(1, 367)).all():
        return replace(times, fault="they are not whole days from 1 to 366")
    calendar = Calendar("all_leap")
    starts = calendar.seconds(Label(_ANY_YEAR)) + (values - 1.0) * DAY
    bounds = np.stack([starts, starts + DAY], 1)
    return replace(
        times, calendar=calendar, stamps=starts, bounds=bounds, repeats=True, by_day_number=True
    )


def _time_bounds(dataset: xr.Dataset, time: xr.DataArray) -> Array | None:
    """Return the (time, 2) bounds of a time axis in seconds, or None if it has no usable ones."""
    labels = {**time.encoding, **time.attrs}
    names = [labels.get("climatology"), labels.get("bounds")]
    names += [f"{time.name}_{suffix}" for suffix in ("bnds", "bounds")]
    for name in names:
        if not isinstance(name, str) or name not in dataset.variables:
            continue
        bounds = dataset[name]
        if bounds.size != 2 * time.size or not set(time.dims) <= set(bounds.dims):
            continue
        attributes = {**labels, **bounds.attrs}  # bounds inherit their axis's units and calendar
        values = bounds.transpose(*time.dims, ...).values.ravel()
        dates = read_dates(values, str(attributes.get("units", "")), attributes.get("calendar", ""))
        if dates is None:
            continue
        seconds, _ = dates
        if np.isfinite(seconds).all():
            return np.sort(seconds.reshape(-1, 2))
    return None


def _cell_method(field: xr.DataArray, time: xr.DataArray) -> str:
    """Return what was done to the values over time, such as "mean", or "" if nothing says.

    Of several methods in `cell_methods`, the last is returned. Any that is neither a mean nor a
    point, such as "maximum", comes before those.
    """
    text = attribute(field, "cell_methods").lower()
    names = f"time|{re.escape(str(time.name).lower())}"
    # This matches "time: mean", "time: lat: mean" and "time: mean over years".
    methods = re.findall(rf"\b(?:{names}):\s*(?:\w+:\s*)*(\w+(?: (?:over|within) \w+)?)", text)
    unusual = [method for method in methods if method.split()[0] not in ("mean", "point")]
    if unusual:
        return str(unusual[-1])
    if methods:
        return str(methods[-1])
    return "point" if attribute(field, "GRIB_stepType") == "instant" else ""


def _with_dates(
    times: Times, dataset: xr.Dataset, field: xr.DataArray, time: xr.DataArray
) -> Times:
    """Return `times` with the dates that `time` holds, or with its numbers if they are no dates."""
    values = np.ravel(time.values)
    units = "years" if time.name == "year" else attribute(time, "units")
    bounds = None
    if hasattr(values[0], "start_time"):  # pandas' periods
        edges = np.array([[each.start_time, (each + 1).start_time] for each in values], object)
        values = edges[:, 0]
        edge_dates = read_dates(edges.ravel(), "", "")
        assert edge_dates is not None
        edge_seconds, _ = edge_dates
        bounds = edge_seconds.reshape(-1, 2)
    found = read_dates(values, units, attribute(time, "calendar"))
    if found is None:
        is_ordered = values.dtype.kind in "iufm"
        return replace(times, numbers=values.astype(float) if is_ordered else None)
    stamps, calendar = found
    if not np.isfinite(stamps).all():
        return replace(times, fault="some are missing")
    method = _cell_method(field, time)
    bounds = _time_bounds(dataset, time) if bounds is None else bounds
    return replace(
        times,
        calendar=calendar,
        stamps=stamps,
        bounds=bounds,
        has_lost_bounds=bounds is None and bool(declared(time, "bounds")),
        repeats="climatology" in {**time.encoding, **time.attrs} or method.endswith("over years"),
        method=method,
    )


def find_times(dataset: xr.Dataset, field: xr.DataArray) -> Times:
    """Return a field's time axis. A field that has none counts as a single time.

    Dates that cannot be read are not an error here: the result's `fault` says what is wrong.
    """
    time = _time_variable(dataset, field)
    if time is None:
        dimension = _dimension_named_as_time(field)
        times = Times(dimension, field.sizes[dimension] if dimension else 1)
        if str(dimension).lower() in ("month", "months") and times.count == 12:
            return replace(_as_months(times, np.arange(1, 13), "month"), is_assumed=True)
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
            return _as_days_of_year(times, np.ravel(time.values))
        dated = _with_dates(times, dataset, field, time)
        if re.fullmatch(_MONTH_NAMES, name) and dated.stamps is None:
            return _as_months(dated, np.ravel(time.values), name)
        is_in_months = attribute(time, "units").lower().startswith("month")
        if is_in_months and dated.stamps is None and np.array_equal(time.values, range(1, 13)):
            return _as_months(dated, np.ravel(time.values), "month")
    except (ValueError, OverflowError, TypeError, AttributeError, StopIteration) as error:
        return replace(times, fault=str(error).rstrip(".") or "their units are unknown")
    return dated
