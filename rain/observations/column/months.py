"""The calendar month of each time in a field, by which the column's annual mean is weighted."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from rain.coordinates.calendars import DAY
from rain.observations.grids.times import Times
from rain.support.arrays import Array

WHOLE_YEAR = 0  # in place of a month, for annual means and for times without dates


@dataclass(frozen=True)
class Months:
    """A month from 1, and a stamp that is the same wherever that time recurs, for each time."""

    dimension: Hashable | None
    months: Array
    stamps: list[str] | None = None
    are_unreadable: bool = False


def months_of(times: Times, vertical: Hashable) -> Months:
    """Return the months of a field's times. One with no date stands for the year."""
    is_ascent = times.dimension == vertical  # a balloon's levels, of which the launch counts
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
    days = np.ptp(bounds, axis=1) // DAY
    if days.max() > 366 and (count > 1 or times.repeats):  # each spans all the years averaged
        middles, days = stamps, 0 * days
    labels = times.calendar.labels(middles)
    months = np.where(days >= 359, WHOLE_YEAR, [label.month for label in labels])
    # Monthly means are the same time whichever day of the month they are stamped with.
    apart = np.diff(middles) // DAY
    is_monthly = days.min() >= 27 or (count > 1 and ((apart >= 27) & (apart <= 31)).all())
    return Months(dimension, months, [str(x)[:7] if is_monthly else str(x) for x in labels])
