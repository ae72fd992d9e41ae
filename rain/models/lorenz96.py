r"""Lorenz96-v0: the slow variables of Lorenz (1996), with a policy in place of the fast ones.

Eight variables :math:`X_k` lie on a ring, and follow

.. math::

    \frac{dX_k}{dt} = -X_{k-1} (X_{k-2} - X_{k+1}) - X_k + F - U_k

where the forcing :math:`F` is 20 by default. Everything is dimensionless. A step is one of
fourth-order Runge-Kutta, and covers 0.01 time units.

The agent sets :math:`U_k` from :math:`X_{k-2}` to :math:`X_{k+2}`. It stands for the effect of the
fast variables, which only the truth in `lorenz96_truth` has.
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
    """Return X after one Runge-Kutta step with U held fixed. Both have the shape (..., K)."""
    net_forcing = forcing - u

    def tendency(x: Array) -> Array:
        advection = x.take(_BEFORE, -1) * (x.take(_AFTER, -1) - x.take(_SECOND_BEFORE, -1))
        return advection - x + net_forcing

    k1 = tendency(x)
    k2 = tendency(x + STEP / 2 * k1)
    k3 = tendency(x + STEP / 2 * k2)
    k4 = tendency(x + STEP * k3)
    return x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


class Truncated:
    """The slow variables alone. Episodes start from the truth, so the initial zeros are unused."""

    def __init__(self, forcing: float = FORCING) -> None:
        self.forcing = forcing
        self.X = np.zeros(K)
        self.U = np.zeros(K)

    def step_forward(self) -> None:
        """Advance by 0.01 time units."""
        self.X = advance(self.X, self.U, self.forcing)


def _neighbour(offset: int) -> Quantity:
    """Return the policy's input that holds X[k + offset] at each point k."""
    indices = NEIGHBOURS[:, 2 + offset].copy()
    name = f"X[k{offset:+d}]" if offset else "X[k]"
    return Quantity(partial(_take, indices), name=name)


def _take(indices: Array, model: Truncated) -> Array:
    return model.X.take(indices)


@cache
def problem(forcing: float = FORCING) -> Problem:
    """Return the problem: a local policy, trained on hindcasts of a truth with this forcing."""
    record, _ = truth(forcing, RECORD, seed=0)
    if not np.isfinite(record).all():
        raise RainError(f"The two-scale system blows up at a forcing of {forcing:g}. Lower it.")
    return Problem(
        build=Truncated,
        parameters=[Parameter("U", low=-LARGEST_ACTION, high=LARGEST_ACTION, default=0)],
        observe=[_neighbour(offset) for offset in range(-2, 3)],
        score="X",
        target=record,
        episode_steps=50,
        local=True,
        hindcast=Hindcast(steps=1),
    )


def make(copies: int, *, forcing: float = FORCING) -> ProblemModel:
    """Return copies of the model, where `forcing` is the F of both the model and its truth."""
    model = ProblemModel(copies, problem(forcing), {"forcing": forcing})
    return model.with_scenario(f"F = {forcing + 8:g}", forcing=forcing + 8)
