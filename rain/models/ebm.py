"""EnergyBalanceModel-v0 (Nath et al., arXiv 2508.14315), written as a user's model would be.

C dT/dt = (1 - a0 - a2 P2(sin lat)) S(lat) - (A + B T) + D laplacian(T)

A step is that of climlab's EBM_annual, in a fortieth of its time: explicit radiation, then
implicit diffusion.
"""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy.linalg.lapack import dgtsv

from rain.models.column import DATA
from rain.problems.problem import Problem
from rain.problems.problem_model import ProblemModel
from rain.simulators.variables import Parameter
from rain.support.arrays import Array
from rain.support.stored_arrays import cached_array

_EDGES = np.linspace(-90, 90, 97)  # degrees
LATITUDES = (_EDGES[:-1] + _EDGES[1:]) / 2
_P2 = (3 * np.sin(np.deg2rad(LATITUDES)) ** 2 - 1) / 2
# The Laplacian's weights on a cell's southern and northern neighbours. Nothing crosses a pole.
_FACES = np.pad(np.cos(np.deg2rad(_EDGES[1:-1])), 1) / np.deg2rad(180 / 96) ** 2
_SOUTH, _NORTH = (faces / np.cos(np.deg2rad(LATITUDES)) for faces in (_FACES[:-1], _FACES[1:]))


def _from_climlab() -> Array:
    from rain.models.quiet_climlab import climlab

    model = climlab.EBM_annual(num_lat=len(LATITUDES))
    heating = np.ravel(model.timestep / model.Ts.domain.heat_capacity)[0]
    return np.append(model.subprocess["insolation"].insolation, heating)


@cache
def _operators() -> tuple[Array, float, Array]:
    """Return W/m2 of sun, K a step for each W/m2, and a step's three diagonals for D = 1."""
    *insolation, heating = cached_array(_from_climlab)
    return np.array(insolation), heating, heating * np.array([-_SOUTH, _SOUTH + _NORTH, -_NORTH])


class Planet:
    """It starts at a uniform 50 degrees C, and is heated everywhere by `forcing` W/m2."""

    def __init__(self, forcing: float = 0.0) -> None:
        self.Ts, self.forcing = np.full(len(LATITUDES), 50.0), forcing
        self.subprocess = {
            "diffusion": SimpleNamespace(D=0.6),
            "LW": SimpleNamespace(A=210.0, B=2.0),
            "albedo": SimpleNamespace(a0=0.354, a2=0.25),
        }

    def step_forward(self) -> None:
        """Advance by a ninetieth of a year."""
        insolation, heating, diagonals = _operators()
        diffusion, longwave, albedo = self.subprocess.values()
        absorbed = (1 - albedo.a0 - albedo.a2 * _P2) * insolation + (self.forcing - longwave.A)
        radiated = self.Ts + heating * (absorbed - longwave.B * self.Ts)
        below, on, above = diffusion.D * diagonals
        self.Ts = dgtsv(below[1:], 1 + on, above[:-1], radiated)[3]


target = np.loadtxt(DATA / "zonal_temperature.csv", delimiter=",", skiprows=1, usecols=1)
target[:15] = target[-15:] = np.nan  # the polar caps are not scored

problem = Problem(
    build=Planet,
    parameters=[
        Parameter("diffusion.D", low=0.55, high=0.65, default=0.6, units="W/m2/K"),
        Parameter("LW.A", low=140, high=420, default=210, units="W/m2"),
        Parameter("LW.B", low=1.95, high=2.05, default=2, units="W/m2/K"),
        Parameter("albedo.a0", low=0.3, high=0.4, default=0.354),
        Parameter("albedo.a2", low=0.2, high=0.3, default=0.25),
    ],
    observe="Ts",
    target=target,
    grid={"lat": LATITUDES},
    episode_steps=200,
    units="degC",
)


def make(copies: int, *, forcing: float = 0.0) -> ProblemModel:
    """Return copies of the model, heated everywhere by `forcing` W/m2."""
    model = ProblemModel(copies, problem, {"forcing": forcing})
    return model.with_scenario("4 W/m2 more", forcing=forcing + 4)
