"""Find which trained policies clearly beat the calibrated constants, so the rest can give way."""

import numpy as np

from rain.policies.policy import Policy
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, play_all
from rain.scoring.controllers import holding
from rain.scoring.sampling import student_quantile
from rain.support.arrays import Array

FEWEST_EPISODES = 5  # of a random model
_CONFIDENCE = 0.9  # of an interval, so that 5% of equal policies lie above it
_ROUNDING = 1e-6  # of a return


def beat_constants(model: Model, policies: Policy, constants: Array, episodes: int) -> Array:
    """Return whether each copy's policy clearly beats some constants, in episodes never scored."""
    count = max(episodes, FEWEST_EPISODES)
    first = 2 * FIRST_SPARE_EPISODE  # the constants were tuned on the earlier ones
    own, of_constants = (
        np.array([each.returns for each in play_all(model, rule, count, first, keep=())])
        for rule in (policies, holding(constants))
    )
    gains = own - of_constants
    chance = _ROUNDING * abs(of_constants.mean(0))
    if len(gains) > 1:
        error = gains.std(0, ddof=1) / np.sqrt(len(gains))
        chance = chance + student_quantile(len(gains) - 1, _CONFIDENCE) * error
    return gains.mean(0) > chance
