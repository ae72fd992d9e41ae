"""climlab, imported without its warnings about Fortran extensions that RAIN does not use."""

import warnings
from typing import Any

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Cannot import")
    import climlab
    from climlab.convection import akmaev_adjustment

__all__ = ["add_forcing", "akmaev_adjustment", "climlab"]


def add_forcing(model: Any, watts_per_m2: float) -> None:
    """Heat a model's surface uniformly, whatever its parameters are set to."""
    if watts_per_m2:
        heater = climlab.process.ExternalForcing(state=model.state, timestep=model.timestep)
        heater.forcing_tendencies["Ts"][:] = watts_per_m2 / model.Ts.domain.heat_capacity
        model.add_subprocess("forcing", heater)
