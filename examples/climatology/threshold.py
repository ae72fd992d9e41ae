"""Slabs that lack a cooling which acts only when they are warm, as convection does.

Each point has its own sunlight, which the policy cannot see. It sees only the temperature, so the
time means come right only if it follows that fast input.

    rain fit --config tmac_slabs --env threshold.py:problem
"""

import numpy as np

import rain

POINTS = 64
SUNLIGHT = np.linspace(-0.8, 1.2, POINTS)  # K a step
THRESHOLD = 1.0  # K
COOLING = 0.4  # K a step, above the threshold


class Slabs:
    def __init__(self, seed, shape=POINTS):
        self.random = np.random.default_rng(seed)
        self.x = 5 * SUNLIGHT + self.random.normal(size=shape)
        self.heating = np.zeros(shape)

    def step_forward(self):
        weather = 0.6 * self.random.normal(size=self.x.shape)
        self.x = 0.8 * self.x + weather + SUNLIGHT + self.heating


def true_climate():
    """Return the truth's time means, and its spread and lag-1 correlation."""
    truth = Slabs(seed=0, shape=(100, POINTS))
    states = []
    for _ in range(1050):
        truth.heating = -COOLING * (truth.x > THRESHOLD)
        truth.step_forward()
        states.append(truth.x)
    mean = np.mean(states[50:], (0, 1))
    anomalies = np.array(states[50:]) - mean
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
