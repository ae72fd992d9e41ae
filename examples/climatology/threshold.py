"""Learn a cooling that a model lacks, and that acts only where it is warm, as convection does.

The model is a row of slabs, each with its own sunlight. The policy sees only the temperature, and
not the sunlight. So the time means come right only if it responds to the temperature at every step.

    rain fit --config tmac_slabs --env threshold.py:problem
"""

import numpy as np

import rain

POINTS = 64
SUNLIGHT = np.linspace(-0.8, 1.2, POINTS)  # K a step
THRESHOLD = 1.0  # K
COOLING = 0.4  # K a step, above the threshold
MEMORY = 0.8  # the share of the temperature that is left after a step
WEATHER = 0.6  # K a step, the standard deviation of the random heating


class Slabs:
    """Slabs with a temperature anomaly `x`, in K. The policy sets `heating` at each point."""

    def __init__(self, seed, shape=POINTS):
        self.random = np.random.default_rng(seed)
        self.x = 5 * SUNLIGHT + self.random.normal(size=shape)  # near its equilibrium
        self.heating = np.zeros(shape)

    def step_forward(self):
        weather = WEATHER * self.random.normal(size=self.x.shape)
        self.x = MEMORY * self.x + weather + SUNLIGHT + self.heating


def true_climate():
    """Return the truth's time means, and its spread and lag-1 correlation."""
    members = 100
    spin_up = 50  # steps
    truth = Slabs(seed=0, shape=(members, POINTS))
    states = []
    for _ in range(spin_up + 1000):
        truth.heating = -COOLING * (truth.x > THRESHOLD)
        truth.step_forward()
        states.append(truth.x)
    mean = np.mean(states[spin_up:], (0, 1))
    anomalies = np.array(states[spin_up:]) - mean
    lag1 = (anomalies[1:] * anomalies[:-1]).mean() / anomalies.var()
    return mean, {"spread": anomalies.std(), "lag1": lag1}


true_mean, true_weather = true_climate()
problem = rain.Problem(
    build=Slabs,
    parameters=[rain.Parameter("heating", low=-2, high=2, default=0, units="K")],
    observe="x",
    target=rain.Observations(true_mean, climatology=True),
    episode_steps=360,
    units="K",
    local=True,
    continuing=True,
    variability={"x": true_weather},
)
