"""Choose where each episode starts: at the model's initial state, or at a state in the target."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rain.rollouts.description import MOST_DECISIONS
from rain.rollouts.rollout import is_evaluation
from rain.simulators.simulator import Simulator, Start
from rain.support.arrays import Array, mean_of_present
from rain.support.errors import RainError, require_count
from rain.support.user_code import reporting_failure

logger = logging.getLogger(__name__)

_WHERE_TO_START = (
    "For a hindcast it must start there itself: from rain_start(), or from an input with {start} "
    "in its path."
)
HELD_OUT = 0.2  # the share of a trajectory, at its end, that is kept for evaluation
_ROUNDING = 1e-6  # the relative error of a value that was stored in single precision
_LONGEST_BRIDGE = 100  # the most model steps that are taken across a gap in the record
_GOLDEN = 2_654_435_769  # 2^32 over the golden ratio: consecutive seeds spread evenly


@dataclass(frozen=True)
class Hindcast:
    """Settings for training on short forecasts, each of which starts from an observed state.

    Give this as the `hindcast` of a `Problem` or a `Program`. The target is then a trajectory,
    which has dates or a row for each model step. Each episode of training starts from one of its
    rows, and is scored against the rows that follow. RAIN copies the starting state into a Python
    model. A program must load the state itself, from `rain_start()` or from an input with `{start}`
    in its path.

    Evaluation uses free runs of the problem's `episode_steps` decisions. They start in the last
    fifth of the trajectory, or in its last free run if that is longer, and training never sees that
    part. If the trajectory is too short to hold any out, RAIN says so.

    Args:
        steps: The number of decisions in each forecast. The default is 1. With one step, set the
            algorithm's `gamma` to 0, since no action affects a later reward.
        cyclic: Whether the trajectory leads back to its own start, as one year of a climatology
            does. Forecasts may then run past its end, free runs start at its first row, and no part
            is held out. The default is `False`.
        every: Episodes start only at model steps that are multiples of this number, such as the
            steps for which a program has a restart file. The default, 1, allows every step.

    Raises:
        RainError: If `steps` or `every` is not a whole number of at least 1.

    Example:
        Learn the outgoing longwave radiation at each latitude from forecasts of four decisions.

        >>> import climlab
        >>> import rain
        >>> problem = rain.Problem(
        ...     build=climlab.EBM,
        ...     parameters=[rain.Parameter("LW.A", low=170, high=250, default=210)],
        ...     observe="Ts",
        ...     target="truth.nc",
        ...     episode_steps=90,
        ...     local=True,
        ...     hindcast=rain.Hindcast(steps=4),
        ... )
    """

    steps: int = 1
    cyclic: bool = False
    every: int = 1

    def __post_init__(self) -> None:
        require_count("steps", self.steps, 1, MOST_DECISIONS)
        require_count("every", self.every, 1)


class ActualStart(NamedTuple):
    """The start that a model was asked for, and the first values that it then gave."""

    start: Start
    observation: Array
    state: Array


class Starts(ABC):
    """A rule that chooses each episode's start from the episode's seed."""

    #: Anything that a user should be told before training.
    notice = ""
    #: Whether every free run begins at the same start.
    has_one_start = True

    @abstractmethod
    def choose(self, seed: int, for_training: bool = False) -> Start:
        """Return the start of a free run, or of one of training's hindcasts."""

    def check(self, actual_starts: Sequence[ActualStart]) -> None:  # noqa: B027
        """Raise if a model that sets its own state has not started where it was asked to."""


class FreshStarts(Starts):
    """Starts every episode at the model's own initial state."""

    def choose(self, seed: int, for_training: bool = False) -> Start:
        return Start()


@dataclass(frozen=True, eq=False)
class RecordStarts(Starts):
    """Starts episodes at states of an observed record.

    Attributes:
        states: The observed states, with time first.
        steps: The model step of each state.
        hindcasts: The rows of `states` at which training's hindcasts may start.
        free_runs: The rows at which free runs may start, if they only serve to choose or to
            examine.
        held_out: The rows at which the free runs of an evaluation may start.
    """

    states: Array
    steps: Array
    hindcasts: Array
    free_runs: Array
    held_out: Array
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
        # Fibonacci hashing: scale a 32-bit hash of the seed to an index into the rows.
        hashed = seed * _GOLDEN % 2**32
        row = int(rows[hashed * len(rows) // 2**32])
        return Start(int(self.steps[row]), self.states[row])

    def _offsets_of(self, actual: ActualStart) -> set[int]:
        """Return the steps from the requested start to each row that equals the first state."""
        return {
            step - actual.start.step
            for step, row in zip(self.steps.tolist(), self.states, strict=True)
            if _matches_observed(actual.state, row)
        }

    def check(self, actual_starts: Sequence[ActualStart]) -> None:
        """Raise if a program clearly started at the wrong times, or else log how close it was.

        A restart file seldom equals the observations, so a difference alone is no fault.
        """
        misses = [
            each for each in actual_starts if not _matches_observed(each.state, each.start.state)
        ]
        if not misses:
            return
        # One start may be another row by chance, so all must be off by the same number of steps.
        offsets = set.intersection(*map(self._offsets_of, actual_starts))
        if offsets:
            step = misses[0].start.step
            raise RainError(
                f"The program's first call is not row {step} of 'target', but row "
                f"{step + min(offsets, key=abs)}. {_WHERE_TO_START}"
            )
        first = actual_starts[0]
        others = [each for each in actual_starts if each.start.step != first.start.step]
        if others and all(np.array_equal(each.observation, first.observation) for each in others):
            raise RainError(
                f"The program's first call is not row {misses[0].start.step} of 'target', and is "
                f"the same for every start. {_WHERE_TO_START}"
            )
        distance = np.sqrt(np.nanmean([(each.state - each.start.state) ** 2 for each in misses]))
        spread = np.sqrt(np.nanmean((self.states - mean_of_present(self.states)) ** 2))
        level = logging.INFO
        advice = ""
        if distance > spread:
            level = logging.WARNING
            advice = f" Check that they start at the right times. {_WHERE_TO_START}"
        logger.log(
            level,
            "The program's hindcasts start %.3g from the observations (root mean square), which "
            "vary by %.3g.%s",
            distance,
            spread,
            advice,
        )


def _matches_observed(state: Array, observed: Array | None) -> bool:
    """Whether a state is what was observed, to single precision."""
    assert observed is not None
    is_known = ~(np.isnan(observed) | np.isnan(state))
    if not is_known.any():
        return False
    known = observed[is_known]
    tolerance = _ROUNDING * abs(known).max()
    return bool(np.allclose(state[is_known], known, rtol=_ROUNDING, atol=tolerance))


def filled_in(states: Array, steps: Array, simulator: Simulator) -> Array:
    """Return the observed states, with the model's own values where nothing was ever observed.

    Those values come from one run under the default parameters, into which each observed state is
    put in turn.
    """
    is_unobserved = np.isnan(states).all(0)
    if not (is_unobserved.any() and simulator.can_begin_again):
        return states
    states = states.copy()
    with reporting_failure("Running the model through the target"):
        session = simulator.open(0, Start(), int(steps[-1] - steps[0]))
        session.begin(Start())
        for state, step, gap in zip(states, steps.tolist(), np.diff(steps, append=0), strict=True):
            modelled = session.scored()
            state[is_unobserved] = modelled[is_unobserved]
            session.begin(Start(step, np.where(np.isnan(state), modelled, state)))
            for _ in session.spin_up(simulator.layout.default_action, min(gap, _LONGEST_BRIDGE)):
                pass
        session.close()
    return states


def record_starts(
    states: Array, steps: Array, hindcast: Hindcast, episode_steps: int, substeps: int
) -> Starts:
    """Find the rows at which episodes can start, and keep the record's end for evaluation.

    Args:
        states: The observed states, with time first.
        steps: The model step of each state, in increasing order.
        hindcast: The user's settings for training's episodes.
        episode_steps: The decisions in a free run.
        substeps: The model steps in a decision.
    """
    since_first = steps - steps[0]
    times = int(since_first[-1]) + 1
    hindcast_length = hindcast.steps * substeps
    free_length = episode_steps * substeps
    longest = max(hindcast_length, free_length)
    is_missing = np.isnan(states).reshape(len(states), -1)
    is_gap = is_missing & ~is_missing.all(0)  # a value that is never observed is no gap
    is_usable = ~is_gap.any(1) & (steps % hindcast.every == 0)
    steps_to_next = np.diff(steps, append=steps[-1] + 1)
    if len(steps) > 1 and steps_to_next[:-1].min() > hindcast_length:
        raise RainError(
            f"The times of 'target' are {steps_to_next[:-1].min()} model steps apart or more, and "
            f"a hindcast lasts {hindcast_length}, so it would meet none. Give rain.Hindcast more "
            "steps, or a state for each step."
        )
    if hindcast.cyclic:
        rows = np.flatnonzero(is_usable)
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
        can_start = is_usable & (since_first + free_length < times) & (steps_to_next <= free_length)
        split = min(split, since_first[can_start].max(initial=0))
        notice = ""
        if split <= longest:
            split = times
            notice = "The trajectory is too short to hold any out: evaluation has seen it."

        def rows_with_room(length: int, first: int, last: int) -> Array:
            """Return the rows from which a run of `length` steps lies between two steps."""
            is_inside = (since_first >= first) & (since_first + length < last)
            return np.flatnonzero(is_usable & is_inside & (steps_to_next <= length))

        free_runs = rows_with_room(free_length, 0, split)
        held_out = free_runs if notice else rows_with_room(free_length, split, times)
        hindcasts = rows_with_room(hindcast_length, 0, split)
        starts = RecordStarts(states, steps, hindcasts, free_runs, held_out, notice)
    if not (len(starts.hindcasts) and len(starts.free_runs) and len(starts.held_out)):
        raise RainError(
            "A hindcast starts from a whole state, and too few times of 'target' have no NaN."
        )
    return starts
