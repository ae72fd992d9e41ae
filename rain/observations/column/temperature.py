"""Choose the temperature in a file, and what to do with each of its dimensions."""

from collections.abc import Hashable
from dataclasses import dataclass

import xarray as xr

from rain.observations.column.months import Months, months_of
from rain.observations.grids.areas import Grid, find_grid
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.variables import attribute, temperature_rank
from rain.observations.grids.vertical import Vertical, find_vertical
from rain.observations.profile import NoTemperatureError, listed
from rain.observations.units import temperature_unit, words
from rain.support.errors import RainError, unknown

_ENSEMBLES = {"number", "member", "realization", "ens", "ensemble", "expver"}
_NOT_SPACE = _ENSEMBLES | {
    "site",
    "station",
    "profile",
    "sounding",
    "step",
    "year",
    "hour",
    "season",
}


@dataclass(frozen=True)
class Temperature:
    """A temperature that is still on disk, and where and when its values are."""

    source: LabelledField
    unit: str | None
    vertical: Vertical
    times: Months
    grid: Grid
    averaged: list[Hashable]  # dimensions that are neither level, time nor place
    cautions: list[str]


def _on_levels(dataset: xr.Dataset, names: list[Hashable]) -> tuple[Hashable, Vertical]:
    found, faults = {}, []
    for name in names:
        try:
            if vertical := find_vertical(dataset, dataset[name]):
                found[name] = vertical
        except RainError as error:
            faults.append(error)
    if not found:
        raise (
            faults[0]
            if faults
            else NoTemperatureError(
                "it holds no air temperature on pressure levels. If one of these is, name it "
                f"with 'observation_variable': {listed(list(dataset.data_vars), 30)}."
            )
        )

    def merit(name: Hashable) -> tuple[bool, int, bool, bool]:
        has_levels = dataset.sizes.get(found[name].dimension, 1) > 1
        # GFS also has layers measured from the ground; RFMIP has layers between its levels.
        is_layer = words(f"{name} {found[name].dimension}") & {"layer", "difference"}
        return (
            has_levels,
            temperature_rank(dataset[name]),
            not is_layer,
            found[name].fixed_hpa is not None,
        )

    best = [name for name in found if merit(name) == max(map(merit, found))]
    if len(best) > 1:
        raise RainError(
            f"{listed(best)} could each be the temperature. Name one with 'observation_variable'."
        )
    return best[0], found[best[0]]


def _candidates(dataset: xr.Dataset, variable: str | None) -> list[Hashable]:
    if variable is None:
        return [name for name in dataset.data_vars if temperature_rank(dataset[name])]
    numeric = [str(name) for name, v in dataset.data_vars.items() if v.dtype.kind in "iuf"]
    if variable not in numeric:
        raise NoTemperatureError(str(unknown("'observation_variable'", variable, numeric)))
    return [variable]


def _unit(field: xr.DataArray) -> str | None:
    units = attribute(field, "units")
    other = words(units) - {"deg", "degree", "degrees", "unknown", "none"}
    if other and (temperature_unit(units) is None or other & {"s", "m", "day", "pa"}):
        raise RainError(
            f"'{field.name}' is in {units!r}, which is not a temperature. Correct its units, or "
            "name another variable with 'observation_variable'."
        )
    return temperature_unit(units)


def find_temperature(
    dataset: xr.Dataset, band: tuple[float, float] | None, variable: str | None
) -> Temperature:
    """Return the air temperature of a file, without reading it."""
    cautions = []
    if dataset.sizes.get("expt", 1) > 1:  # RFMIP's other experiments are warmer or colder worlds
        cautions.append("The observations hold several experiments ('expt'). The first is used.")
        dataset = dataset.isel(expt=0)
    name, vertical = _on_levels(dataset, _candidates(dataset, variable))
    source = LabelledField(dataset, str(name))
    source.require_readable()
    cautions += source.cautions
    field = source.array
    times = months_of(source.times, vertical.dimension)
    grid = find_grid(dataset, field, vertical.dimension, times.dimension, band)
    placed = {vertical.dimension, times.dimension, *grid.weights.dims}
    averaged = [d for d, size in field.sizes.items() if d not in placed and size > 1]
    for dimension in averaged:
        if grid.rows is None and not words(str(dimension)) & _NOT_SPACE:
            raise RainError(
                f"it has no latitude coordinate or cell areas to weight '{dimension}' by. Add one."
            )
        if not words(str(dimension)) & (_ENSEMBLES | {"lon", "longitude"}):
            cautions.append(
                f"The observations are averaged over '{dimension}', with equal weights."
            )
    if grid.is_estimated:
        cautions.append(
            "The observations are at scattered points with no cell areas, so the weights are "
            "estimated from the spacing. Add a 'cell_area' variable to set them."
        )
    if times.are_unreadable:
        cautions.append("The dates in the observations cannot be read, so all times weigh equally.")
    return Temperature(source, _unit(field), vertical, times, grid, averaged, cautions)
