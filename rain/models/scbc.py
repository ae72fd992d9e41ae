r"""SimpleClimateBiasCorrection: one temperature, pulled off its observed value by biased physics.

Temperatures are scaled as (kelvin - 273.15) / 100. The state :math:`T` starts at 300 K. The physics
pulls it towards :math:`T_p` = 380 K, while the observed value :math:`T_o` is 321.75 K. The agent
sets a heating :math:`u` between -1 and 1, in units of 100 K a step. Each step first computes

.. math::

    N = T + u + 0.2 \frac{T_p - T}{T_p - T_o}

- Version 0 then adds the bias correction :math:`b = 0.1 (T_o - N) / (T_p - T_o)`. The next
  temperature is :math:`N + b`, and the reward is :math:`-b^2`.
- In version 1 the next temperature is :math:`N`, and the reward is :math:`-(T_o - N)^2`.
- Version 2 gives the reward of version 1 on every fifth step, and -1 on the others.

Last, the temperature is clipped to lie between 0 and 1.
"""

from functools import cached_property

import numpy as np

from rain.rollouts.description import Description, Variable
from rain.rollouts.model import Model
from rain.support.arrays import ZERO_CELSIUS, Array

KELVIN_PER_UNIT = 100.0
START = (300.0 - ZERO_CELSIUS) / KELVIN_PER_UNIT
OBSERVED = (321.75 - ZERO_CELSIUS) / KELVIN_PER_UNIT
PHYSICS = (380.0 - ZERO_CELSIUS) / KELVIN_PER_UNIT
PHYSICS_RATE = 0.2 / (PHYSICS - OBSERVED)  # per step
CORRECTION_RATE = 0.1 / (PHYSICS - OBSERVED)  # per step
SPARSE_PERIOD = 5  # steps between the informative rewards of v2
EPISODE_STEPS = 200


def to_kelvin(temperature: Array | float) -> Array:
    """Undo the model's temperature scale, (kelvin - 273.15) / 100."""
    return np.asarray(temperature) * KELVIN_PER_UNIT + ZERO_CELSIUS


class BiasCorrection(Model):
    """Copies of the bias-correction model, whose equations head this module.

    Args:
        copies: The number of independent temperatures.
        version: 0, 1 or 2, which chooses the correction and the reward.
        physics_temperature: The temperature that the biased physics pulls towards, in K.
    """

    def __init__(self, copies: int, version: int, *, physics_temperature: float = 380.0) -> None:
        self.version = version
        # The rates stay those of 380 K, so that a change here is a forcing and nothing else.
        self.physics = (physics_temperature - ZERO_CELSIUS) / KELVIN_PER_UNIT
        # The mean penalty in each version for a squared error of 1.
        penalty_by_version = (CORRECTION_RATE**2, 1.0, 1 / SPARSE_PERIOD)
        description = Description(
            observations=(Variable("temperature", "100 degC", 0.0, 1.0),),
            actions=(Variable("heating", "100 K/step", -1.0, 1.0),),
            default_action=np.zeros(1),
            episode_steps=EPISODE_STEPS,
            observation_centre=np.array([0.5]),
            observation_spread=np.array([0.25]),
            # The mean penalty for a steady error of about 30 K.
            reward_spread=0.1 * penalty_by_version[version],
            reward_units="(100 K)^2",
            target=np.array([OBSERVED]),
            scenarios={"physics 10 K warmer": {"physics_temperature": physics_temperature + 10}},
        )
        super().__init__(description, copies)

    def _start(self, copy: int, seed: int | None) -> Array:
        return np.array([START])

    def _advance(self, action: Array) -> tuple[Array, Array]:
        temperature = self.observation + action + PHYSICS_RATE * (self.physics - self.observation)
        error = OBSERVED - temperature
        if self.version == 0:
            correction = CORRECTION_RATE * error
            temperature = temperature + correction
            reward = -(correction[:, 0] ** 2)
        else:
            reward = -(error[:, 0] ** 2)
        if self.version == 2:
            reward = np.where(self.elapsed % SPARSE_PERIOD == 0, reward, -1.0)
        return np.minimum(np.maximum(temperature, 0.0), 1.0), reward

    @cached_property
    def control_rewards(self) -> Array:
        """The part of each step's reward that no action changes: -1 where version 2 is unscored."""
        unscored = np.arange(1, EPISODE_STEPS + 1) % SPARSE_PERIOD != 0
        return np.where(unscored & (self.version == 2), -1.0, 0.0)
