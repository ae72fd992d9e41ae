"""The stretch of time that each value of a target stands for, and how bounds give it."""

from dataclasses import dataclass, replace

import numpy as np

from rain.coordinates.calendars import DAY, HOUR, Calendar, Label
from rain.coordinates.clock import duration_text
from rain.observations.grids.times import Times
from rain.support.arrays import Array

#: What a mean is called, by the least and most days that it covers.
_MEAN_NAMES = {(1, 1): "daily", (28, 31): "monthly", (59, 184): "seasonal", (360, 366): "annual"}


def _name_of_mean(seconds: float) -> str | None:
    """Return a word such as "monthly" for a mean of some length, if there is one."""
    for (least, most), name in _MEAN_NAMES.items():
        if least <= seconds / DAY <= most:
            return name
    return None


@dataclass(frozen=True, eq=False)
class Periods:
    """A start and an end for each time, in seconds. They are the same for an instant."""

    calendar: Calendar
    starts: Array
    ends: Array
    repeats: bool = False  # whether they are a climatology, which applies in every year
    by_day_number: bool = False  # whether day 60 is the 60th of any year, whatever its date

    @property
    def are_instants(self) -> bool:
        """Whether the values are snapshots, rather than means."""
        return bool((self.starts == self.ends).all())

    @property
    def span(self) -> float:
        """The seconds from the first start to the last end."""
        return float(self.ends.max() - self.starts.min())

    @property
    def are_months(self) -> bool:
        """Whether each is a month long."""
        days = (self.ends - self.starts) / DAY
        return bool(((days >= 28) & (days <= 31)).all())

    @property
    def are_one_year(self) -> bool:
        """Whether together they make one year, perhaps less a few of its months."""
        are_most_months = self.are_months and len(np.unique(self.starts)) > 6
        return self.span < 367 * DAY and (self.span > 359 * DAY or are_most_months)

    def __str__(self) -> str:
        count = len(np.unique(self.starts))
        length = float(np.median(self.ends - self.starts))
        name = _name_of_mean(length)
        plural = "s" if count > 1 else ""
        if self.are_instants:
            what = f"snapshot{plural}"
        elif name:
            what = f"{name} mean{plural}"
        else:
            what = f"mean{plural} over {duration_text(length)}"
        if self.repeats:
            return f"{count:,} {what}, repeated each year"
        first, last = self.calendar.labels(np.array([self.starts.min(), self.ends.max()]))
        return f"{count:,} {what} from {first} to {last}"


def _completed_ends(calendar: Calendar, bounds: Array) -> Array:
    """Return the ends of some bounds, moved on to midnight where they stop just short of it.

    Some files end a day or a month at the time of its last value, such as 18:00.
    """
    starts, ends = bounds.T
    midnights = np.ceil(ends / DAY) * DAY
    is_a_day = (starts % DAY == 0) & (ends - starts >= 18 * HOUR) & (ends - starts < DAY)
    ends = np.where(is_a_day, midnights, ends)
    if (ends - starts).min() < 27 * DAY:
        return ends
    following = (ends // DAY + 1) * DAY
    are_months = [
        first.day == 1 and last.starts_month
        for first, last in zip(calendar.labels(starts), calendar.labels(following), strict=True)
    ]
    return following if all(are_months) else ends


def _within_one_year(periods: Periods) -> Periods:
    """Cut back the bounds of a climatology, which end in the last of the years averaged."""
    calendar = periods.calendar
    ends = []
    for start, first, last in zip(
        periods.starts, calendar.labels(periods.starts), calendar.labels(periods.ends), strict=True
    ):
        end = calendar.seconds(last._replace(year=first.year))
        ends.append(end if end > start else calendar.seconds(last._replace(year=first.year + 1)))
    return replace(periods, ends=np.array(ends), repeats=True)


def from_bounds(times: Times) -> Periods | None:
    """Return the periods that the bounds give, if they give any."""
    if times.bounds is None or not np.ptp(times.bounds, axis=1).all():
        return None
    ends = _completed_ends(times.calendar, times.bounds)
    periods = Periods(times.calendar, times.bounds[:, 0], ends, times.repeats, times.by_day_number)
    begin_together = np.ptp(periods.starts) < 366 * DAY
    span_years = (ends - periods.starts).min() > 367 * DAY
    if not (begin_together and span_years):  # as the bounds of a CF climatology do
        return periods
    if times.count == 1 and not times.repeats:  # plain bounds are one unbroken interval (CF 7.1)
        first = times.calendar.label(periods.starts[0])
        year_later = times.calendar.seconds(first._replace(year=first.year + 1))
        return replace(periods, ends=np.array([year_later]), repeats=True)
    periods = _within_one_year(periods)
    # NCEP's bounds run from the first January to the start of the last, which tells nothing.
    are_years = (periods.ends - periods.starts).min() >= 360 * DAY
    return None if are_years and len(np.unique(periods.starts)) > 1 else periods


def in_calendar(seconds: Array, old: Calendar, new: Calendar) -> Array:
    """Return the moments that have the same dates on another calendar."""
    gregorian = {"standard", "proleptic_gregorian"}
    reform = old.seconds(Label(1583))  # the two Gregorian calendars agree from then on
    if old == new or ({old.name, new.name} == gregorian and seconds.min() >= reform):
        return seconds
    return np.array([new.seconds(label) for label in old.labels(seconds)])
