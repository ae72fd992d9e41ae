"""Where each episode begins: afresh, or at a state in the record."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rain.rollouts.model import MOST_DECISIONS
from rain.rollouts.rollout import is_evaluation
from rain.simulators.simulator import Simulator, Start
from rain.support.arrays import Array
from rain.support.errors import RainError, require_count
from rain.support.user_code import explained

HELD_OUT = 0.2  # of a trajectory, at its end
_LONGEST_BRIDGE = 100  # model steps taken across a gap in the record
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
        require_count("steps", self.steps, 1, MOST_DECISIONS)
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
    steps: Array  # taken at each of them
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
        return Start(int(self.steps[row]), self.states[row])


def filled_in(states: Array, steps: Array, simulator: Simulator) -> Array:
    """Return the states, with the model's own values wherever nothing was ever observed.

    They come from one run under the defaults, into which each observed state is put in turn.
    """
    if not (np.isnan(states).all(0).any() and simulator.can_begin_again):
        return states
    states = states.copy()
    is_unobserved = np.isnan(states).all(0)
    with explained("Running the model through the target"):
        session = simulator.open(0, Start(), int(steps[-1] - steps[0]))
        session.begin(Start())
        for state, step, gap in zip(states, steps.tolist(), np.diff(steps, append=0), strict=True):
            own = session.scored()
            state[is_unobserved] = own[is_unobserved]
            session.begin(Start(step, np.where(np.isnan(state), own, state)))
            session.set_parameters(simulator.layout.default_action)
            for _ in range(min(gap, _LONGEST_BRIDGE)):
                session.advance()
        session.close()
    return states


def record_starts(
    states: Array, steps: Array, hindcast: Hindcast, episode_steps: int, substeps: int
) -> Starts:
    """Find where episodes can start, and keep the end of a long record for evaluation."""
    since_first = steps - steps[0]
    times = int(since_first[-1]) + 1
    hindcast_length = hindcast.steps * substeps
    free_length = episode_steps * substeps
    longest = max(hindcast_length, free_length)
    is_missing = np.isnan(states).reshape(len(states), -1)
    is_whole = ~(is_missing & ~is_missing.all(0)).any(1) & (steps % hindcast.every == 0)
    to_next = np.diff(steps, append=steps[-1] + 1)
    if len(steps) > 1 and to_next[:-1].min() > hindcast_length:
        raise RainError(
            f"The times of 'target' are {to_next[:-1].min()} model steps apart or more, and a "
            f"hindcast lasts {hindcast_length}, so it would meet none. Give rain.Hindcast more "
            "steps, or a state for each step."
        )
    if hindcast.cyclic:
        rows = np.flatnonzero(is_whole)
        starts = RecordStarts(states, steps, rows, rows[:1], rows[:1])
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

        def lasting(length: int, first: int, last: int) -> Array:
            is_inside = (since_first >= first) & (since_first + length < last)
            return np.flatnonzero(is_whole & is_inside & (to_next <= length))

        free_runs = lasting(free_length, 0, split)
        held_out = free_runs if notice else lasting(free_length, split, times)
        hindcasts = lasting(hindcast_length, 0, split)
        starts = RecordStarts(states, steps, hindcasts, free_runs, held_out, notice)
    if not (len(starts.hindcasts) and len(starts.free_runs) and len(starts.held_out)):
        raise RainError(
            "A hindcast starts from a whole state, and too few times of 'target' have no NaN."
        )
    return starts
