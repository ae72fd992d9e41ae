r"""IceAlbedo-v0: a seasonal energy balance model that lacks the sea ice of its truth.

The surface temperature :math:`T`, in degC, at each of 90 latitudes :math:`\phi` follows

.. math::

    C \frac{\partial T}{\partial t} = [1 - a_0 - a_2 P_2(\sin\phi) - u] S(\phi, t)
        - (A + B T) + F + D \nabla^2 T

where :math:`C` is the heat capacity of 10 m of water (J/m2/K), :math:`S` is the daily-mean
insolation (W/m2), :math:`F` is a uniform forcing (W/m2), and :math:`P_2(x) = (3 x^2 - 1) / 2`. The
constants are :math:`a_0 = 0.3`, :math:`a_2 = 0.078`, :math:`A = 210` W/m2, :math:`B = 2` W/m2/K and
:math:`D = 0.555` W/m2/K. A step covers a ninetieth of a year.

The agent sets the extra albedo :math:`u` at each latitude, from the temperature there. The truth is
climlab's `EBM_seasonal`, whose albedo is 0.62 wherever :math:`T` is below -10 degC.
"""

from functools import cache
from typing import Any

import numpy as np

from rain.problems.problem import Problem
from rain.problems.problem_model import ProblemModel
from rain.problems.starts import Hindcast
from rain.simulators.variables import Parameter
from rain.support.arrays import Array
from rain.support.stored_arrays import cached_array

LATITUDES = np.arange(-89.0, 90, 2)  # degrees
YEAR = 90  # steps
A = 210.0  # W/m2, the outgoing longwave radiation at 0 degC
B = 2.0  # W/m2/K
ICE_ALBEDO = 0.62
FREEZING = -10.0  # degC
BOUNDS = (-0.1, 0.5)  # of the extra albedo
FREE_YEARS = 25  # the length of the free run that evaluates a policy
_TRUTH_YEARS = 40  # the last of which is the reference
#: The albedo without ice, at each latitude.
OPEN_ALBEDO = 0.3 + 0.078 * (3 * np.sin(np.deg2rad(LATITUDES)) ** 2 - 1) / 2


def climlab_model(**changes: float) -> Any:
    """Return the truth, which is climlab's model with ice. `changes` replace its parameters."""
    from rain.models.quiet_climlab import climlab

    settings = {
        "a0": 0.3,
        "a2": 0.078,
        "ai": ICE_ALBEDO,
        "Tf": FREEZING,
        "A": A,
        "B": B,
        "D": 0.555,
    }
    return climlab.EBM_seasonal(num_lat=len(LATITUDES), water_depth=10, **settings | changes)


def _run_truth() -> Array:
    """Run the truth to equilibrium, and return the temperatures of its last year."""
    model = climlab_model()
    states = []
    for _ in range(_TRUTH_YEARS * YEAR):
        model.step_forward()
        states.append(np.array(model.Ts).ravel())
    return np.roll(states[-YEAR:], 1, 0)  # the year's end is also its start


def _operators_from_climlab() -> Array:
    """Step climlab to find the arrays that `operators` returns, stacked as one for the cache."""
    model = climlab_model()
    size = len(LATITUDES)
    insolation = np.empty((YEAR, size))
    for row in insolation:
        model.step_forward()
        row[:] = np.ravel(model.subprocess["insolation"].insolation)
    # Diffusion is linear, so a step from each unit vector gives one row of its matrix.
    diffusion = model.subprocess["diffusion"]
    diffusion_matrix = np.eye(size)
    for row in diffusion_matrix:
        model.Ts[:, 0] = row
        row += np.ravel(diffusion.compute()["Ts"]) * model.timestep
    kelvin_per_flux = np.ravel(model.timestep / model.Ts.domain.heat_capacity) * np.ones(size)
    return np.vstack([insolation, diffusion_matrix, kelvin_per_flux])


@cache
def operators() -> tuple[Array, Array, Array]:
    """Return the parts of a step that never change.

    Returns:
        The insolation in W/m2, of shape (step, latitude); the matrix that takes one step of
        diffusion; and dt / C, which is the warming in K that 1 W/m2 gives in one step.
    """
    stacked = cached_array(_operators_from_climlab)
    return stacked[:YEAR], stacked[YEAR:-1], stacked[-1]


def advance(celsius: Array, extra_albedo: Array, step: int, forcing: float = 0.0) -> Array:
    """Return the temperatures one step later, as climlab would, but twenty times as fast.

    Args:
        celsius: The temperatures, of shape (..., latitude).
        extra_albedo: What is added to the ice-free albedo at each of those points.
        step: The steps since 1 January of any year, which set the season.
        forcing: A uniform heating, in W/m2.
    """
    insolation, diffusion_matrix, kelvin_per_flux = operators()
    absorbed = (1 - OPEN_ALBEDO - extra_albedo) * insolation[step % YEAR]  # W/m2
    net_flux = absorbed - A - B * celsius + forcing  # W/m2
    return (celsius + kelvin_per_flux * net_flux) @ diffusion_matrix


def true_extra_albedo(celsius: Array) -> Array:
    """Return the albedo that the truth's ice adds. Policies are judged by it, not trained on it."""
    return np.where(celsius < FREEZING, ICE_ALBEDO - OPEN_ALBEDO, 0.0)


class WithoutIce:
    """The model that lacks ice. Episodes start from the truth, so its initial zeros are unused."""

    def __init__(self, forcing: float = 0.0) -> None:
        self.forcing = forcing
        self.step = 0
        self.Ts = np.zeros(len(LATITUDES))
        self.extra_albedo = np.zeros(len(LATITUDES))

    def start_at(self, step: int) -> None:
        """Set the season to that of the step at which a hindcast starts."""
        self.step = step

    def step_forward(self) -> None:
        """Advance by a ninetieth of a year."""
        self.Ts = advance(self.Ts, self.extra_albedo, self.step, self.forcing)
        self.step += 1


@cache
def reference_year() -> Array:
    """Return the truth's (step, latitude) temperatures, in degC."""
    return cached_array(_run_truth)


def absolute_error(celsius: Array, target: Array, action: Array) -> Array:
    """Return the reward, which is minus the absolute error in K.

    A squared error would hardly register the small bias in each step that shifts the whole climate.
    """
    return -abs(celsius - target)


@cache
def problem() -> Problem:
    """Return the problem: a local policy, trained on one-step hindcasts of the truth's year."""
    return Problem(
        build=WithoutIce,
        parameters=[Parameter("extra_albedo", *BOUNDS, default=0)],
        observe="Ts",
        target=reference_year(),
        grid={"lat": LATITUDES},
        episode_steps=FREE_YEARS * YEAR,
        units="degC",
        weights="area",
        reward=absolute_error,
        local=True,
        hindcast=Hindcast(steps=1, cyclic=True),
    )


def make(copies: int, *, forcing: float = 0.0) -> ProblemModel:
    """Return copies of the model, heated everywhere by `forcing` W/m2."""
    model = ProblemModel(copies, problem(), {"forcing": forcing})
    return model.with_scenario("4 W/m2 more", forcing=forcing + 4)
