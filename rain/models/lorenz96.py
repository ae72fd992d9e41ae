"""Lorenz96-v0: the slow variables alone, with a policy in place of the fast ones.

dX[k]/dt = -X[k-1] (X[k-2] - X[k+1]) - X[k] + F - U[k]
"""

from functools import cache, partial

import numpy as np

from rain.models.lorenz96_truth import K, truth
from rain.problems.problem import Problem
from rain.problems.problem_model import ProblemModel
from rain.problems.starts import Hindcast
from rain.simulators.variables import Parameter, Quantity
from rain.support.arrays import Array
from rain.support.errors import RainError

FORCING = 20.0
STEP = 0.01  # time units
RECORD = 250  # time units; the last fifth is held out, which leaves 200 for training
LARGEST_ACTION = 25.0
NEIGHBOURS = (np.arange(K)[:, None] + np.arange(-2, 3)) % K  # k - 2 to k + 2, for each k
_SECOND_BEFORE, _BEFORE, _, _AFTER, _ = NEIGHBOURS.T.copy()


def advance(x: Array, u: Array, forcing: float) -> Array:
    """Take one Runge-Kutta step of (..., k) values, with U held."""

    def rate(x: Array) -> Array:
        return x.take(_BEFORE, -1) * (x.take(_AFTER, -1) - x.take(_SECOND_BEFORE, -1)) - x + push

    push = forcing - u
    k1 = rate(x)
    k2 = rate(x + STEP / 2 * k1)
    k3 = rate(x + STEP / 2 * k2)
    return x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + STEP * k3))


class Truncated:
    """The model. Its state always comes from the truth, so it needs no initial one."""

    def __init__(self, forcing: float = FORCING) -> None:
        self.forcing, self.X, self.U = forcing, np.zeros(K), np.zeros(K)

    def step_forward(self) -> None:
        """Advance by 0.01."""
        self.X = advance(self.X, self.U, self.forcing)


def _neighbour(offset: int) -> Quantity:
    around = NEIGHBOURS[:, 2 + offset].copy()
    return Quantity(partial(_take, around), name=f"X[k{offset:+d}]".replace("+0", ""))


def _take(indices: Array, model: Truncated) -> Array:
    return model.X.take(indices)


@cache
def problem(forcing: float = FORCING) -> Problem:
    """Return the problem whose truth has this forcing."""
    record = truth(forcing, RECORD, seed=0)[0]
    if not np.isfinite(record).all():
        raise RainError(f"The two-scale system blows up at a forcing of {forcing:g}. Lower it.")
    return Problem(
        build=Truncated,
        parameters=[Parameter("U", -LARGEST_ACTION, LARGEST_ACTION, 0)],
        observe=[_neighbour(offset) for offset in range(-2, 3)],
        score="X",
        target=record,
        episode_steps=50,
        local=True,
        hindcast=Hindcast(steps=1),
    )


def make(copies: int, *, forcing: float = FORCING) -> ProblemModel:
    """Return copies of the model."""
    model = ProblemModel(copies, problem(forcing), {"forcing": forcing})
    return model.with_scenario(f"F = {forcing + 8:g}", forcing=forcing + 8)
