"""When, in a model's steps, each row of a target applies."""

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

_LEAP_DAY = 0.012  # of a season


class Span(NamedTuple):
    """A row, and the model steps taken when its period starts and ends."""

    start: float
    end: float
    row: int


class Spans(NamedTuple):
    """The same, for many rows."""

    starts: Array
    ends: Array
    rows: Array

    def where(self, chosen: Array) -> "Spans":
        """Return those that a mask or some indices choose."""
        return Spans(self.starts[chosen], self.ends[chosen], self.rows[chosen])

    def in_order(self) -> "Spans":
        """Return them by their starts, without any that the model's calendar has no time for."""
        real = self.where(self.ends > self.starts)
        return real.where(np.argsort(real.starts, kind="stable"))


@dataclass(frozen=True, eq=False)
class Timetable:
    """The spans of a record, or of each year of a climatology."""

    of_year: Callable[[int], Spans]  # year 0 is the one before the model's first
    year_steps: float | None = None  # set if it repeats
    stands_for: float = 1.0  # for how many steps each step of a span counts

    def after(self, step: int) -> Iterator[Span]:
        """Yield, in order, each span that starts at or after a step."""
        years = count(int(step / self.year_steps)) if self.year_steps else [0]
        for year in years:
            spans = self.of_year(year)
            later = spans.where(spans.starts >= step)
            yield from map(Span, *(each.tolist() for each in later))

    def until(self, step: float) -> Spans:
        """Return each span that starts before a step."""
        years = range(int(step / self.year_steps) + 3) if self.year_steps else [0]
        spans = Spans(*map(np.concatenate, zip(*map(self.of_year, years), strict=True)))
        return spans.where(spans.starts < step)

    def cut_in_two(self, first: int, last: int) -> list[tuple[Span, Span]]:
        """Return the parts that make a whole period, of which a run has one at each of its ends.

        So a climatology's DJF is the January, February and December of a run of one year.
        """
        if not self.year_steps:
            return []
        spans = self.until(last)
        heads, tails = (
            list(map(Span, *spans.where((spans.starts < step) & (step < spans.ends))))
            for step in (first, last)
        )
        return [
            (head._replace(start=first), tail._replace(end=last))
            for head in heads
            for tail in tails
            if head.row == tail.row
            and head.start < tail.start
            and abs((first - head.start) - (last - tail.start))
            <= _LEAP_DAY * (head.end - head.start)
        ]


def steps_by(seconds: Array, calendar: Calendar, clock: Clock) -> Array:
    """Return the model steps taken by some moments, or NaN for a date that the model lacks."""
    steps = clock.steps_at(in_calendar(seconds, calendar, clock.dates))
    if calendar == clock.dates:
        return steps
    return np.where([clock.dates.has(label) for label in calendar.labels(seconds)], steps, np.nan)


def _spans(starts: Array, ends: Array, periods: Periods, clock: Clock) -> Spans:
    """Return spans from seconds on the clock. A snapshot is of the step that ends nearest it."""
    rows = np.arange(len(starts))
    if periods.are_instants:
        last = np.round(clock.steps_at(ends))
        return Spans(last - 1, last, rows).in_order()
    return Spans(clock.steps_at(starts), clock.steps_at(ends), rows).in_order()


def _no_longer(periods: Periods, starts: Array, ends: Array) -> Array:
    """Return the ends, so that a day before one that only the model has is still one day."""
    lengths = periods.ends - periods.starts
    if lengths.min() >= 28 * DAY:
        return ends
    return np.minimum(ends, starts + lengths)


def record_timetable(periods: Periods, clock: Clock) -> Timetable:
    """Return the timetable of periods that happen once."""
    starts, ends = (
        in_calendar(x, periods.calendar, clock.dates) for x in (periods.starts, periods.ends)
    )
    spans = _spans(starts, _no_longer(periods, starts, ends), periods, clock)
    if periods.are_instants and periods.calendar != clock.dates:
        exist = ~np.isnan(steps_by(periods.starts, periods.calendar, clock))
        spans = spans.where(exist[spans.rows])
    return Timetable(lambda _: spans)


def yearly_timetable(periods: Periods, clock: Clock) -> Timetable:
    """Return the timetable of periods that come round each year."""
    firsts, lasts = map(periods.calendar.labels, (periods.starts, periods.ends))
    year_zero = clock.label_at(0).year - 1
    seconds = clock.dates.seconds

    @cache
    def of_year(number: int) -> Spans:
        year = year_zero + number
        if periods.by_day_number:
            shift = seconds(Label(year)) - periods.calendar.seconds(Label(firsts[0].year))
            ends = np.minimum(periods.ends + shift, seconds(Label(year + 1)))
            return _spans(periods.starts + shift, ends, periods, clock)
        pairs = zip(firsts, lasts, strict=True)
        starts = np.array([seconds(first._replace(year=year)) for first in firsts])
        ends = np.array([seconds(b._replace(year=year + b.year - a.year)) for a, b in pairs])
        return _spans(starts, _no_longer(periods, starts, ends), periods, clock)

    return Timetable(of_year, clock.dates.year / clock.step_seconds)


def distinct(periods: Periods) -> tuple[Periods, sparse.csr_array]:
    """Return each period once, in order, and the matrix that gathers the times of each."""
    keys = np.stack([periods.starts, periods.ends], 1).round()
    if periods.repeats and not periods.by_day_number:
        firsts, lasts = map(periods.calendar.labels, (periods.starts, periods.ends))
        keys = np.array([first[1:] for first in firsts])
        if (periods.ends - periods.starts).min() >= 28 * DAY:  # JJA and JJAS start together
            keys = np.hstack([keys, [last[1:] for last in lasts]])
    _, chosen, place = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    starts, ends = periods.starts[chosen], periods.ends[chosen]
    once = Periods(periods.calendar, starts, ends, periods.repeats, periods.by_day_number)
    return once, gathering(place.ravel(), len(chosen))


def over_steps(spans: Spans, first: int, last: int, rows: int) -> sparse.csr_array:
    """Return the share of each step from `first` to `last` that each of some short spans covers."""
    steps = np.floor(spans.starts)
    within = np.minimum(spans.ends, steps + 1) - spans.starts
    shares = np.concatenate([within, spans.ends - spans.starts - within])
    steps = np.concatenate([steps, steps + 1]).astype(int)
    used = (shares > 1e-9) & (steps >= first) & (steps < last)
    places = steps[used] - first, np.tile(spans.rows, 2)[used]
    return sparse.csr_array((shares[used], places), shape=(last - first, rows))
