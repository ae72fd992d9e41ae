"""Recognise variables by their attributes and, failing those, by their usual names."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from rain.observations.tables.headers import OTHER_QUANTITY
from rain.observations.units import hpa_per_unit, pressure_unit, temperature_unit, words
from rain.support.arrays import Array
from rain.support.errors import RainError

#: A block of an array, as a slice along each dimension that is cut.
Slab = Mapping[Hashable, slice]

_AIR_TEMPERATURE_NAMES = (
    "air",
    "t",
    "ta",
    "temp",
    "temperature",
    "air_temperature",
    "tmp",
    "tair",
    "tmpprs",
    "tdry",
)
# These words rule out even a variable that has one of the names above.
_NEVER_AIR = {"potential", "perturbation", "anomaly", "virtual", "sea", "soil"}
# These words rule out a variable that has any other name.
_NOT_AIR = (OTHER_QUANTITY - {"surface"}) | {  # GFS calls a level an "isobaric surface"
    *("soil", "sea", "ocean", "skin", "brightness", "tendency", "perturbation", "anomalies"),
    *("increment", "spread", "variance", "deviation", "stdev", "err", "count", "flag", "qc"),
}
_TRANSECT_POSITIONS = (0, 0.3, 0.5, 0.8)  # as fractions of each of the other dimensions


def attribute(variable: xr.DataArray, name: str) -> str:
    """Return an attribute as text, empty if it is absent."""
    return str(variable.attrs.get(name, "")).strip()


def declared(variable: xr.DataArray, name: str) -> str:
    """Return an attribute that names other variables, which xarray may have moved aside."""
    return attribute(variable, name) or str(variable.encoding.get(name) or "").strip()


def description(variable: xr.DataArray) -> frozenset[str]:
    """Return the words of a variable's name and of the attributes that describe it."""
    keys = ("standard_name", "long_name", "description")
    return words(" ".join([str(variable.name), *(attribute(variable, key) for key in keys)]))


def companions(dataset: xr.Dataset, field: xr.DataArray) -> list[xr.DataArray]:
    """Return the numeric variables that could be a field's coordinates, likeliest first.

    They are those with no dimension that the field lacks. Its own axes come first, and then those
    that its `coordinates` attribute names. Within each group, scalars come last.
    """
    found = [
        dataset[name]
        for name, variable in dataset.variables.items()
        if name != field.name
        and set(variable.dims) <= set(field.dims)
        and variable.dtype.kind in "iuf"
    ]
    named = declared(field, "coordinates").split()
    return sorted(found, key=lambda v: (v.name not in field.dims, v.name not in named, v.ndim == 0))


def complete_values(variable: xr.DataArray) -> Array:
    """Read all the values of a coordinate as floats, and raise if any is missing."""
    values = np.asarray(variable.values, float)
    if not np.isfinite(values).all():
        raise RainError(f"the coordinate '{variable.name}' has missing values. Fill or drop them.")
    return values


def bounds_of(dataset: xr.Dataset, coordinate: xr.DataArray) -> xr.DataArray | None:
    """Return a coordinate's cell bounds, with the corners last, or None if it has no whole set."""
    names = [declared(coordinate, "bounds")]
    names += [f"{coordinate.name}_{suffix}" for suffix in ("bnds", "bounds", "vertices")]
    for name in names:
        if name not in dataset.variables:
            continue
        bounds = dataset[name]
        if bounds.ndim == coordinate.ndim + 1 and set(coordinate.dims) < set(bounds.dims):
            bounds = bounds.transpose(*coordinate.dims, ...)
            return bounds if np.isfinite(bounds.values).all() else None
    return None


def temperature_rank(variable: xr.DataArray) -> int:
    """Return 2 for what is plainly air temperature, 1 for what is probably so, and else 0."""
    name = str(variable.name).lower()
    descriptive_words = description(variable)
    if variable.dtype.kind not in "iuf" or variable.name in variable.dims:
        return 0
    if attribute(variable, "standard_name") == "air_temperature":
        return 2
    if name in _AIR_TEMPERATURE_NAMES:
        return 0 if descriptive_words & _NEVER_AIR else 2
    named = "temperature" in descriptive_words or re.match(r"(t|ta|tmp|temp)(_|\d|$)", name)
    units = attribute(variable, "units")
    units_fit = not units or temperature_unit(units) is not None
    return 1 if named and units_fit and not descriptive_words & _NOT_AIR else 0


def cut(variable: xr.Variable, slab: Slab) -> xr.Variable:
    """Read the part of a variable that lies in a slab."""
    return variable.isel(slab, missing_dims="ignore").astype(float)


def transects(variable: xr.DataArray) -> dict[Hashable, Array]:
    """Sample a few lines of values along each dimension, which is cheap in a file of any size.

    Returns:
        An array of shape (line, length of the dimension) for each dimension.
    """
    by_dimension = {}
    for along in variable.dims:
        across = {dim: size for dim, size in variable.sizes.items() if dim != along}
        lines = []
        for position in _TRANSECT_POSITIONS:
            indices = {dim: int(size * position) for dim, size in across.items()}
            lines.append(variable.isel(indices).values)
        by_dimension[along] = np.array(lines, float)
    return by_dimension


def hpa_per_unit_of(variable: xr.DataArray) -> float:
    """Return the size in hPa of a pressure's unit, guessed from a sample if none is named."""
    if named := pressure_unit(attribute(variable, "units")):
        return named
    lines = transects(variable).values() if variable.ndim else [variable.values]
    return hpa_per_unit("", np.nanmax([np.nanmax(line) for line in lines]))
