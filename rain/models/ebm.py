"""EnergyBalanceModel-v0 (Nath et al., arXiv 2508.14315), written as a user's model would be."""

from typing import Any

import numpy as np

from rain.models.column import DATA
from rain.models.problem import Parameter, Problem
from rain.models.problem_model import ProblemModel
from rain.models.quiet_climlab import add_forcing, climlab


def build(forcing: float = 0.0) -> Any:
    """Return an annual-mean energy balance model on 96 latitudes, at a uniform 50 degrees C."""
    model = climlab.EBM_annual(num_lat=96)
    model.Ts[:] = 50.0
    # The shortwave scheme keeps the annual mean, which climlab would work out again at every step.
    model.remove_subprocess("insolation", verbose=False)
    add_forcing(model, forcing)
    return model


target = np.loadtxt(DATA / "zonal_temperature.csv", delimiter=",", skiprows=1, usecols=1)
target[:15] = target[-15:] = np.nan  # the polar caps are not scored

problem = Problem(
    build=build,
    parameters=[
        Parameter("diffusion.D", low=0.55, high=0.65, default=0.6, units="W/m2/K"),
        Parameter("LW.A", low=140, high=420, default=210, units="W/m2"),
        Parameter("LW.B", low=1.95, high=2.05, default=2, units="W/m2/K"),
        Parameter("albedo.a0", low=0.3, high=0.4, default=0.354),
        Parameter("albedo.a2", low=0.2, high=0.3, default=0.25),
    ],
    observe="Ts",
    target=target,
    episode_steps=200,
    units="degC",
)


def make(copies: int, *, forcing: float = 0.0) -> ProblemModel:
    """Return copies of the model, heated everywhere by `forcing` W/m2."""
    model = ProblemModel(copies, problem, {"forcing": forcing})
    return model.with_scenario("4 W/m2 more", forcing=forcing + 4)
