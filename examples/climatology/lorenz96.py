"""Correct a Lorenz-96 model, a chaotic ring, whose forcing is wrong by an amount that varies.

dX[k]/dt = X[k-1] (X[k+1] - X[k-2]) - X[k] + 8 + error[k] + correction[k]

The truth has no error. Training sees only the truth's time mean at each point.

    rain fit --config tmac_slabs --env lorenz96.py:problem --steps 20000
"""

import numpy as np

import rain

POINTS = 40
STEP = 0.05  # time units, or about six hours of weather
SUBSTEPS = 4  # model steps for each decision of the policy
TRUE_FORCING = 8.0
ANGLE = 2 * np.pi * np.arange(POINTS) / POINTS
FORCING_ERROR = 3 * np.sin(ANGLE) + 1.5 * np.cos(2 * ANGLE)
# The indices of each point's neighbours on the ring.
SECOND_BEFORE = (np.arange(POINTS) - 2) % POINTS
BEFORE = (np.arange(POINTS) - 1) % POINTS
AFTER = (np.arange(POINTS) + 1) % POINTS


def advance(x, forcing):
    """Take one Runge-Kutta step."""

    def rate(x):
        return x[..., BEFORE] * (x[..., AFTER] - x[..., SECOND_BEFORE]) - x + forcing

    k1 = rate(x)
    k2 = rate(x + STEP / 2 * k1)
    k3 = rate(x + STEP / 2 * k2)
    k4 = rate(x + STEP * k3)
    return x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def true_climate():
    """Return the truth's time means, and its spread and lag-1 correlation between decisions."""
    members = 200
    spin_up = 200  # steps
    x = np.random.default_rng(0).normal(2, 3, (members, POINTS))
    trajectory = []
    for _ in range(spin_up + 2000):
        x = advance(x, TRUE_FORCING)
        trajectory.append(x)
    states = np.array(trajectory[spin_up:])  # (step, member, point)
    decisions = states.reshape(-1, SUBSTEPS, members, POINTS).mean(1)
    anomalies = decisions - decisions.mean()
    lag1 = (anomalies[1:] * anomalies[:-1]).mean() / anomalies.var()
    return states.mean((0, 1)), {"spread": anomalies.std(), "lag1": lag1}


class Ring:
    """The imperfect model. The policy sets `correction` at each point."""

    def __init__(self, seed, warming=0.0):
        self.X = np.random.default_rng(seed).normal(2, 3, POINTS)
        self.correction = np.zeros(POINTS)
        self.forcing = TRUE_FORCING + FORCING_ERROR + warming
        # These two tell the policy where on the ring a point is.
        self.east = np.cos(ANGLE)
        self.north = np.sin(ANGLE)

    def step_forward(self):
        self.X = advance(self.X, self.forcing + self.correction)


true_mean, true_weather = true_climate()
problem = rain.Problem(
    build=Ring,
    parameters=[rain.Parameter("correction", low=-8, high=8, default=0)],
    observe=["X", "east", "north"],
    score="X",
    target=rain.Observations(true_mean, climatology=True),
    episode_steps=500,
    substeps=SUBSTEPS,
    spin_up=100,
    local=True,
    continuing=True,
    variability={"X": true_weather},
    scenarios={"stronger forcing": {"warming": 4}},
)
