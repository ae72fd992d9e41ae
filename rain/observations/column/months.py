"""Find the calendar month of each time in a field, so that an annual mean weighs months equally."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from rain.coordinates.calendars import DAY
from rain.observations.grids.times import Times
from rain.observations.matching.stamps import own_periods
from rain.support.arrays import Array

WHOLE_YEAR = 0  # in place of a month, for annual means and for times without dates
_LONGEST_MONTH, _SHORTEST_YEAR = 31 * DAY, 359 * DAY  # of any calendar


@dataclass(frozen=True)
class Months:
    """The calendar month of each of a field's times."""

    dimension: Hashable | None  # along which the times lie
    months: Array  # from 1 to 12, or WHOLE_YEAR
    stamps: list[str] | None = None  # the dates as text, equal wherever a time is repeated
    caution: str = ""  # for the user, if the dates leave a doubt that matters to an annual mean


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
        caution = ""
        if count > 1 or times.fault:
            caution = "The dates in the observations cannot be read, so all times weigh equally."
        return Months(dimension, np.full(count, WHOLE_YEAR), caution=caution)

    periods = own_periods(times)
    starts, ends = periods.starts[:count], periods.ends[:count]
    dates = times.calendar.labels((starts + ends) / 2)
    months = np.where(ends - starts >= _SHORTEST_YEAR, WHOLE_YEAR, [date.month for date in dates])
    caution = ""
    if times.bounds is None and (ends - starts).max() > _LONGEST_MONTH:
        caution = f"The observations are taken as {periods}. If they are not, give them bounds."
    return Months(dimension, months, [str(date) for date in dates], caution)
