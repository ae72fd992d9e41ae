"""Set the offset of a policy that cannot see the mean climate, as a constant would be tuned."""

from collections.abc import Callable

import numpy as np

from rain.config.run import Config
from rain.policies.policy import Policy
from rain.rollouts.settled_climate import tune_for_settled
from rain.support.arrays import Array

WORTH_KEEPING = 0.9  # of the settled error; a smaller gain is not worth upsetting the spin-up for


def calibrated_offset(config: Config, policies: Policy, index: int) -> Array:
    """Return what to add to one seed's outputs, before tanh, in the unchanged climate."""

    def controller(_: object, offsets: Array) -> Callable[[Array], Array]:
        return policies.select([index] * len(offsets)).offset(offsets)

    none = np.zeros(len(policies.actions))
    with config.make_model() as model:
        budget = config.budget(model)
    offset, error_left = tune_for_settled(config.make_model, controller, none, budget=budget)
    return offset if error_left < WORTH_KEEPING else none
