"""Four rings of noisy points, whose parameters act late, far away, or on the weather.

Each can be fitted exactly, with a spread of 1 and a lag-1 correlation of 0.8.
"""

import numpy as np

import rain

POINTS = 64
ANGLE = 2 * np.pi * np.arange(POINTS) / POINTS
WAVE = np.sin(ANGLE)
MEMORY = 0.8  # the share of the state that is left after a step
FEEDBACK_STEPS = 60  # in which the slow feedback answers


class Ring:
    """Points that each relax towards a source, which a subclass gives."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.sine = np.sin(ANGLE)
        self.cosine = np.cos(ANGLE)
        self.x = np.zeros(POINTS)
        self.a = np.zeros(POINTS)
        self.b = np.zeros(POINTS)
        self.feedback = 0.0

    def source(self, weather: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def step_forward(self) -> None:
        weather = np.sqrt(1 - MEMORY**2) * self.random.normal(size=POINTS)
        self.feedback += (self.a.mean() - self.feedback) / FEEDBACK_STEPS
        self.x = MEMORY * self.x + self.source(weather)


class Reversed(Ring):
    """A slow, global feedback takes back twice the mean of the parameter."""

    def source(self, weather: np.ndarray) -> np.ndarray:
        return weather + self.a - 2 * self.feedback


class Cancelled(Ring):
    """The feedback cancels the mean of a, so only the weaker b can move the global mean."""

    def source(self, weather: np.ndarray) -> np.ndarray:
        return weather + self.a - self.feedback + 0.3 * self.b


class Downstream(Ring):
    """The parameter drains its own point a little, and feeds the eighth point on."""

    def source(self, weather: np.ndarray) -> np.ndarray:
        return weather - 0.3 * self.a + np.roll(self.a, 8)


class Gain(Ring):
    """b scales the source with its weather, and the weaker a only adds to it."""

    def source(self, weather: np.ndarray) -> np.ndarray:
        return np.exp(self.b) * (0.6 + weather) + 0.4 * self.a


def posed(ring: type[Ring], names: str, mean: np.ndarray) -> rain.Problem:
    return rain.Problem(
        build=ring,
        parameters=[rain.Parameter(name, -2, 2, 0) for name in names],
        observe=["x", "sine", "cosine"],
        score="x",
        target=rain.Observations(mean, climatology=True),
        episode_steps=360,
        local=True,
        continuing=True,
    )


reversed_ring = posed(Reversed, "a", 1 + WAVE)
cancelled_ring = posed(Cancelled, "ab", 1 + WAVE)
downstream_ring = posed(Downstream, "a", 1 + WAVE / 2)
gain_ring = posed(Gain, "ab", 1 + WAVE / 2)
