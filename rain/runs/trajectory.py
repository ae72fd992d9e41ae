"""Write played episodes as CSV and NetCDF, with units."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from rain.models.model import Description
from rain.models.rollout import Episodes
from rain.support.files import replacing, write_csv

FORMAT = 1


def as_dataset(played: Sequence[Episodes], seeds: Sequence[int], about: Description) -> xr.Dataset:
    """Lay out episodes by (seed, episode, step). Step 0 holds the initial state and no action."""
    variables = [*about.observations, *about.actions]
    names = [variable.name for variable in variables] + ["reward"]
    units = [variable.units for variable in variables] + [about.reward_units]
    steps = 1 + max(len(each.actions) for each in played)
    values = np.full((len(seeds), len(played), steps, len(names)), np.nan)
    seen = len(about.observations)
    for number, each in enumerate(played):
        for copy, length in enumerate(each.lengths):
            episode = values[copy, number, : length + 1]
            episode[:, :seen] = each.observations[: length + 1, copy]
            episode[1:, seen:-1] = each.actions[:length, copy]
            episode[1:, -1] = each.rewards[:length, copy]
    dims = ("seed", "episode", "step")
    return xr.Dataset(
        {
            name: (dims, values[..., index], {"units": unit})
            for index, (name, unit) in enumerate(zip(names, units, strict=True))
        },
        {"seed": list(seeds), "episode": np.arange(len(played)) + 1, "step": np.arange(steps)},
        {
            "format": FORMAT,
            "comment": "Each step holds an action, then the state and reward after it.",
        },
    )


def write_trajectory(dataset: xr.Dataset, folder: Path) -> None:
    """Write trajectory.nc and trajectory.csv."""
    with replacing(folder / "trajectory.nc") as scratch:
        scratch.write_bytes(dataset.to_netcdf(engine="netcdf4"))
    labels = {name: f"{name} [{variable.units}]" for name, variable in dataset.data_vars.items()}
    table = dataset.to_dataframe().dropna(how="all").rename(columns=labels).reset_index()
    write_csv(folder / "trajectory.csv", list(table.columns), table.to_dict("records"))
