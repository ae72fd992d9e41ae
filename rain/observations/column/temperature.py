"""Find the air temperature in a NetCDF file, and work out what each of its dimensions is."""

from collections.abc import Hashable
from dataclasses import dataclass

import xarray as xr

from rain.observations.column.months import Months, months_of
from rain.observations.column.region import Region, find_region
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.variables import attribute, temperature_rank
from rain.observations.grids.vertical import Vertical, find_vertical
from rain.observations.profile import NoTemperatureError, listed
from rain.observations.units import temperature_unit, words
from rain.support.errors import RainError, unknown_name_error

# These are words in the names of dimensions. Those that are not space need no weighting by area.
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
    weights: xr.Variable  # of each point
    region: Region
    averaged: list[Hashable]  # dimensions that are neither level, time nor place
    cautions: list[str]


def _preference(dataset: xr.Dataset, name: Hashable, vertical: Vertical) -> tuple[int, ...]:
    """Return a key that sorts the likeliest air temperature last. Earlier items matter more."""
    has_levels = dataset.sizes.get(vertical.dimension, 1) > 1
    # GFS also has layers measured from the ground; RFMIP has layers between its levels.
    is_layer = words(f"{name} {vertical.dimension}") & {"layer", "difference"}
    has_fixed_levels = vertical.fixed_hpa is not None
    return has_levels, temperature_rank(dataset[name]), not is_layer, has_fixed_levels


def _best_on_levels(dataset: xr.Dataset, names: list[Hashable]) -> tuple[Hashable, Vertical]:
    """Return the likeliest of the named variables that have pressures, and those pressures."""
    verticals = {}
    errors = []
    for name in names:
        try:
            if vertical := find_vertical(dataset, dataset[name]):
                verticals[name] = vertical
        except RainError as error:
            errors.append(error)
    if not verticals:
        if errors:
            raise errors[0]
        raise NoTemperatureError(
            "it holds no air temperature on pressure levels. If one of these is, name it "
            f"with 'observation_variable': {listed(list(dataset.data_vars), 30)}."
        )
    preferences = {name: _preference(dataset, name, verticals[name]) for name in verticals}
    highest = max(preferences.values())
    best = [name for name in verticals if preferences[name] == highest]
    if len(best) > 1:
        raise RainError(
            f"{listed(best)} could each be the temperature. Name one with 'observation_variable'."
        )
    return best[0], verticals[best[0]]


def _candidates(dataset: xr.Dataset, variable: str | None) -> list[Hashable]:
    """Return the variable that the user named, or else all that look like an air temperature."""
    if variable is None:
        return [name for name in dataset.data_vars if temperature_rank(dataset[name])]
    numeric = [str(name) for name, v in dataset.data_vars.items() if v.dtype.kind in "iuf"]
    if variable not in numeric:
        raise NoTemperatureError(
            str(unknown_name_error("'observation_variable'", variable, numeric))
        )
    return [variable]


def _unit(field: xr.DataArray) -> str | None:
    """Return a field's unit of temperature, or None if it names none. Raise for any other unit."""
    units = attribute(field, "units")
    unit = temperature_unit(units)
    unit_words = words(units) - {"deg", "degree", "degrees", "unknown", "none"}
    is_rate_or_flux = unit_words & {"s", "m", "day", "pa"}  # as in "K/day" or "K m s-1"
    if unit_words and (unit is None or is_rate_or_flux):
        raise RainError(
            f"'{field.name}' is in {units!r}, which is not a temperature. Correct its units, or "
            "name another variable with 'observation_variable'."
        )
    return unit


def find_temperature(
    dataset: xr.Dataset, band: tuple[float, float] | None, variable: str | None
) -> Temperature:
    """Return the air temperature of a file, without reading it."""
    cautions = []
    if dataset.sizes.get("expt", 1) > 1:  # RFMIP's other experiments are warmer or colder worlds
        cautions.append("The observations hold several experiments ('expt'). The first is used.")
        dataset = dataset.isel(expt=0)
    name, vertical = _best_on_levels(dataset, _candidates(dataset, variable))
    source = LabelledField(dataset, str(name))
    source.require_readable()
    cautions += source.cautions
    field = source.array
    times = months_of(source.times, vertical.dimension)
    weights, region = find_region(source, vertical.dimension, times.dimension, band)
    known = {vertical.dimension, times.dimension, *weights.dims}
    averaged = [dim for dim, size in field.sizes.items() if dim not in known and size > 1]
    for dimension in averaged:
        if region.rows is None and not words(str(dimension)) & _NOT_SPACE:
            raise RainError(
                f"it has no latitude coordinate or cell areas to weight '{dimension}' by. Add one."
            )
        if not words(str(dimension)) & (_ENSEMBLES | {"lon", "longitude"}):
            cautions.append(
                f"The observations are averaged over '{dimension}', with equal weights."
            )
    if region.is_scattered:
        cautions.append(
            "The observations are at scattered points with no cell areas, so the weights are "
            "estimated from the spacing. Add a 'cell_area' variable to set them."
        )
    if times.caution:
        cautions.append(times.caution)
    return Temperature(source, _unit(field), vertical, times, weights, region, averaged, cautions)
