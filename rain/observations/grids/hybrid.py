"""Compute the pressure on hybrid and sigma levels, from the surface pressure `ps`.

The CF conventions give three formulas:

    p = ap + b ps
    p = a p0 + b ps
    p = ptop + sigma (ps - ptop)

Each is a fixed pressure for the level, plus a fraction of the surface pressure.
"""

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
_HPA_PER_PA = 0.01


def _is_sigma(axis: xr.DataArray) -> bool:
    """Return whether a vertical coordinate's own values are sigma."""
    said = description(axis)
    return "sigma" in said and "hybrid" not in said and bool(axis.max() <= 1)


def _has_surface_fraction(terms: dict[str, xr.DataArray]) -> bool:
    return "b" in terms or "sigma" in terms


def _surface_pressure(by_name: dict[str, xr.DataArray]) -> xr.DataArray | None:
    """Return the surface pressure among a file's variables, by its name or its standard name."""
    for name in _SURFACE_NAMES:
        if name in by_name:
            return by_name[name]
    for variable in by_name.values():
        if attribute(variable, "standard_name") == "surface_air_pressure":
            return variable
    return None


def _terms(
    dataset: xr.Dataset, field: xr.DataArray, axis: xr.DataArray | None
) -> dict[str, xr.DataArray]:
    """Return the formula's terms by CF's names, from `formula_terms` or by their usual names."""
    by_name = {str(name).lower(): dataset[name] for name in dataset.variables}
    terms = {}
    if axis is not None:
        if "height" in description(axis):  # hybrid heights have terms of the same names
            return {}
        for term, name in re.findall(r"(\w+):\s*(\S+)", attribute(axis, "formula_terms")):
            if name.lower() in by_name:
                terms[term.lower()] = by_name[name.lower()]
        if not _has_surface_fraction(terms) and _is_sigma(axis):
            terms["sigma"] = axis
    for a_name, b_name in _COEFFICIENTS:
        if _has_surface_fraction(terms):
            break
        if a_name in by_name and b_name in by_name:
            b = by_name[b_name]
            if b.ndim == 1 and b.dims[0] in field.dims:
                terms["a"] = by_name[a_name]
                terms["b"] = b
    for name in ("p0", "ptop"):
        if name in by_name:
            terms.setdefault(name, by_name[name])
    surface = _surface_pressure(by_name)
    if surface is not None:
        terms.setdefault("ps", surface)
    return terms


def _fixed_part_hpa(terms: dict[str, xr.DataArray], surface_unit: float) -> Array | None:
    """Return the part of each level's pressure that does not follow the surface, if it is given.

    `surface_unit` is the size in hPa of the surface pressure's unit, which a term with no units of
    its own is taken to share.
    """
    if "sigma" in terms:
        if "ptop" not in terms:
            return np.zeros(terms["sigma"].size)
        unit = pressure_unit(attribute(terms["ptop"], "units")) or surface_unit
        return complete_values(terms["ptop"]) * unit * (1 - complete_values(terms["sigma"]))
    a = terms.get("ap", terms.get("a"))
    if a is None:
        return None
    values = complete_values(a)
    is_pressure = values.max() > 1 or "ap" in terms  # and not a fraction of p0
    if is_pressure:
        likely_unit = _HPA_PER_PA if values.max() > 1000 else surface_unit
        return values * (pressure_unit(attribute(a, "units")) or likely_unit)
    if "p0" not in terms:
        return values * _USUAL_P0_HPA
    return values * complete_values(terms["p0"]) * hpa_per_unit_of(terms["p0"])


def hybrid_pressure(
    dataset: xr.Dataset, field: xr.DataArray, axis: xr.DataArray | None
) -> tuple[Hashable, Callable[[Slab], xr.Variable]] | None:
    """Find how to compute the pressure of a field on hybrid or sigma levels.

    Args:
        dataset: The file that holds the field, the coefficients and the surface pressure.
        field: The variable whose pressures are wanted.
        axis: Its vertical coordinate, if it has one.

    Returns:
        The vertical dimension, and a function that gives the pressures of a slab in hPa. It is None
        if the file lacks any term of the formula.
    """
    terms = _terms(dataset, field, axis)
    b = terms.get("sigma", terms.get("b"))
    surface = terms.get("ps")
    if b is None or b.ndim != 1 or surface is None:
        return None
    spare_dims = [dim for dim in surface.dims if dim not in field.dims and surface.sizes[dim] == 1]
    surface = surface.squeeze(spare_dims)
    is_logarithm = str(surface.name).lower() == "lnsp"  # ECMWF's logarithm of Pa
    unit = _HPA_PER_PA if is_logarithm else hpa_per_unit_of(surface)
    fixed_hpa = _fixed_part_hpa(terms, unit)
    fraction = complete_values(b)
    dimension = b.dims[0]
    if fixed_hpa is None or fixed_hpa.shape != fraction.shape:
        return None
    if dimension not in field.dims and axis is not None:
        # CDO keeps the coefficients of all the model's levels, which the file numbers from 1.
        numbers = complete_values(axis).astype(int)
        if np.array_equal(numbers, axis) and 1 <= numbers.min() <= numbers.max() <= len(fraction):
            fixed_hpa = fixed_hpa[numbers - 1]
            fraction = fraction[numbers - 1]
            dimension = axis.dims[0]
    if dimension not in field.dims or not set(surface.dims) <= set(field.dims) - {dimension}:
        return None
    stored_surface = surface.variable
    fixed_by_level = xr.Variable([dimension], fixed_hpa)
    fraction_by_level = xr.Variable([dimension], fraction)

    def slab_hpa(slab: Slab) -> xr.Variable:
        surface_pressure = cut(stored_surface, slab)
        if is_logarithm:
            surface_pressure = surface_pressure.copy(data=np.exp(surface_pressure.values))
        return fixed_by_level + fraction_by_level * surface_pressure * unit

    return dimension, slab_hpa
