"""Where each episode begins: afresh, or at a state in the record."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rain.rollouts.rollout import is_evaluation
from rain.simulators.simulator import Start
from rain.support.arrays import Array
from rain.support.errors import RainError, require_count

HELD_OUT = 0.2  # of a trajectory, at its end
_GOLDEN = 2_654_435_769  # 2^32 over the golden ratio: consecutive seeds spread evenly


@dataclass(frozen=True)
class Hindcast:
    """Train on short forecasts, each from a state of the target.

    Args:
        steps: The decisions in each forecast.
        cyclic: Whether the target, such as one year of a climatology, leads back to its start.
        every: Start only at multiples of this many model steps, such as those with a restart file.

    Example:
        >>> rain.Problem(..., target=reanalysis, local=True, hindcast=rain.Hindcast(steps=4))
    """

    steps: int = 1
    cyclic: bool = False
    every: int = 1

    def __post_init__(self) -> None:
        require_count("steps", self.steps, 1)
        require_count("every", self.every, 1)


class Starts(ABC):
    """Chooses each episode's start from its seed."""

    #: Anything that a user should be told before training.
    notice = ""
    #: Whether every free run begins at the same start.
    has_one_start = True

    @abstractmethod
    def choose(self, seed: int, for_training: bool = False) -> Start:
        """Return the start of a free run, or of one of training's hindcasts."""


class FreshStarts(Starts):
    """Every episode begins where the model itself does."""

    def choose(self, seed: int, for_training: bool = False) -> Start:
        return Start()


@dataclass(frozen=True, eq=False)
class RecordStarts(Starts):
    """Episodes begin at states of the record. The last three arrays are rows of `states`."""

    states: Array
    hindcasts: Array
    free_runs: Array
    held_out: Array  # for the free runs that are scored
    notice: str = ""

    @property
    def has_one_start(self) -> bool:  # type: ignore[override]
        return len({*self.free_runs, *self.held_out}) == 1

    def choose(self, seed: int, for_training: bool = False) -> Start:
        if for_training:
            rows = self.hindcasts
        elif is_evaluation(seed):
            rows = self.held_out
        else:
            rows = self.free_runs
        row = int(rows[(seed * _GOLDEN % 2**32) * len(rows) >> 32])
        return Start(row, self.states[row])


def record_starts(states: Array, hindcast: Hindcast, episode_steps: int, substeps: int) -> Starts:
    """Find where episodes can start, and keep the end of a long record for evaluation."""
    times = len(states)
    hindcast_length = hindcast.steps * substeps
    free_length = episode_steps * substeps
    longest = max(hindcast_length, free_length)
    rows = np.flatnonzero(np.isfinite(states).reshape(times, -1).all(1))
    rows = rows[rows % hindcast.every == 0]
    if hindcast.cyclic:
        starts = RecordStarts(states, rows, rows[:1], rows[:1])
    elif times <= longest:
        raise RainError(
            f"'target' has {times} times, and an episode needs {longest + 1}: its first state, "
            "then one for each model step. Shorten the episodes, or if the trajectory is a cycle, "
            "say rain.Hindcast(cyclic=True)."
        )
    else:
        split = times - max(int(HELD_OUT * times), free_length + 1)
        notice = ""
        if split <= longest:
            split = times
            notice = "The trajectory is too short to hold any out: evaluation has seen it."
        hindcasts = rows[rows + hindcast_length < split]
        free_runs = rows[rows + free_length < split]
        held_out = free_runs if notice else rows[(rows >= split) & (rows + free_length < times)]
        starts = RecordStarts(states, hindcasts, free_runs, held_out, notice)
    if not (len(starts.hindcasts) and len(starts.free_runs) and len(starts.held_out)):
        raise RainError(
            "A hindcast starts from a whole state, and too few times of 'target' have no NaN."
        )
    return starts
