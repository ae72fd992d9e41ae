"""Where each episode begins: afresh, or at a state in the record."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rain.rollouts.model import MOST_DECISIONS
from rain.rollouts.rollout import is_evaluation
from rain.simulators.simulator import Simulator, Start
from rain.support.arrays import Array, mean_of_present
from rain.support.errors import RainError, require_count
from rain.support.user_code import explained

logger = logging.getLogger(__name__)

_WHERE_TO_START = (
    "For a hindcast it must start there itself: from rain_start(), or from an input with {start} "
    "in its path."
)
HELD_OUT = 0.2  # of a trajectory, at its end
_ROUNDING = 1e-6  # relative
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


class Beginning(NamedTuple):
    """Where a model was asked to start, and what it then gave."""

    start: Start
    observation: Array
    state: Array


class Starts(ABC):
    """Chooses each episode's start from its seed."""

    #: Anything that a user should be told before training.
    notice = ""
    #: Whether every free run begins at the same start.
    has_one_start = True

    @abstractmethod
    def choose(self, seed: int, for_training: bool = False) -> Start:
        """Return the start of a free run, or of one of training's hindcasts."""

    def check(self, beginnings: Sequence[Beginning]) -> None:  # noqa: B027
        """Raise if a model that sets its own state has not started where it was asked to."""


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

    def _offsets_of(self, beginning: Beginning) -> set[int]:
        """Return how much later than its start each row is that a model began at."""
        rows = zip(self.steps.tolist(), self.states, strict=True)
        return {step - beginning.start.step for step, row in rows if _is_same(beginning.state, row)}

    def check(self, beginnings: Sequence[Beginning]) -> None:
        """A restart file is never the observations. But it must be of the right time."""
        misses = [each for each in beginnings if not _is_same(each.state, each.start.state)]
        if not misses:
            return
        # One start may be another row by chance, so all must be off by the same number of steps.
        if offsets := set.intersection(*map(self._offsets_of, beginnings)):
            step = misses[0].start.step
            raise RainError(
                f"The program's first call is not row {step} of 'target', but row "
                f"{step + min(offsets, key=abs)}. {_WHERE_TO_START}"
            )
        first = beginnings[0]
        others = [each for each in beginnings if each.start.step != first.start.step]
        if others and all(np.array_equal(each.observation, first.observation) for each in others):
            raise RainError(
                f"The program's first call is not row {misses[0].start.step} of 'target', and is "
                f"the same for every start. {_WHERE_TO_START}"
            )
        distance = np.sqrt(np.nanmean([(each.state - each.start.state) ** 2 for each in misses]))
        spread = np.sqrt(np.nanmean((self.states - mean_of_present(self.states)) ** 2))
        level = logging.WARNING if distance > spread else logging.INFO
        logger.log(
            level,
            "The program's hindcasts start %.3g from the observations (root mean square), which "
            "vary by %.3g.%s",
            distance,
            spread,
            f" Check that they start at the right times. {_WHERE_TO_START}"
            if distance > spread
            else "",
        )


def _is_same(state: Array, observed: Array | None) -> bool:
    """Whether a state is what was observed, to single precision."""
    assert observed is not None
    is_known = ~(np.isnan(observed) | np.isnan(state))
    if not is_known.any():
        return False
    known = observed[is_known]
    return bool(np.allclose(state[is_known], known, _ROUNDING, _ROUNDING * abs(known).max()))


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
            for _ in session.spin_up(simulator.layout.default_action, min(gap, _LONGEST_BRIDGE)):
                pass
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
        # Where starts are few, hold out enough of the record to include one.
        can_start = is_whole & (since_first + free_length < times) & (to_next <= free_length)
        split = min(split, since_first[can_start].max(initial=0))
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
