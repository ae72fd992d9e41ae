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
from rain.rollouts.comparisons import Comparison
from rain.rollouts.means import NO_ROW, SEASONS, MeanPart, Timing
from rain.support.arrays import Array

_SEVERAL = 1.5  # decisions


@dataclass(frozen=True, eq=False)
class PeriodTarget(Target):
    """Each period is scored when it ends, and counts once for each decision in it."""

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
        """A record with a value for each decision is weather, which the model is to follow."""
        if self.timetable.year_steps:
            return True
        spans = self.timetable.of_year(0)
        return bool(np.median(spans.ends - spans.starts) > _SEVERAL * self.frame.substeps)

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
            first, last = first + self.frame.spin_up, last + self.frame.spin_up
            spans = self.timetable.until(last)
            is_used = spans.ends > first
            if not continuing:  # a period that the episode cuts would show a false bias
                paired = [head.row for head, _ in self.cut_periods(first)]
                is_whole = (spans.starts >= first) & (spans.ends <= last)
                is_used &= is_whole | np.isin(spans.rows, paired)
            found = Timing(np.full(last - first, NO_ROW), np.full(last - first, NO_ROW))
            for start, end, row in zip(*spans.where(is_used), strict=True):
                steps = slice(max(round(start) - first, 0), max(round(end) - first, 0))
                found.rows[steps] = row
                found.seasons[steps] = (
                    round(SEASONS * ((start + end) / 2 - origin) / year) % SEASONS
                )
            return found

        return [MeanPart(self.rows, timing, year)]


@dataclass
class _Sum:
    """The model's states in one period, each times the share of its step that lay in it."""

    total: Any = 0.0
    steps: float = 0.0
    held: list[tuple[Array, float]] = field(default_factory=list)

    def add(self, state: Array, action: Array, share: float, decisions: float) -> None:
        self.total = self.total + share * state
        self.steps += share
        if self.held and self.held[-1][0] is action:
            decisions += self.held.pop()[1]
        self.held.append((action, decisions))


class _Stretch(NamedTuple):
    """Steps that add to a sum. That is all of a period, unless the episode's ends cut it in two."""

    span: Span
    sum: _Sum
    completes: bool = True


class _PeriodFollower(Follower):
    def __init__(self, target: PeriodTarget, first_step: int) -> None:
        self._rows = target.rows
        self._repeats = target.timetable.year_steps is not None
        self._decisions_a_step = target.timetable.stands_for / target.frame.substeps
        self._step = first_step
        parts = []
        for head, tail in target.cut_periods(first_step):
            shared = _Sum()
            parts += [_Stretch(head, shared, completes=False), _Stretch(tail, shared)]
        parts.sort(key=_start)
        wholes = (_Stretch(span, _Sum()) for span in target.timetable.after(first_step))
        self._coming = heapq.merge(parts, wholes, key=_start)
        self._next = next(self._coming, None)
        self._open: list[_Stretch] = []
        self._ended: list[Comparison] = []
        self._nothing = np.full_like(self._rows[0], np.nan)
        self.now = self._nothing
        self._open_periods()

    def steps_alike(self, most: int) -> int:
        """Stop short of any step in which a period starts or ends."""
        edges = [each.span.end for each in self._open]
        if self._next:
            edges.append(self._next.span.start)
        return max(min([most, *(math.floor(edge) - self._step for edge in edges)]), 1)

    def _open_periods(self) -> None:
        """Open those that start with the coming step, or before it."""
        while self._next and self._next.span.start <= self._step:
            self._open.append(self._next)
            self._next = next(self._coming, None)

    def add(self, total: Array, action: Array, steps: int) -> None:
        state = total / steps
        begun = self._step
        self._step += steps
        while self._next and self._next.span.start < self._step:
            self._open.append(self._next)
            self._next = next(self._coming, None)
        self.now = self._rows[self._open[0].span.row] if self._open else self._nothing
        for (start, end, row), so_far, completes in self._open:
            share = min(end, self._step) - max(start, begun)
            so_far.add(state, action, share, share * self._decisions_a_step)
            if completes and end <= self._step:
                mean = so_far.total / so_far.steps
                pool = row if self._repeats else None
                self._ended.append(Comparison(mean, self._rows[row], so_far.held, pool))
        self._open = [each for each in self._open if each.span.end > self._step]
        self._open_periods()

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        ended, self._ended = self._ended, []
        return ended


def _start(stretch: _Stretch) -> float:
    return stretch.span.start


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
    def __init__(self, followers: Sequence[Follower], shares: Sequence[float]) -> None:
        self._followers = followers
        self._shares = shares

    @property
    def now(self) -> Array:  # type: ignore[override]
        return np.fmax.reduce([follower.now for follower in self._followers])

    def steps_alike(self, most: int) -> int:
        return min(follower.steps_alike(most) for follower in self._followers)

    def add(self, total: Array, action: Array, steps: int) -> None:
        for follower in self._followers:
            follower.add(total, action, steps)

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        found = []
        for part, (follower, share) in enumerate(zip(self._followers, self._shares, strict=True)):
            for each in follower.decided(mean_state, action):
                held = [(held_action, share * count) for held_action, count in each.held]
                pool = None if each.pool is None else (part, each.pool)
                found.append(Comparison(each.state, each.target, held, pool))
        return found
