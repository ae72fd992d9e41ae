"""Find the calendar month of each time in a field, so that an annual mean weighs months equally."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from rain.coordinates.calendars import DAY
from rain.observations.grids.times import Times
from rain.support.arrays import Array

WHOLE_YEAR = 0  # in place of a month, for annual means and for times without dates
# These are lengths in whole days, wide enough for every calendar.
_SHORTEST_MONTH, _LONGEST_MONTH = 27, 31
_SHORTEST_YEAR, _LONGEST_YEAR = 359, 366


@dataclass(frozen=True)
class Months:
    """The calendar month of each of a field's times."""

    dimension: Hashable | None  # along which the times lie
    months: Array  # from 1 to 12, or WHOLE_YEAR
    stamps: list[str] | None = None  # the dates as text, equal wherever a time is repeated
    are_unreadable: bool = False  # whether the times should have dates, and have none


def months_of(times: Times, vertical: Hashable) -> Months:
    """Return the months of a field's times. A time with no date stands for the whole year.

    Args:
        times: The field's times.
        vertical: The field's vertical dimension. If the times lie along it, the field is a
            balloon's ascent, and only the time of the launch counts.
    """
    is_ascent = times.dimension == vertical
    dimension = None if is_ascent else times.dimension
    count = 1 if is_ascent else times.count
    if times.stamps is None:
        if count == 12 and not times.fault:
            return Months(dimension, np.arange(1, 13))
        is_unreadable = count > 1 or bool(times.fault)
        return Months(dimension, np.full(count, WHOLE_YEAR), are_unreadable=is_unreadable)

    stamps = times.stamps[:count]
    # Some models stamp a mean with the end of its period, so January's would fall in February.
    bounds = stamps[:, None] if times.bounds is None else times.bounds[:count]
    middles = bounds.mean(1)
    days_covered = np.ptp(bounds, axis=1) // DAY
    if days_covered.max() > _LONGEST_YEAR and (count > 1 or times.repeats):
        # A climatology's bounds span all the years averaged, so only its stamps tell the month.
        middles = stamps
        days_covered = np.zeros_like(days_covered)
    dates = times.calendar.labels(middles)
    months = np.where(days_covered >= _SHORTEST_YEAR, WHOLE_YEAR, [date.month for date in dates])

    days_apart = np.diff(middles) // DAY
    is_month_apart = (days_apart >= _SHORTEST_MONTH) & (days_apart <= _LONGEST_MONTH)
    is_monthly = days_covered.min() >= _SHORTEST_MONTH or (count > 1 and is_month_apart.all())
    texts = [str(date) for date in dates]
    if is_monthly:
        # Monthly means are the same time whichever day of the month they are stamped with.
        texts = [text[: len("YYYY-MM")] for text in texts]
    return Months(dimension, months, texts)
