"""What was observed for each stretch of model time, and what of the model is compared with it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rain.rollouts.comparisons import Comparison
from rain.rollouts.means import SEASONS, MeanPart, Timing
from rain.support.arrays import Array
from rain.support.errors import RainError


class Follower(ABC):
    """Follows one episode through a target."""

    #: The observations for the latest decision, or NaN where there are none.
    now: Array

    def steps_alike(self, most: int) -> int:
        """Return how many of the coming model steps it can be given at once."""
        return most

    def add(self, total: Array, action: Array, steps: int) -> None:  # noqa: B027
        """Note the sum of the states after some model steps, and the action during them."""

    @abstractmethod
    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        """Return what can be compared, now that a decision's steps have all been taken."""


class Target(ABC):
    """Observations on the model's grid, in the model's units."""

    #: All the observations, with time first.
    rows: Array
    #: Whether it holds means over periods that are not the decisions.
    holds_means = False
    #: Whether the model's weather averages out of it, so that training should leave that alone.
    is_climate = False

    @property
    @abstractmethod
    def cycle(self) -> int:
        """The decisions after which it comes round again."""

    @property
    def ends(self) -> bool:
        """Whether it has nothing for a run that goes on past its episode."""
        return False

    @abstractmethod
    def follow(self, first_step: int) -> Follower:
        """Return a follower for an episode whose start is some model steps after time zero."""

    def mean_parts(self, substeps: int, continuing: bool) -> list[MeanPart]:
        """Return the target as a learner of time means takes it."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class DecisionTarget(Target):
    """A row for each decision, in a cycle. A fixed target is a cycle of one."""

    rows: Array
    is_climate: bool = False

    @classmethod
    def of(cls, rows: Array, episode_steps: int, is_climate: bool = False) -> "DecisionTarget":
        """Return the target, if the rows fit an episode."""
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
            return Timing(rows, rows * min(SEASONS, count) // count)

        return [MeanPart(self.rows, timing, count * substeps if count > 1 else None)]


class _DecisionFollower(Follower):
    def __init__(self, rows: Array, is_pooled: bool) -> None:
        self._rows = rows
        self._is_pooled = is_pooled
        self._decisions = 0
        self.now = rows[-1]

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        row = self._decisions % len(self._rows)
        self.now = self._rows[row]
        self._decisions += 1
        return [Comparison(mean_state, self.now, [(action, 1.0)], row if self._is_pooled else None)]


@dataclass(frozen=True, eq=False)
class TrajectoryTarget(Target):
    """The states at some model steps. A decision is scored on the mean over those that it has."""

    rows: Array
    steps: Array  # taken at each row, in order
    cyclic: bool

    @property
    def cycle(self) -> int:
        return len(self.rows) if self.cyclic else 1

    @cached_property
    def _row_by_step(self) -> dict[int, int]:
        return {step: row for row, step in enumerate(self.steps.tolist())}

    def row_at(self, step: int) -> int | None:
        """Return the row that has the state after some steps, if one has."""
        return step % len(self.rows) if self.cyclic else self._row_by_step.get(step)

    def follow(self, first_step: int) -> Follower:
        return _TrajectoryFollower(self, first_step)


class _TrajectoryFollower(Follower):
    def __init__(self, target: TrajectoryTarget, first_step: int) -> None:
        self._target = target
        self._step = first_step
        self._rows: list[int] = []
        self._total: Any = 0.0
        self.now = target.rows[target.row_at(first_step) or 0]

    def steps_alike(self, most: int) -> int:
        return 1

    def add(self, total: Array, action: Array, steps: int) -> None:
        self._step += 1
        if (row := self._target.row_at(self._step)) is not None:
            self._total = self._total + total if self._rows else total
            self._rows.append(row)

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        rows, self._rows = self._rows, []
        observed = self._target.rows
        if not rows:
            self.now = np.full_like(observed[0], np.nan)
            return []
        self.now = observed[rows[0]] if len(rows) == 1 else observed[rows].mean(0)
        return [Comparison(self._total / len(rows), self.now, [(action, 1.0)])]
