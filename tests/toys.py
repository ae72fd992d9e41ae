"""Small models for rain.Problem, whose answers can be worked out by hand."""

import numpy as np

import rain


class Ring:
    """x <- x + u at each point, where the truth is x <- x / 2 + a random kick."""

    def __init__(self, points=4):
        self.x, self.u = np.ones(points), np.zeros(points)

    def step_forward(self):
        self.x = self.x + self.u


def ring_truth(times, points):
    kicks, states = np.random.default_rng(0).normal(size=(times, points)), [np.zeros(points)]
    for kick in kicks[1:]:
        states.append(states[-1] / 2 + 0.3 * kick)
    return np.array(states)


def ring(points=4, times=500, steps=1, **changes):
    """The best policy is u = -x / 2."""
    arguments = {
        "build": lambda: Ring(points),
        "parameters": [rain.Parameter("u", -1, 1, 0)],
        "observe": "x",
        "target": ring_truth(times, points),
        "episode_steps": 6,
        "local": True,
        "hindcast": rain.Hindcast(steps),
    }
    return rain.Problem(**arguments | changes)


RING = ring()


class Ramp:
    """Two values that rise by `rate` at each step, and a third that counts the steps."""

    def __init__(self):
        self.x, self.count, self.rate = np.array([0.0, 10.0]), 0.0, 1.0

    def step_forward(self):
        self.x, self.count = self.x + self.rate, self.count + 1


def ramp(**changes):
    arguments = {"parameters": [rain.Parameter("rate", 0, 2, 1)], "observe": "x", "target": 0.0}
    return rain.Problem(Ramp, **arguments | {"episode_steps": 4} | changes)


class Slabs:
    """Two temperatures that relax towards u + forcing, from a hot start, at different rates."""

    def __init__(self, forcing=0.0):
        self.Ts, self.u, self.forcing = np.full(2, 20.0), 0.0, forcing

    def step_forward(self):
        self.Ts = self.Ts + (self.forcing + self.u - self.Ts) * [0.2, 0.25]


SLABS = rain.Problem(
    Slabs,
    [rain.Parameter("u", -10, 10, 0)],
    "Ts",
    [2, 4],
    40,
    "K",
    scenarios={"warmer": {"forcing": 2}},
)
