"""SimpleClimateBiasCorrection: one temperature, pulled off its observed value by biased physics."""

from functools import cached_property

import numpy as np

from rain.rollouts.model import Description, Model, Variable
from rain.support.arrays import ZERO_CELSIUS, Array

KELVIN_PER_UNIT = 100.0
START, OBSERVED, PHYSICS = ((k - ZERO_CELSIUS) / KELVIN_PER_UNIT for k in (300.0, 321.75, 380.0))
PHYSICS_RATE = 0.2 / (PHYSICS - OBSERVED)  # per step
CORRECTION_RATE = 0.1 / (PHYSICS - OBSERVED)  # per step
SPARSE_PERIOD = 5  # steps between the informative rewards of v2
EPISODE_STEPS = 200


def to_kelvin(temperature: Array | float) -> Array:
    """Undo the model's temperature scale, (kelvin - 273.15) / 100."""
    return np.asarray(temperature) * KELVIN_PER_UNIT + ZERO_CELSIUS


class BiasCorrection(Model):
    """N = T + u + 0.2 (Tp - T) / (Tp - To), for heating u, physics Tp and observed To.

    Version 0 then relaxes N towards To and is penalised by the square of that correction.
    Version 1 is penalised by (To - N)^2. Version 2 sees that only every fifth step, else -1.
    """

    def __init__(self, copies: int, version: int, *, physics_temperature: float = 380.0) -> None:
        self.version = version
        # The rates stay those of 380 K, so that a change here is a forcing and nothing else.
        self.physics = (physics_temperature - ZERO_CELSIUS) / KELVIN_PER_UNIT
        description = Description(
            observations=(Variable("temperature", "100 degC", 0.0, 1.0),),
            actions=(Variable("heating", "100 K/step", -1.0, 1.0),),
            default_action=np.zeros(1),
            episode_steps=EPISODE_STEPS,
            observation_centre=np.array([0.5]),
            observation_spread=np.array([0.25]),
            # The mean penalty for a steady error of about 30 K.
            reward_spread=0.1 * (CORRECTION_RATE**2, 1.0, 1 / SPARSE_PERIOD)[version],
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
            error = CORRECTION_RATE * error
            temperature = temperature + error
        reward = -(error[:, 0] ** 2)
        if self.version == 2:
            reward = np.where(self.elapsed % SPARSE_PERIOD == 0, reward, -1.0)
        return np.minimum(np.maximum(temperature, 0.0), 1.0), reward

    @cached_property
    def control_rewards(self) -> Array:
        """The fixed -1 of version 2's unscored steps."""
        unscored = np.arange(1, EPISODE_STEPS + 1) % SPARSE_PERIOD != 0
        return np.where(unscored & (self.version == 2), -1.0, 0.0)
