"""Set the offset of a policy that cannot see the mean climate, as a constant would be tuned."""

import numpy as np

from rain.baselines.settled import can_search, settled_evaluator
from rain.calibration.family import Family
from rain.calibration.search import tune
from rain.config.run import Config
from rain.policies.policy import Policy
from rain.scoring.controllers import Rule
from rain.support.arrays import Array

#: The share of the settled error that an offset may leave. A smaller gain is not worth upsetting
#: the spin-up for.
MOST_ERROR_LEFT = 0.9
_LARGE_OFFSET = 4.0  # before tanh, which takes an action from near one bound to near the other


class _Offsets(Family):
    """One seed's policy, with something added to each of its outputs before tanh."""

    def __init__(self, policies: Policy, index: int) -> None:
        super().__init__(np.zeros(len(policies.actions)), -1.0, 1.0)
        self._policies = policies
        self._index = index

    def rule(self, points: Array) -> Rule:
        return self._policies.select([self._index] * len(points)).offset(_LARGE_OFFSET * points)


def calibrated_offset(config: Config, policies: Policy, index: int) -> Array:
    """Return what to add to one seed's outputs, before tanh, in the unchanged climate."""
    family = _Offsets(policies, index)
    with config.make_model() as model:
        evaluator = settled_evaluator(config, family, config.budget(model))
    if not can_search(evaluator):
        return family.start
    fit = tune(evaluator)
    _, first_cost = evaluator.ledger.costs[0]
    least_gain = (1 - MOST_ERROR_LEFT**2) * abs(first_cost)
    return _LARGE_OFFSET * fit.point if fit.best.cost < first_cost - least_gain else family.start
