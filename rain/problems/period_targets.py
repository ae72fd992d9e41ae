"""Targets that are means over periods, such as months, which need not be the decisions."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rain.observations.matching.schedule import Timeframe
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

    def follow(self, first_step: int) -> Follower:
        return _PeriodFollower(self, first_step + self.frame.spin_up)


@dataclass
class _OpenPeriod:
    """The model's states so far, each times the share of its step that lay in the period."""

    span: Span
    total: Any = 0.0
    held: list[tuple[Array, float]] = field(default_factory=list)

    def add(self, state: Array, action: Array, share: float, decisions: float) -> None:
        self.total = self.total + share * state
        if self.held and self.held[-1][0] is action:
            decisions += self.held.pop()[1]
        self.held.append((action, decisions))


class _PeriodFollower(Follower):
    def __init__(self, target: PeriodTarget, first_step: int) -> None:
        self._rows = target.rows
        self._decisions_a_step = target.timetable.stands_for / target.frame.substeps
        self._step = first_step
        self._spans = target.timetable.after(first_step)
        self._next = next(self._spans, None)
        self._open: list[_OpenPeriod] = []
        self._ended: list[Comparison] = []
        self._nothing = np.full_like(self._rows[0], np.nan)
        self.now = self._nothing

    def add(self, state: Array, action: Array) -> None:
        begun = self._step
        self._step += 1
        while self._next and self._next.start < self._step:
            self._open.append(_OpenPeriod(self._next))
            self._next = next(self._spans, None)
        self.now = self._rows[self._open[0].span.row] if self._open else self._nothing
        for period in self._open:
            start, end, row = period.span
            share = min(end, self._step) - max(start, begun)
            period.add(state, action, share, share * self._decisions_a_step)
            if end <= self._step:
                self._ended.append(
                    Comparison(period.total / (end - start), self._rows[row], period.held)
                )
        self._open = [period for period in self._open if period.span.end > self._step]

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        ended, self._ended = self._ended, []
        return ended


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
