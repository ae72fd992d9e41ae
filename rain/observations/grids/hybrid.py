"""Pressure on hybrid and sigma levels, from their coefficients and the surface pressure."""

import re
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from rain.observations.grids.variables import (
    Slab,
    attribute,
    complete_values,
    cut,
    description,
    hpa_per_unit_of,
)
from rain.observations.units import pressure_unit
from rain.support.arrays import Array

_SURFACE_NAMES = ("ps", "sp", "aps", "psfc", "pressfc", "surface_pressure", "lnsp")
_COEFFICIENTS = (("hyam", "hybm"), ("hyai", "hybi"), ("ap", "b"), ("a", "b"))
_USUAL_P0_HPA = 1000.0


def _terms(
    dataset: xr.Dataset, field: xr.DataArray, axis: xr.DataArray | None
) -> dict[str, xr.DataArray]:
    """Return the terms of p = ap + a p0 + b ps, from CF's formula_terms or by their usual names."""
    by_name = {str(name).lower(): dataset[name] for name in dataset.variables}
    terms = {}
    if axis is not None:
        pairs = re.findall(r"(\w+):\s*(\S+)", attribute(axis, "formula_terms"))
        terms = {
            term.lower(): by_name[name.lower()] for term, name in pairs if name.lower() in by_name
        }
        if "height" in description(axis):
            return {}
        if (
            not terms.keys() & {"b", "sigma"}
            and "sigma" in description(axis)
            and axis.max() <= 1
            and "hybrid" not in description(axis)
        ):
            terms["sigma"] = axis
    for a, b in _COEFFICIENTS:
        found = {a, b} <= by_name.keys() and by_name[b].ndim == 1
        if found and not terms.keys() & {"b", "sigma"} and by_name[b].dims[0] in field.dims:
            terms |= {"a": by_name[a], "b": by_name[b]}
    surfaces = [by_name[name] for name in _SURFACE_NAMES if name in by_name]
    surfaces += [
        v for v in by_name.values() if attribute(v, "standard_name") == "surface_air_pressure"
    ]
    usual = {name: by_name[name] for name in ("p0", "ptop") if name in by_name}
    return usual | ({"ps": surfaces[0]} if surfaces else {}) | terms


def _top_hpa(terms: dict[str, xr.DataArray], surface_unit: float) -> Array | None:
    """Return the part of each level's pressure that does not follow the surface."""
    if "sigma" in terms:
        if "ptop" not in terms:
            return np.zeros(terms["sigma"].size)
        unit = pressure_unit(attribute(terms["ptop"], "units")) or surface_unit
        return complete_values(terms["ptop"]) * unit * (1 - complete_values(terms["sigma"]))
    if (a := terms.get("ap", terms.get("a"))) is None:
        return None
    values = complete_values(a)
    if values.max() > 1 or "ap" in terms:
        return values * (
            pressure_unit(attribute(a, "units")) or (0.01 if values.max() > 1000 else surface_unit)
        )
    if "p0" not in terms:
        return values * _USUAL_P0_HPA
    return values * complete_values(terms["p0"]) * hpa_per_unit_of(terms["p0"])


def hybrid_pressure(
    dataset: xr.Dataset, field: xr.DataArray, axis: xr.DataArray | None
) -> tuple[Hashable, Callable[[Slab], xr.Variable]] | None:
    """Return the vertical dimension and what gives a slab's hPa, or None if a term is lacking."""
    terms = _terms(dataset, field, axis)
    b, surface = terms.get("sigma", terms.get("b")), terms.get("ps")
    if b is None or b.ndim != 1 or surface is None:
        return None
    surface = surface.squeeze(
        [d for d in surface.dims if d not in field.dims and surface.sizes[d] == 1]
    )
    is_logarithm = str(surface.name).lower() == "lnsp"
    unit = 0.01 if is_logarithm else hpa_per_unit_of(surface)
    top, slope, dimension = _top_hpa(terms, unit), complete_values(b), b.dims[0]
    if top is None or top.shape != slope.shape:
        return None
    if dimension not in field.dims and axis is not None:
        # CDO keeps the coefficients of all the model's levels, which the file numbers from 1.
        numbers = complete_values(axis).astype(int)
        if np.array_equal(numbers, axis) and 1 <= numbers.min() <= numbers.max() <= len(slope):
            top, slope, dimension = top[numbers - 1], slope[numbers - 1], axis.dims[0]
    if dimension not in field.dims or not set(surface.dims) <= set(field.dims) - {dimension}:
        return None
    ground = surface.variable

    def slab_hpa(slab: Slab) -> xr.Variable:
        values = cut(ground, slab)
        values = values.copy(data=np.exp(values.values)) if is_logarithm else values
        return xr.Variable([dimension], top) + xr.Variable([dimension], slope) * values * unit

    return dimension, slab_hpa
