"""Targets, which hold the observations, and followers, which step through them in an episode.

This module has the interfaces, and the targets whose rows belong to decisions or to model steps.
`period_targets` has those whose rows are means over periods such as months.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rain.rollouts.comparisons import Comparison, Row
from rain.rollouts.means import SEASONS, MeanPart, Timing
from rain.support.arrays import Array
from rain.support.errors import RainError


class Follower(ABC):
    """Keeps one episode's place in a target, and pairs the model's states with observations.

    An episode calls `add` after each batch of model steps, and `decided` after each decision.
    """

    #: The observations for the latest decision, or NaN where there are none.
    now: Array

    def batchable_steps(self, most: int) -> int:
        """Return how many of the next `most` model steps may be passed to `add` as one sum."""
        return most

    def add(self, total: Array, action: Array, steps: int) -> None:  # noqa: B027
        """Take in `total`, the sum of the states after each of `steps` steps under `action`."""

    @abstractmethod
    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        """End a decision, and return the comparisons with observations that it completed."""


class Target(ABC):
    """Observations on the model's grid, in the model's units."""

    #: All the observations, with time first.
    rows: Array
    #: Whether the rows are means over periods that need not be the decisions.
    holds_means = False
    #: Whether the weather averages out of the rows, so that training should leave it alone.
    is_climate = False

    @property
    @abstractmethod
    def cycle(self) -> int:
        """The number of decisions after which the target repeats."""

    @property
    def ends(self) -> bool:
        """Whether the target has no observations for a run that goes on past its episode."""
        return False

    @abstractmethod
    def follow(self, first_step: int) -> Follower:
        """Return a follower for an episode that starts `first_step` steps after time zero."""

    def mean_parts(self, substeps: int, continuing: bool) -> list[MeanPart]:
        """Return the rows and their timing, in the form that a learner of time means takes."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class DecisionTarget(Target):
    """A target with a row for each decision of a cycle. A fixed target is a cycle of one row."""

    rows: Array
    is_climate: bool = False

    @classmethod
    def of(cls, rows: Array, episode_steps: int, is_climate: bool = False) -> "DecisionTarget":
        """Return a target of these rows, or raise if their number does not fit an episode."""
        if len(rows) == episode_steps + 1:
            return cls(rows[1:], is_climate)  # the first is the initial state, and is not scored
        if episode_steps % len(rows):
            raise RainError(
                f"'target' has {len(rows)} times, and an episode {episode_steps} steps. Give one "
                "for each step, or for each step of a cycle that divides the episode, or set "
                "'hindcast'."
            )
        return cls(rows, is_climate)

    @property
    def cycle(self) -> int:
        return len(self.rows)

    def follow(self, first_step: int) -> Follower:
        return _DecisionFollower(self.rows, self.is_climate)

    def mean_parts(self, substeps: int, continuing: bool) -> list[MeanPart]:
        count = len(self.rows)

        def timing(first: int, last: int) -> Timing:
            rows = np.arange(first, last) // substeps % count
            seasons = rows * min(SEASONS, count) // count
            return Timing(rows, seasons)

        year_steps = count * substeps if count > 1 else None
        return [MeanPart(self.rows, timing, year_steps)]


class _DecisionFollower(Follower):
    """Compares each decision's mean state with the next row of the cycle."""

    def __init__(self, rows: Array, is_pooled: bool) -> None:
        self._rows = rows
        self._is_pooled = is_pooled
        self._decisions = 0
        self.now = rows[-1]

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        row = self._decisions % len(self._rows)
        self.now = self._rows[row]
        self._decisions += 1
        return [Comparison(mean_state, self.now, [(action, 1.0)], Row(row), self._is_pooled)]


@dataclass(frozen=True, eq=False)
class TrajectoryTarget(Target):
    """A target of observed states at certain model steps, as hindcasts use."""

    rows: Array
    steps: Array  # the model step of each row, in increasing order
    cyclic: bool

    @property
    def cycle(self) -> int:
        return len(self.rows) if self.cyclic else 1

    @cached_property
    def _row_by_step(self) -> dict[int, int]:
        return {step: row for row, step in enumerate(self.steps.tolist())}

    def row_at(self, step: int) -> int | None:
        """Return the row that holds the state after `step` steps, or None if there is none."""
        return step % len(self.rows) if self.cyclic else self._row_by_step.get(step)

    def follow(self, first_step: int) -> Follower:
        return _TrajectoryFollower(self, first_step)


class _TrajectoryFollower(Follower):
    """Compares model and observations as means over those steps of a decision that have a row."""

    def __init__(self, target: TrajectoryTarget, first_step: int) -> None:
        self._target = target
        self._step = first_step
        self._rows: list[int] = []
        self._total: Any = 0.0
        self.now = target.rows[target.row_at(first_step) or 0]

    def batchable_steps(self, most: int) -> int:
        return 1

    def add(self, total: Array, action: Array, steps: int) -> None:
        self._step += 1
        row = self._target.row_at(self._step)
        if row is not None:
            self._total = self._total + total if self._rows else total
            self._rows.append(row)

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        rows = self._rows
        self._rows = []
        observed = self._target.rows
        if not rows:
            self.now = np.full_like(observed[0], np.nan)
            return []
        self.now = observed[rows[0]] if len(rows) == 1 else observed[rows].mean(0)
        return [Comparison(self._total / len(rows), self.now, [(action, 1.0)], Row(rows[0]))]
