r"""EnergyBalanceModel-v0: an annual-mean energy balance model (Nath et al., arXiv 2508.14315).

The surface temperature :math:`T`, in degC, at each of 96 latitudes :math:`\phi` follows

.. math::

    C \frac{\partial T}{\partial t} = [1 - a_0 - a_2 P_2(\sin\phi)] S(\phi) - (A + B T) + F
        + \frac{D}{\cos\phi} \frac{\partial}{\partial\phi}
          \left(\cos\phi \frac{\partial T}{\partial\phi}\right)

where :math:`C` is the heat capacity of 10 m of water (J/m2/K), :math:`S` is the annual-mean
insolation (W/m2), :math:`F` is a uniform forcing (W/m2), and :math:`P_2(x) = (3 x^2 - 1) / 2`.

The agent sets the diffusivity :math:`D` (W/m2/K), the longwave coefficients :math:`A` (W/m2) and
:math:`B` (W/m2/K), and the albedo coefficients :math:`a_0` and :math:`a_2`. The target is NCEP's
zonal-mean skin temperature, away from the poles.

A step covers a ninetieth of a year: explicit radiation, then implicit diffusion. It matches a step
of climlab's `EBM_annual`, and is about forty times as fast. The model is posed as a `Problem`, as a
user's own model would be.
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

_ROWS = 96
_POLAR_ROWS = 15  # at each pole, which are not scored
_START_DEGC = 50.0
_EDGES = np.linspace(-90, 90, _ROWS + 1)  # degrees
LATITUDES = (_EDGES[:-1] + _EDGES[1:]) / 2
_P2 = (3 * np.sin(np.deg2rad(LATITUDES)) ** 2 - 1) / 2
# The Laplacian's weights on a cell's southern and northern neighbours. Nothing crosses a pole.
_FACES = np.pad(np.cos(np.deg2rad(_EDGES[1:-1])), 1) / np.deg2rad(180 / _ROWS) ** 2
_SOUTH = _FACES[:-1] / np.cos(np.deg2rad(LATITUDES))
_NORTH = _FACES[1:] / np.cos(np.deg2rad(LATITUDES))


def _from_climlab() -> Array:
    """Return the insolation at each latitude, followed by dt / C, as one array for the cache."""
    from rain.models.quiet_climlab import climlab

    model = climlab.EBM_annual(num_lat=len(LATITUDES))
    kelvin_per_flux = np.ravel(model.timestep / model.Ts.domain.heat_capacity)[0]
    return np.append(model.subprocess["insolation"].insolation, kelvin_per_flux)


@cache
def _operators() -> tuple[Array, float, Array]:
    """Return the parts of a step that never change.

    Returns:
        The insolation at each latitude, in W/m2; dt / C, which is the warming in K that 1 W/m2
        gives in one step; and the lower, main and upper diagonals of -dt / C times the Laplacian.
    """
    stored = cached_array(_from_climlab)
    insolation = stored[:-1]
    kelvin_per_flux = stored[-1]
    diagonals = kelvin_per_flux * np.array([-_SOUTH, _SOUTH + _NORTH, -_NORTH])
    return insolation, kelvin_per_flux, diagonals


class Planet:
    """The energy balance model, with its state and parameters named as climlab names them.

    It starts at a uniform 50 degC, and is heated everywhere by `forcing` W/m2.
    """

    def __init__(self, forcing: float = 0.0) -> None:
        self.Ts = np.full(len(LATITUDES), _START_DEGC)
        self.forcing = forcing
        self.subprocess = {
            "diffusion": SimpleNamespace(D=0.6),
            "LW": SimpleNamespace(A=210.0, B=2.0),
            "albedo": SimpleNamespace(a0=0.354, a2=0.25),
        }

    def step_forward(self) -> None:
        """Advance by a ninetieth of a year."""
        insolation, kelvin_per_flux, diagonals = _operators()
        diffusion, longwave, albedo = self.subprocess.values()
        absorbed = (1 - albedo.a0 - albedo.a2 * _P2) * insolation  # W/m2
        net_flux = absorbed + (self.forcing - longwave.A) - longwave.B * self.Ts  # W/m2
        after_radiation = self.Ts + kelvin_per_flux * net_flux
        # Implicit diffusion is a tridiagonal system: (1 - D dt / C Laplacian) T = after_radiation.
        lower, main, upper = diffusion.D * diagonals
        _, _, _, self.Ts, _ = dgtsv(lower[1:], 1 + main, upper[:-1], after_radiation)


target = np.loadtxt(DATA / "zonal_temperature.csv", delimiter=",", skiprows=1, usecols=1)
target[:_POLAR_ROWS] = np.nan
target[-_POLAR_ROWS:] = np.nan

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
