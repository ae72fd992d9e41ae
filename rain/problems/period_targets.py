"""Targets that are means over periods, such as months, which need not be the decisions."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rain.coordinates.timeframe import Timeframe
from rain.observations.matching.timetable import Span, Timetable
from rain.problems.targets import Comparison, Follower, Target
from rain.support.arrays import Array


@dataclass(frozen=True, eq=False)
class PeriodTarget(Target):
    """Each period is scored when it ends, and counts once for each decision in it."""

    rows: Array
    timetable: Timetable
    frame: Timeframe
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
    def cut_periods(self) -> list[tuple[Span, Span]]:
        """The two parts of each period that an episode's start and end both cut."""
        return self.timetable.cut_in_two(*self.frame.episode)

    def follow(self, first_step: int) -> Follower:
        return _PeriodFollower(self, first_step + self.frame.spin_up)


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
        self._decisions_a_step = target.timetable.stands_for / target.frame.substeps
        self._step = first_step
        parts = []
        for head, tail in target.cut_periods:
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

    def add(self, state: Array, action: Array) -> None:
        begun = self._step
        self._step += 1
        while self._next and self._next.span.start < self._step:
            self._open.append(self._next)
            self._next = next(self._coming, None)
        self.now = self._rows[self._open[0].span.row] if self._open else self._nothing
        for (start, end, row), so_far, completes in self._open:
            share = min(end, self._step) - max(start, begun)
            so_far.add(state, action, share, share * self._decisions_a_step)
            if completes and end <= self._step:
                mean = so_far.total / so_far.steps
                self._ended.append(Comparison(mean, self._rows[row], so_far.held))
        self._open = [each for each in self._open if each.span.end > self._step]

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

    def follow(self, first_step: int) -> Follower:
        return _CombinedFollower([part.follow(first_step) for part in self.parts], self.shares)


class _CombinedFollower(Follower):
    def __init__(self, followers: Sequence[Follower], shares: Sequence[float]) -> None:
        self._followers = followers
        self._shares = shares

    @property
    def now(self) -> Array:  # type: ignore[override]
        return np.fmax.reduce([follower.now for follower in self._followers])

    def add(self, state: Array, action: Array) -> None:
        for follower in self._followers:
            follower.add(state, action)

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        return [
            each._replace(held=[(held, share * count) for held, count in each.held])
            for follower, share in zip(self._followers, self._shares, strict=True)
            for each in follower.decided(mean_state, action)
        ]
