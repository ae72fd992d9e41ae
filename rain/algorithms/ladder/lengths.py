"""Say how long a trial must be, and how many steps the ladder needs."""

import math
from typing import Any

import numpy as np

from rain.rollouts.description import Description
from rain.scoring.kept import kept_responses
from rain.scoring.plans import MEMORIES_TO_ADJUST, Plan

MOST_TRIALS = 100
#: The constants with and without noise, default physics, one rule, and the contest between two.
FEWEST_TRIALS = 6
UNSETTLED_SHARE = 0.8  # of a trial; a response that lasts as long may last far longer
_AMPLE_TRIALS = 40  # beyond which the steps are better spent on longer trials
_WANTED_TRIALS = 12  # for which a slow model's trials are shortened, if need be
_TRIALS_A_WINDOW = 13  # in the budget, for each further window of the contest
_MOST_WINDOWS = 3
_ADJUSTING_SHARE = 0.2  # of a trial, at least


def steps_of(plan: Plan, about: Description) -> int:
    """Return the steps that a trial takes, in the model's own climate and in any scenarios."""
    return plan.steps * (1 + len(kept_responses(about)))


def _period_starts(about: Description, steps: int) -> list[int]:
    """Return the steps, of some, after which one of the target's longest periods begins."""
    assert about.means
    rows = [part.timing(0, steps * about.substeps).rows for part in about.means.parts]
    changes = [1 + np.flatnonzero(np.diff(each)) for each in rows]
    fewest: Any = min((each for each in changes if len(each)), key=len, default=[])
    return [math.ceil(each / about.substeps) for each in fewest]


def trial_plan(about: Description, steps: int, settling: int = 0) -> Plan:
    """Return the run by which a policy is tried.

    That is an episode, unless the target is a time mean of a continuing model. The model is then
    given time to settle, and its mean is taken over whole cycles that last at least as long.

    Args:
        about: The model's description.
        steps: The steps that all the trials may take.
        settling: The steps that the model needs to answer a change, if that has been measured.
    """
    if not (about.means and about.continuing):
        return Plan(1, about.episode_steps)
    steps //= 1 + len(kept_responses(about))
    is_seasonal = about.means.weather.is_forced or about.cycle > 1
    cycle = about.mean_cycle if is_seasonal else 1
    length = max(about.episode_steps, steps // _AMPLE_TRIALS)
    settling = max(settling, math.ceil(MEMORIES_TO_ADJUST * about.means.weather.memory.max()))
    settling = min(settling, max(steps // _WANTED_TRIALS, length) // 2)
    # A model with seasons needs whole years, so there any time to adjust lengthens the trial.
    adjustment = max(settling, round(_ADJUSTING_SHARE * length / (2 if is_seasonal else 1)))
    if later_starts := [each for each in _period_starts(about, length) if each >= settling]:
        adjustment = min(later_starts, key=lambda start: abs(start - adjustment))
    cycles = max(math.ceil(settling / cycle), (length - adjustment) // cycle, 1)
    return Plan(1, adjustment + cycles * cycle, adjustment)


def contest_plan(plan: Plan, about: Description, steps: int) -> Plan:
    """Return the run in which the rungs are compared. It is longer than a trial, if that can be."""
    if not (about.means and about.continuing):
        return plan
    windows = min(1 + steps // steps_of(plan, about) // _TRIALS_A_WINDOW, _MOST_WINDOWS)
    return Plan(1, plan.adjustment + windows * len(plan.window), plan.adjustment)
