"""IceAlbedo-v0: a seasonal energy balance model that lacks its truth's sea ice.

C dT/dt = (1 - a0 - a2 P2(sin lat) - extra_albedo) S(lat, t) - (A + B T) + D laplacian(T)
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
A, B = 210.0, 2.0  # W/m2, W/m2/K
ICE_ALBEDO, FREEZING = 0.62, -10.0  # 1, degC
BOUNDS = (-0.1, 0.5)
FREE_YEARS = 25
OPEN_ALBEDO = 0.3 + 0.078 * (3 * np.sin(np.deg2rad(LATITUDES)) ** 2 - 1) / 2


def climlab_model(**changes: float) -> Any:
    """Return the truth."""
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


def _fortieth_year() -> Array:
    model, states = climlab_model(), []
    for _ in range(40 * YEAR):
        model.step_forward()
        states.append(np.array(model.Ts).ravel())
    return np.roll(states[-YEAR:], 1, 0)  # the year's end is also its start


def _operators() -> Array:
    """Take from climlab, by stepping it, the insolation and the matrix of a step of diffusion."""
    model, size = climlab_model(), len(LATITUDES)
    insolation, smoothing = np.empty((YEAR, size)), np.eye(size)
    for row in insolation:
        model.step_forward()
        row[:] = np.ravel(model.subprocess["insolation"].insolation)
    diffusion = model.subprocess["diffusion"]
    for row in smoothing:
        model.Ts[:, 0] = row
        row += np.ravel(diffusion.compute()["Ts"]) * model.timestep
    heating = np.ravel(model.timestep / model.Ts.domain.heat_capacity) * np.ones(size)
    return np.vstack([insolation, smoothing, heating])


@cache
def operators() -> tuple[Array, Array, Array]:
    """Return W/m2 of sun by (step, latitude), the diffusion matrix, and K a step for each W/m2."""
    stacked = cached_array(_operators)
    return stacked[:YEAR], stacked[YEAR:-1], stacked[-1]


def advance(celsius: Array, extra_albedo: Array, step: int, forcing: float = 0.0) -> Array:
    """Take climlab's step of (..., latitude) temperatures, in a twentieth of its time."""
    insolation, smoothing, heating = operators()
    absorbed = (1 - OPEN_ALBEDO - extra_albedo) * insolation[step % YEAR]
    return (celsius + heating * (absorbed - A - B * celsius + forcing)) @ smoothing


def true_extra_albedo(celsius: Array) -> Array:
    """Return what the truth adds. It is for judging a policy, never for training one."""
    return np.where(celsius < FREEZING, ICE_ALBEDO - OPEN_ALBEDO, 0.0)


class WithoutIce:
    """The model. Its state always comes from the reference, so it needs no initial one."""

    def __init__(self, forcing: float = 0.0) -> None:
        self.forcing, self.step = forcing, 0
        self.Ts, self.extra_albedo = np.zeros((2, len(LATITUDES)))

    def start_at(self, step: int) -> None:
        """Set the season."""
        self.step = step

    def step_forward(self) -> None:
        """Advance by a ninetieth of a year."""
        self.Ts = advance(self.Ts, self.extra_albedo, self.step, self.forcing)
        self.step += 1


@cache
def reference_year() -> Array:
    """Return the truth's (step, latitude) temperatures, in degC."""
    return cached_array(_fortieth_year)


def absolute_error(celsius: Array, target: Array, action: Array) -> Array:
    """Return the reward. A square would hardly feel the small bias that shifts a whole climate."""
    return -abs(celsius - target)


@cache
def problem() -> Problem:
    """Return the problem."""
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
