"""Steer an energy balance model towards a warmer climate with a weaker gradient."""

import climlab
import numpy as np

import rain


def build(forcing=0.0):
    model = climlab.EBM(num_lat=18, T0=25.0, water_depth=4)
    model.subprocess["insolation"].S0 += forcing * 4 / 0.7  # W/m2 absorbed, as a brighter sun
    return model


sine = np.sin(np.deg2rad(build().lat))

problem = rain.Problem(
    build=build,
    parameters=[
        rain.Parameter("LW.A", low=170, high=250, default=210, units="W/m2"),
        rain.Parameter("diffusion.D", low=0.3, high=1.2, default=0.555, units="W/m2/K"),
    ],
    observe="Ts",
    target=28 - 30 * sine**2,
    episode_steps=60,
    units="degC",
    scenarios={"a brighter sun": {"forcing": 4}},
)
