"""Targets that are means over periods, such as months, which need not be the decisions."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rain.coordinates.timeframe import Timeframe
from rain.observations.matching.timetable import Span, Timetable
from rain.problems.targets import Follower, Target
from rain.rollouts.comparisons import Comparison, Row
from rain.rollouts.means import NO_ROW, SEASONS, MeanPart, Timing
from rain.support.arrays import Array

_SHORTEST_CLIMATE_PERIOD = 1.5  # decisions: means over longer periods are climate, not weather


@dataclass(frozen=True, eq=False)
class PeriodTarget(Target):
    """A target of means over periods, each of which is scored when it ends.

    A period's error counts once for each decision in the period.
    """

    rows: Array
    timetable: Timetable
    frame: Timeframe
    year_steps: float  # the model steps in a year
    holds_means = True

    @property
    def cycle(self) -> int:
        if self.timetable.year_steps is None:
            return self.frame.decisions
        return max(round(self.timetable.year_steps / self.frame.substeps), 1)

    @property
    def ends(self) -> bool:
        return self.timetable.year_steps is None

    @cached_property
    def is_climate(self) -> bool:  # type: ignore[override]
        """Whether this is a climatology, or a record of means over more than a decision.

        A record with a value for each decision is weather, which the model is to follow.
        """
        if self.timetable.year_steps:
            return True
        spans = self.timetable.of_year(0)
        usual_length = np.median(spans.ends - spans.starts)
        return bool(usual_length > _SHORTEST_CLIMATE_PERIOD * self.frame.substeps)

    def cut_periods(self, first_step: int) -> list[tuple[Span, Span]]:
        """Return the two parts of each period that an episode's start and end both cut."""
        length = self.frame.substeps * self.frame.decisions
        return self.timetable.cut_in_two(first_step, first_step + length)

    def follow(self, first_step: int) -> Follower:
        return _PeriodFollower(self, first_step + self.frame.spin_up)

    def mean_parts(self, substeps: int, continuing: bool) -> list[MeanPart]:
        year = self.timetable.year_steps or self.year_steps
        first_span = next(self.timetable.after(0))
        origin = (first_span.start + first_span.end) / 2

        def timing(first: int, last: int) -> Timing:
            first = first + self.frame.spin_up
            last = last + self.frame.spin_up
            spans = self.timetable.until(last)
            is_used = spans.ends > first
            if not continuing:  # a period that the episode cuts would show a false bias
                paired = [head.row for head, _ in self.cut_periods(first)]
                is_whole = (spans.starts >= first) & (spans.ends <= last)
                is_used &= is_whole | np.isin(spans.rows, paired)
            rows = np.full(last - first, NO_ROW)
            seasons = np.full(last - first, NO_ROW)
            for start, end, row in zip(*spans.where(is_used), strict=True):
                steps = slice(max(round(start) - first, 0), max(round(end) - first, 0))
                middle = (start + end) / 2
                rows[steps] = row
                seasons[steps] = round(SEASONS * (middle - origin) / year) % SEASONS
            return Timing(rows, seasons)

        return [MeanPart(self.rows, timing, year)]


@dataclass
class _PeriodSum:
    """A running sum of the model's states in one period, and of the actions that led to them.

    Attributes:
        total: The sum of the states, each weighted by the share of its step that lay in the period.
        steps: The sum of those shares.
        held: Each action, with the number of decisions for which it held in the period.
        spans: The parts that have ended, as in `Comparison`.
    """

    total: Any = 0.0
    steps: float = 0.0
    held: list[tuple[Array, float]] = field(default_factory=list)
    spans: list[tuple[float, float]] = field(default_factory=list)

    def add(self, state: Array, action: Array, share: float, decisions: float) -> None:
        self.total = self.total + share * state
        self.steps += share
        if self.held and self.held[-1][0] is action:
            decisions += self.held.pop()[1]
        self.held.append((action, decisions))


class _PeriodPart(NamedTuple):
    """A span of steps that adds to a period's sum.

    This is the whole period, unless the episode's two ends cut the period in two. Both parts then
    share one sum, and only the later part `completes` it.
    """

    span: Span
    sum: _PeriodSum
    completes: bool = True


class _PeriodFollower(Follower):
    """Sums the model's states over each period, and compares their mean when the period ends.

    Periods may overlap, so several can be open at once.
    """

    def __init__(self, target: PeriodTarget, first_step: int) -> None:
        self._rows = target.rows
        self._is_climatology = target.timetable.year_steps is not None
        self._decisions_per_step = target.timetable.stands_for / target.frame.substeps
        self._substeps = target.frame.substeps
        self._first_step = self._step = first_step

        cut_parts = []
        for head, tail in target.cut_periods(first_step):
            shared_sum = _PeriodSum()
            cut_parts.append(_PeriodPart(head, shared_sum, completes=False))
            cut_parts.append(_PeriodPart(tail, shared_sum))
        cut_parts.sort(key=_start_of)
        # A climatology's periods never run out, so they are made only as they are needed.
        wholes = (_PeriodPart(span, _PeriodSum()) for span in target.timetable.after(first_step))
        self._coming = heapq.merge(cut_parts, wholes, key=_start_of)
        self._next = next(self._coming, None)

        self._open: list[_PeriodPart] = []
        self._completed: list[Comparison] = []
        self._no_observations = np.full_like(self._rows[0], np.nan)
        self.now = self._no_observations
        self._open_periods(include_starting_now=True)

    def batchable_steps(self, most: int) -> int:
        """Stop short of any step in which a period starts or ends."""
        edges = [part.span.end for part in self._open]
        if self._next:
            edges.append(self._next.span.start)
        steps = most
        for edge in edges:
            steps = min(steps, math.floor(edge) - self._step)
        return max(steps, 1)

    def _decisions_until(self, step: float) -> float:
        return max(step - self._first_step, 0) / self._substeps

    def _open_periods(self, include_starting_now: bool) -> None:
        """Open the periods that have started, and if asked, those that start at this very step."""
        while self._next:
            start = self._next.span.start
            if start > self._step or (start == self._step and not include_starting_now):
                return
            self._open.append(self._next)
            self._next = next(self._coming, None)

    def add(self, total: Array, action: Array, steps: int) -> None:
        state = total / steps
        step_before = self._step
        self._step += steps
        # A period that starts just as these steps end has no share in them.
        self._open_periods(include_starting_now=False)
        self.now = self._rows[self._open[0].span.row] if self._open else self._no_observations
        for (start, end, row), period_sum, completes in self._open:
            share = min(end, self._step) - max(start, step_before)
            period_sum.add(state, action, share, share * self._decisions_per_step)
            if end > self._step:
                continue
            period_sum.spans.append((self._decisions_until(start), self._decisions_until(end)))
            if completes:
                mean = period_sum.total / period_sum.steps
                compared = mean, self._rows[row], period_sum.held, Row(row), self._is_climatology
                self._completed.append(Comparison(*compared, spans=period_sum.spans))
        self._open = [part for part in self._open if part.span.end > self._step]
        self._open_periods(include_starting_now=True)

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        completed = self._completed
        self._completed = []
        return completed


def _start_of(part: _PeriodPart) -> float:
    return part.span.start


@dataclass(frozen=True, eq=False)
class CombinedTarget(Target):
    """Targets for different quantities, each with periods of its own and a share of the reward."""

    parts: Sequence[Target]
    shares: Sequence[float]
    holds_means = True

    @cached_property
    def rows(self) -> Array:  # type: ignore[override]
        return np.concatenate([part.rows for part in self.parts])

    @property
    def cycle(self) -> int:
        return max(part.cycle for part in self.parts)

    @property
    def ends(self) -> bool:
        return any(part.ends for part in self.parts)

    @property
    def is_climate(self) -> bool:  # type: ignore[override]
        return any(part.is_climate for part in self.parts)

    def mean_parts(self, substeps: int, continuing: bool) -> list[MeanPart]:
        return [each for part in self.parts for each in part.mean_parts(substeps, continuing)]

    def follow(self, first_step: int) -> Follower:
        return _CombinedFollower([part.follow(first_step) for part in self.parts], self.shares)


class _CombinedFollower(Follower):
    """Follows each part of a combined target, and weights its comparisons by the part's share."""

    def __init__(self, followers: Sequence[Follower], shares: Sequence[float]) -> None:
        self._followers = followers
        self._shares = shares

    @property
    def now(self) -> Array:  # type: ignore[override]
        # Each part is NaN outside its own quantities, and fmax ignores NaN.
        return np.fmax.reduce([follower.now for follower in self._followers])

    def batchable_steps(self, most: int) -> int:
        return min(follower.batchable_steps(most) for follower in self._followers)

    def add(self, total: Array, action: Array, steps: int) -> None:
        for follower in self._followers:
            follower.add(total, action, steps)

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        comparisons = []
        for part, (follower, share) in enumerate(zip(self._followers, self._shares, strict=True)):
            for each in follower.decided(mean_state, action):
                comparisons.append(each._replace(row=Row(each.row.number, part), share=share))
        return comparisons
