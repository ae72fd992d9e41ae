r"""NoisySlabs-v0: independent points whose weather is right, and whose mean is wrong.

Each of 64 points has a position :math:`s` between -1 and 1, and a dimensionless state :math:`x`
that takes one step a day:

.. math::

    x_{t+1} = 0.8 x_t + 0.6 \epsilon_t + u_t + F

where :math:`\epsilon` is unit Gaussian noise, :math:`u` is the heating that the agent sets, and
:math:`F` is a uniform forcing.

The observed time mean is :math:`2 \tanh(2 s)`. The right policy is :math:`u = 0.4 \tanh(2 s)`,
which leaves the standard deviation at 1 and the lag-1 correlation at 0.8.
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
    """The points, which start from a random draw of their own unheated climate."""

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
    """Return the problem: a local policy, trained in one long run to match a time mean."""
    return Problem(
        build=Slabs,
        parameters=[Parameter("heating", low=-2, high=2, default=0)],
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
    """Return copies of the model, with `forcing` added to every point in every step."""
    model = ProblemModel(copies, problem(), {"forcing": forcing})
    return model.with_scenario(f"forcing = {forcing + 0.2:g}", forcing=forcing + 0.2)
