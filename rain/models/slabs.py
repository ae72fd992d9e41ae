"""NoisySlabs-v0: independent points whose weather is right, and whose mean is wrong.

x[t+1] = 0.8 x[t] + 0.6 noise + heating + forcing

The observed time mean is 2 tanh(2 s), where s runs from -1 to 1 along the points. The right policy
is heating = 0.4 tanh(2 s), which leaves the spread at 1 and the lag-1 correlation at 0.8.
"""

from functools import cache

import numpy as np

from rain.coordinates.clock import Clock
from rain.observations.matching.observations import Observations
from rain.problems.problem import Problem
from rain.problems.problem_model import ProblemModel
from rain.simulators.variables import Parameter

POINTS = 64
PERSISTENCE = 0.8
NOISE = 0.6
POSITIONS = np.linspace(-1, 1, POINTS)
#: Two blocks of six points, one on each flank.
HELD_OUT = np.isin(np.arange(POINTS), [*range(12, 18), *range(38, 44)])


class Slabs:
    """The model. It starts from its own climate."""

    def __init__(self, seed: int, forcing: float = 0.0) -> None:
        self.random = np.random.default_rng(seed)
        self.forcing = forcing
        self.s = POSITIONS.copy()
        self.x = self.random.normal(size=POINTS)
        self.heating = np.zeros(POINTS)

    def step_forward(self) -> None:
        """Advance by a day."""
        weather = NOISE * self.random.normal(size=POINTS)
        self.x = PERSISTENCE * self.x + weather + self.heating + self.forcing


@cache
def problem() -> Problem:
    """Return the problem."""
    return Problem(
        build=Slabs,
        parameters=[Parameter("heating", -2, 2, 0)],
        observe=["x", "s"],
        score="x",
        target=Observations(2 * np.tanh(2 * POSITIONS), climatology=True),
        episode_steps=360,
        clock=Clock("2001-01-01", "1D", "360_day"),
        local=True,
        continuing=True,
        hold_out=HELD_OUT,
    )


def make(copies: int, *, forcing: float = 0.0) -> ProblemModel:
    """Return copies of the model."""
    model = ProblemModel(copies, problem(), {"forcing": forcing})
    return model.with_scenario(f"forcing = {forcing + 0.2:g}", forcing=forcing + 0.2)
