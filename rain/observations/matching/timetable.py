"""Turn a target's periods into spans of model steps, for one record or for every year."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rain.coordinates.calendars import DAY, Calendar, Label
from rain.coordinates.clock import Clock
from rain.observations.matching.overlaps import gathering
from rain.observations.matching.periods import Periods, in_calendar
from rain.support.arrays import Array

_LEAP_DAY = 0.012  # one day, as a share of a season: by so much may two parts miss making a whole


class Span(NamedTuple):
    """A row, and the model steps taken when its period starts and ends."""

    start: float
    end: float
    row: int


class Spans(NamedTuple):
    """Many spans, as an array for each field of `Span`."""

    starts: Array
    ends: Array
    rows: Array

    def where(self, chosen: Array) -> "Spans":
        """Return the spans that a mask or some indices choose."""
        return Spans(self.starts[chosen], self.ends[chosen], self.rows[chosen])

    def containing(self, step: int) -> list[Span]:
        """Return the spans that start before a step and end after it."""
        cut = self.where((self.starts < step) & (step < self.ends))
        return list(map(Span, cut.starts, cut.ends, cut.rows))

    def in_order(self) -> "Spans":
        """Return the spans sorted by start, less any that last no time on the model's calendar."""
        real = self.where(self.ends > self.starts)
        return real.where(np.argsort(real.starts, kind="stable"))


@dataclass(frozen=True, eq=False)
class Timetable:
    """The spans of a record, or of each year of a climatology."""

    #: Returns a year's spans. Year 0 is the one before the model's first, and holds a whole record.
    of_year: Callable[[int], Spans]
    year_steps: float | None = None  # the model steps in a year, if it repeats
    #: For how many steps each step of a span counts. A snapshot stands for those between snapshots.
    stands_for: float = 1.0

    def after(self, step: int) -> Iterator[Span]:
        """Yield, in order, each span that starts at or after a step."""
        years = count(int(step / self.year_steps)) if self.year_steps else [0]
        for year in years:
            spans = self.of_year(year)
            later = spans.where(spans.starts >= step)
            yield from map(Span, later.starts.tolist(), later.ends.tolist(), later.rows.tolist())

    def until(self, step: float) -> Spans:
        """Return each span that starts before a step."""
        years = range(int(step / self.year_steps) + 3) if self.year_steps else [0]
        yearly = [self.of_year(year) for year in years]
        spans = Spans(
            np.concatenate([each.starts for each in yearly]),
            np.concatenate([each.ends for each in yearly]),
            np.concatenate([each.rows for each in yearly]),
        )
        return spans.where(spans.starts < step)

    def cut_in_two(self, first: int, last: int) -> list[tuple[Span, Span]]:
        """Return the pairs of parts, one at each end of a run, that add up to a whole period.

        A run from January to December holds no whole DJF. Its January and February, with its
        December, can still be compared with a climatology's DJF.

        Args:
            first: The model steps taken when the run starts.
            last: The model steps taken when it ends.
        """
        if not self.year_steps:
            return []
        spans = self.until(last)
        tails = spans.containing(last)
        pairs = []
        for head in spans.containing(first):
            for tail in tails:
                is_later_year = head.row == tail.row and head.start < tail.start
                missed_at_start = first - head.start
                held_at_end = last - tail.start
                slack = _LEAP_DAY * (head.end - head.start)
                if is_later_year and abs(missed_at_start - held_at_end) <= slack:
                    pairs.append((head._replace(start=first), tail._replace(end=last)))
        return pairs


def steps_by(seconds: Array, calendar: Calendar, clock: Clock) -> Array:
    """Return the model steps taken by some moments, or NaN for a date that the model lacks."""
    steps = clock.steps_at(in_calendar(seconds, calendar, clock.dates))
    if calendar == clock.dates:
        return steps
    exist = [clock.dates.has(label) for label in calendar.labels(seconds)]
    return np.where(exist, steps, np.nan)


def _spans(starts: Array, ends: Array, periods: Periods, clock: Clock) -> Spans:
    """Return spans from seconds on the clock. A snapshot is of the step that ends nearest it."""
    rows = np.arange(len(starts))
    if periods.are_instants:
        last = np.round(clock.steps_at(ends))
        return Spans(last - 1, last, rows).in_order()
    return Spans(clock.steps_at(starts), clock.steps_at(ends), rows).in_order()


def _capped_ends(periods: Periods, starts: Array, ends: Array) -> Array:
    """Return the ends, cut so that no period below a month grows on the model's calendar.

    Otherwise 28 February would last two days, in a model that has a leap day which the data lacks.
    """
    lengths = periods.ends - periods.starts
    if lengths.min() >= 28 * DAY:
        return ends
    return np.minimum(ends, starts + lengths)


def record_timetable(periods: Periods, clock: Clock) -> Timetable:
    """Return the timetable of periods that happen once."""
    starts = in_calendar(periods.starts, periods.calendar, clock.dates)
    ends = in_calendar(periods.ends, periods.calendar, clock.dates)
    spans = _spans(starts, _capped_ends(periods, starts, ends), periods, clock)
    if periods.are_instants and periods.calendar != clock.dates:
        exist = ~np.isnan(steps_by(periods.starts, periods.calendar, clock))
        spans = spans.where(exist[spans.rows])
    return Timetable(lambda _: spans)


def yearly_timetable(periods: Periods, clock: Clock) -> Timetable:
    """Return the timetable of periods that come round each year."""
    firsts = periods.calendar.labels(periods.starts)
    lasts = periods.calendar.labels(periods.ends)
    year_zero = clock.label_at(0).year - 1
    seconds = clock.dates.seconds

    @cache
    def of_year(number: int) -> Spans:
        year = year_zero + number
        if periods.by_day_number:
            shift = seconds(Label(year)) - periods.calendar.seconds(Label(firsts[0].year))
            ends = np.minimum(periods.ends + shift, seconds(Label(year + 1)))
            return _spans(periods.starts + shift, ends, periods, clock)
        starts = np.array([seconds(first._replace(year=year)) for first in firsts])
        end_dates = [
            last._replace(year=year + last.year - first.year)
            for first, last in zip(firsts, lasts, strict=True)
        ]
        ends = np.array([seconds(date) for date in end_dates])
        return _spans(starts, _capped_ends(periods, starts, ends), periods, clock)

    return Timetable(of_year, clock.dates.year / clock.step_seconds)


def distinct_periods(periods: Periods) -> tuple[Periods, sparse.csr_array]:
    """Return each period once, in order, and the (period, time) matrix that sums its times.

    In a climatology, periods are the same if they differ only in their year.
    """
    keys = np.stack([periods.starts, periods.ends], 1).round()
    if periods.repeats and not periods.by_day_number:
        firsts = periods.calendar.labels(periods.starts)
        lasts = periods.calendar.labels(periods.ends)
        keys = np.array([(first.month, first.day, first.second) for first in firsts])
        if (periods.ends - periods.starts).min() >= 28 * DAY:  # JJA and JJAS start together
            keys = np.hstack([keys, [(last.month, last.day, last.second) for last in lasts]])
    _, chosen, place = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    starts, ends = periods.starts[chosen], periods.ends[chosen]
    once = Periods(periods.calendar, starts, ends, periods.repeats, periods.by_day_number)
    return once, gathering(place.ravel(), len(chosen))


def shares_of_steps(spans: Spans, first: int, last: int, row_count: int) -> sparse.csr_array:
    """Return the share of each model step that each span covers, as a (step, row) matrix.

    The steps run from `first` to `last`. Each span must be shorter than a step, so that it lies in
    two steps at most.
    """
    steps = np.floor(spans.starts)
    within = np.minimum(spans.ends, steps + 1) - spans.starts
    shares = np.concatenate([within, spans.ends - spans.starts - within])
    steps = np.concatenate([steps, steps + 1]).astype(int)
    used = (shares > 1e-9) & (steps >= first) & (steps < last)
    places = steps[used] - first, np.tile(spans.rows, 2)[used]
    return sparse.csr_array((shares[used], places), shape=(last - first, row_count))
