"""What was observed for each stretch of model time, and what of the model is compared with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import RainError


class Comparison(NamedTuple):
    """Values of the model, the observations of the same, and the action that led to them."""

    state: Array
    target: Array
    action: Array


class Follower(ABC):
    """Follows one episode through a target."""

    #: The observations for the latest decision, or NaN where there are none.
    now: Array

    def add(self, state: Array) -> None:  # noqa: B027
        """Note the state after one model step."""

    @abstractmethod
    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        """Return what can be compared, now that a decision's steps have all been taken."""


class Target(ABC):
    """Observations on the model's grid, in the model's units."""

    #: All the observations, with time first.
    rows: Array

    @abstractmethod
    def follow(self, first_step: int) -> Follower:
        """Return a follower for an episode that starts some model steps after time zero."""


@dataclass(frozen=True, eq=False)
class DecisionTarget(Target):
    """A row for each decision, in a cycle. A fixed target is a cycle of one."""

    rows: Array

    @classmethod
    def of(cls, rows: Array, episode_steps: int) -> "DecisionTarget":
        """Return the target, if the rows fit an episode."""
        if len(rows) == episode_steps + 1:
            return cls(rows[1:])  # the first is the initial state, which is not scored
        if episode_steps % len(rows):
            raise RainError(
                f"'target' has {len(rows)} times, and an episode {episode_steps} steps. Give one "
                "for each step, or for each step of a cycle that divides the episode, or set "
                "'hindcast'."
            )
        return cls(rows)

    def follow(self, first_step: int) -> Follower:
        return _RowFollower(lambda decision: self.rows[(decision - 1) % len(self.rows)])


@dataclass(frozen=True, eq=False)
class TrajectoryTarget(Target):
    """A row for each model step. A decision's mean state is compared with the mean of its rows."""

    rows: Array
    substeps: int
    cyclic: bool

    def follow(self, first_step: int) -> Follower:
        return _RowFollower(lambda decision: self._until(first_step + decision * self.substeps))

    def _until(self, last: int) -> Array:
        if last >= len(self.rows) and not self.cyclic:
            return np.full_like(self.rows[0], np.nan)
        if self.substeps == 1:
            return self.rows[last % len(self.rows)]
        steps = range(last - self.substeps + 1, last + 1)
        return self.rows.take(steps, 0, mode="wrap").mean(0)


class _RowFollower(Follower):
    """Compares each decision with one row, which `row_of` finds from its number."""

    def __init__(self, row_of: Callable[[int], Array]) -> None:
        self._row_of = row_of
        self._decisions = 0
        self.now = row_of(0)

    def decided(self, mean_state: Array, action: Array) -> list[Comparison]:
        self._decisions += 1
        self.now = self._row_of(self._decisions)
        return [Comparison(mean_state, self.now, action)]
