"""Recognise variables by their attributes and, failing those, by their usual names."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from rain.observations.tables.headers import OTHER_QUANTITY
from rain.observations.units import hpa_per_unit, pressure_unit, temperature_unit, words
from rain.support.arrays import Array
from rain.support.errors import RainError

Slab = Mapping[Hashable, slice]

_PLAIN = (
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
_NOT_AIR = (OTHER_QUANTITY - {"surface"}) | {  # GFS calls a level an "isobaric surface"
    *("soil", "sea", "ocean", "skin", "brightness", "tendency", "perturbation", "anomalies"),
    *("increment", "spread", "variance", "deviation", "stdev", "err", "count", "flag", "qc"),
}


def attribute(variable: xr.DataArray, name: str) -> str:
    """Return an attribute as text, empty if it is absent."""
    return str(variable.attrs.get(name, "")).strip()


def description(variable: xr.DataArray) -> frozenset[str]:
    """Return the words of a variable's name and of the attributes that describe it."""
    keys = ("standard_name", "long_name", "description")
    return words(" ".join([str(variable.name), *(attribute(variable, key) for key in keys)]))


def companions(dataset: xr.Dataset, field: xr.DataArray) -> list[xr.DataArray]:
    """Return the numeric variables that lie along a field's dimensions, its own axes first."""
    found = [
        dataset[name]
        for name, variable in dataset.variables.items()
        if name != field.name
        and set(variable.dims) <= set(field.dims)
        and variable.dtype.kind in "iuf"
    ]
    named = attribute(field, "coordinates").split()
    return sorted(found, key=lambda v: (v.name not in field.dims, v.name not in named, v.ndim == 0))


def complete_values(variable: xr.DataArray) -> Array:
    """Return all of a coordinate, which may have no gaps."""
    values = np.asarray(variable.values, float)
    if not np.isfinite(values).all():
        raise RainError(f"the coordinate '{variable.name}' has missing values. Fill or drop them.")
    return values


def bounds_of(dataset: xr.Dataset, coordinate: xr.DataArray) -> xr.DataArray | None:
    """Return a coordinate's cell bounds, with the corners on the last axis."""
    suffixes = ("bnds", "bounds", "vertices")
    for name in (attribute(coordinate, "bounds"), *(f"{coordinate.name}_{s}" for s in suffixes)):
        if name in dataset.variables:
            bounds = dataset[name]
            if bounds.ndim == coordinate.ndim + 1 and set(coordinate.dims) < set(bounds.dims):
                bounds = bounds.transpose(*coordinate.dims, ...)
                return bounds if np.isfinite(bounds.values).all() else None
    return None


def temperature_rank(variable: xr.DataArray) -> int:
    """Return 2 for what is plainly air temperature, 1 for what is probably so, and else 0."""
    name, said = str(variable.name).lower(), description(variable)
    if variable.dtype.kind not in "iuf" or variable.name in variable.dims:
        return 0
    if attribute(variable, "standard_name") == "air_temperature":
        return 2
    if name in _PLAIN:
        return 0 if said & {"potential", "perturbation", "anomaly", "virtual", "sea", "soil"} else 2
    named = "temperature" in said or re.match(r"(t|ta|tmp|temp)(_|\d|$)", name)
    units = attribute(variable, "units")
    return int(bool(named and not said & _NOT_AIR and (temperature_unit(units) or not units)))


def cut(variable: xr.Variable, slab: Slab) -> xr.Variable:
    """Read the part of a variable that lies in a slab."""
    return variable.isel(slab, missing_dims="ignore").astype(float)


def transects(variable: xr.DataArray) -> dict[Hashable, Array]:
    """Return a few lines of values along each dimension, which is cheap in a file of any size."""
    return {
        along: np.array(
            [
                variable.isel(
                    {d: int(n * share) for d, n in variable.sizes.items() if d != along}
                ).values
                for share in (0, 0.3, 0.5, 0.8)
            ],
            float,
        )
        for along in variable.dims
    }


def hpa_per_unit_of(variable: xr.DataArray) -> float:
    """Return the size in hPa of a pressure's unit, guessed from a sample if none is named."""
    if named := pressure_unit(attribute(variable, "units")):
        return named
    lines = transects(variable).values() if variable.ndim else [variable.values]
    return hpa_per_unit("", np.nanmax([np.nanmax(line) for line in lines]))
