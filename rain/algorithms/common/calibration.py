"""Set the offset of a policy that cannot see the mean climate, as a constant would be tuned."""

from collections.abc import Callable

import numpy as np

from rain.config.run import Config
from rain.policies.policy import Policy
from rain.rollouts.settled_climate import tune_for_settled
from rain.support.arrays import Array

#: The share of the settled error that an offset may leave. A smaller gain is not worth upsetting
#: the spin-up for.
MOST_ERROR_LEFT = 0.9


def calibrated_offset(config: Config, policies: Policy, index: int) -> Array:
    """Return what to add to one seed's outputs, before tanh, in the unchanged climate."""

    def controller(_: object, offsets: Array) -> Callable[[Array], Array]:
        return policies.select([index] * len(offsets)).offset(offsets)

    no_offset = np.zeros(len(policies.actions))
    with config.make_model() as model:
        budget = config.budget(model)
    offset, error_left = tune_for_settled(config.make_model, controller, no_offset, budget=budget)
    return offset if error_left < MOST_ERROR_LEFT else no_offset
