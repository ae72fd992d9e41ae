"""Read dates in whichever form a file or an xarray object holds them."""

import calendar as month_names
import re
from typing import Any

import cftime
import numpy as np

from rain.coordinates.calendars import DAY, HOUR, Calendar, Label, label_of
from rain.support.arrays import Array

GREGORIAN = Calendar("proleptic_gregorian")
_MONTH_INITIALS = "JFMAMJJASOND"
# The seconds in a unit of time, by the letters that its name starts with.
_SECONDS_IN = {
    "w": 7 * DAY,
    "d": DAY,
    "h": HOUR,
    "min": 60.0,
    "mil": 1e-3,
    "mic": 1e-6,
    "n": 1e-9,
    "s": 1.0,
}
_EPOCH = re.compile(
    r"(?P<year>-?\d+)(?:[-/](?P<month>\d+)(?:[-/](?P<day>\d+))?)?"
    r"(?:[ t_]+(?P<hour>\d+)(?::(?P<minute>\d+)(?::(?P<second>\d+\.?\d*))?)?)?"
    r" *(?:z|utc|gmt)? *(?:(?P<sign>[+-]?)(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?"
)


def _from_labels(labels: list[Label], calendar: Calendar) -> Array:
    return np.array([calendar.seconds(label) for label in labels])


def _from_counted_months(months: Array, epoch: Label, calendar: Calendar) -> Array:
    """Return the moments that lie some numbers of months after an epoch.

    Months differ in length, so a fraction is taken of the month that it falls in.
    """
    whole = np.floor(months + 0.01)  # a count that was rounded down a little still starts a month
    numbers = [epoch.month + int(count) for count in whole]
    starts = _from_labels([Label(epoch.year, number) for number in numbers], calendar)
    ends = _from_labels([Label(epoch.year, number + 1) for number in numbers], calendar)
    return starts + np.maximum(months - whole, 0) * (ends - starts)


def _from_epoch(values: Array, units: str, calendar: Calendar) -> Array:
    """Return the moments of values in CF's units of time, such as "days since 1850-01-01"."""
    unit, _, origin = (part.strip() for part in units.lower().partition("since"))
    if unit.startswith(("month", "year")):
        year, month = re.match(r"(\d+)(?:-(\d+))?", origin).groups()  # type: ignore[union-attr]
        months = values * (12 if unit.startswith("year") else 1)
        return _from_counted_months(months, Label(int(year), int(month or 1)), calendar)
    found = _EPOCH.fullmatch(origin)
    if not found:
        raise ValueError(f"{origin!r:.60} is no date such as 2001-01-01 12:00")
    year, month, day = (int(part or 1) for part in found.group("year", "month", "day"))
    clock = [float(part or 0) for part in found.group("hour", "minute", "second")]
    ahead = 60 * int(found["zone_hours"] or 0) + int(found["zone_minutes"] or 0)  # of UTC, minutes
    ahead *= -1 if found["sign"] == "-" else 1
    epoch = Label(year, month, day, clock[0] * HOUR + (clock[1] - ahead) * 60 + clock[2])
    if not calendar.has(epoch):
        raise ValueError(f"the {calendar.name} calendar has no {origin!r:.60}")
    unit_seconds = next(
        unit_seconds for prefix, unit_seconds in _SECONDS_IN.items() if unit.startswith(prefix)
    )
    return calendar.seconds(epoch) + values * unit_seconds


def _from_digits(values: Array, calendar: Calendar) -> Array | None:
    """Read dates written as numbers, such as 200107 or 20010715.5. Return None unless all are."""
    labels = []
    for value in values.tolist():
        found = re.fullmatch(r"([12]\d{3})(0[1-9]|1[0-2])([0-3]\d)?([0-2]\d)?", f"{value // 1:.0f}")
        if not found:
            return None
        year, month, day, hour = found.groups()
        second = int(hour or 0) * HOUR + value % 1 * DAY
        labels.append(Label(int(year), int(month), int(day or 1), second))
    return _from_labels(labels, calendar) if all(map(calendar.has, labels)) else None


def _from_objects(values: Array) -> tuple[Array, Calendar] | None:
    """Read dates held as cftime objects, datetimes or ISO text. Return None for anything else."""
    import pandas as pd

    first = values[0]
    if isinstance(first, cftime.datetime):
        calendar = Calendar.named(first.calendar)
        return _from_labels([label_of(date) for date in values], calendar), calendar
    is_text = isinstance(first, str) and re.match(r"\d{4}-\d\d", first)
    if not (is_text or hasattr(first, "timetuple")):
        return None
    in_utc = pd.to_datetime(values, utc=True, format="ISO8601" if is_text else None)
    return read_dates(in_utc.tz_localize(None).to_numpy(), "", "")


def read_dates(values: Array, units: str, calendar_name: str) -> tuple[Array, Calendar] | None:
    """Read an array as dates.

    Args:
        values: A flat array of datetimes, text or numbers.
        units: The `units` attribute of numbers, or an empty string.
        calendar_name: The `calendar` attribute of numbers. Empty means the standard calendar.

    Returns:
        The seconds since 1970 and the calendar that they are on, or None if these are not dates.
    """
    if values.dtype.kind == "M":
        seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return seconds, GREGORIAN
    if values.dtype.kind in "OU":
        return _from_objects(values.astype(object))
    if values.dtype.kind not in "iuf":
        return None
    calendar = Calendar.named(calendar_name or "standard")
    if "since" in units.lower():
        return _from_epoch(values.astype(float), units, calendar), calendar
    if re.fullmatch(r"(decimal[ _])?years?( a\.?d\.?)?", units.lower()) and values.min() > 1000:
        return _from_counted_months(12.0 * values, Label(0), calendar), calendar
    digits = _from_digits(values.astype(float), calendar)
    return None if digits is None else (digits, calendar)


def months_named(label: Any) -> tuple[int, int] | None:
    """Read a label such as "DJF", "JJAS", "March" or "annual" as a run of months.

    Returns:
        The first month, from 1, and the number of months; or None if the label names no months.
    """
    text = (label.decode() if isinstance(label, bytes) else str(label)).strip().upper()
    for number in range(1, 13):
        if len(text) >= 3 and month_names.month_name[number].upper().startswith(text):
            return number, 1
    if text in ("ANN", "ANNUAL"):
        return 1, 12
    two_years = 2 * _MONTH_INITIALS  # so that a season can cross the new year
    if text in two_years and 2 <= len(text) <= 12:
        return two_years.index(text) + 1, len(text)
    return None
