"""Find the pressure of every value in a field, or say what its levels are instead."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import LARGEST_SIGMA
from rain.observations.grids.hybrid import hybrid_pressure
from rain.observations.grids.variables import (
    Slab,
    attribute,
    companions,
    complete_values,
    cut,
    description,
    hpa_per_unit_of,
    transects,
)
from rain.observations.units import HEIGHT_WORDS, hpa_per_unit, pressure_unit, words
from rain.support.arrays import Array
from rain.support.errors import RainError

_MOST_SHARED_LEVELS = 150  # an axis with more pressures than this is one sounding's own
_MOST_MODEL_LEVELS = 300  # consecutive values below this are the indices of levels
_LEAST_VERTICAL_RANGE_HPA = 50  # pressure varies by more than this along a vertical dimension

# These sets hold words from the names and descriptions of variables.
_HORIZONTAL = {"lat", "latitude", "lon", "longitude", "x", "y"}
_LEVEL = {"lev", "level", "levels", "ilev", "layer", "pfull", "phalf", "mlev"}
_PRESSURE = {"pressure", "pres", "press", "p", "plev", "plevel", "pl", "isobaric", "isobaricinhpa"}
_MODEL = {"hybrid", "sigma", "eta", "model", "hybl"}
_OTHER_PRESSURE = {
    *("surface", "sfc", "ps", "sp", "sea", "msl", "slp", "tropopause", "cloud", "wind", "ground"),
    *("thickness", "vapour", "vapor", "partial", "perturbation", "reference", "ref", "base"),
    *("coefficient", "error", "velocity", "tendency"),
}


@dataclass(frozen=True)
class Vertical:
    """A field's vertical dimension and its pressures, which come in one of two forms."""

    dimension: Hashable
    fixed_hpa: Array | None = None  # one for each level, if they are the same everywhere
    slab_hpa: Callable[[Slab], xr.Variable] | None = None  # otherwise, this reads those of a slab


def find_vertical(dataset: xr.Dataset, field: xr.DataArray) -> Vertical | None:
    """Return a field's pressures, or None if it has no levels.

    The pressures come from hybrid coefficients, a vertical axis, a variable that holds the pressure
    at every point, or a scalar coordinate, in that order of preference.

    Raises:
        RainError: If the field has levels, but the file does not give their pressures.
    """
    nearby = companions(dataset, field)
    axes = [variable for variable in nearby if variable.ndim == 1 and _is_vertical_axis(variable)]
    hybrid = hybrid_pressure(dataset, field, axes[0] if axes else None)
    if hybrid is not None:
        dimension, slab_hpa = hybrid
        return Vertical(dimension, slab_hpa=slab_hpa)

    hybrid_dims = {each.dims for each in nearby if str(each.name).lower() in ("hybm", "hybi")}
    pressures = []
    faults = []
    for axis in axes:
        if axis.dims in hybrid_dims:
            faults.append(_model_levels_message(axis.name))
        elif fault := _why_not_pressure(axis):
            faults.append(fault)
        else:
            pressures.append(axis)
    for variable in nearby:
        if variable.name not in field.dims and variable.ndim > 0 and _is_pressure(variable):
            pressures.append(variable)
    for pressure in pressures:
        if vertical := _from_pressure(pressure):
            return vertical

    if faults:
        raise RainError(faults[0])
    for name in field.dims:
        if words(str(name)) & (_LEVEL | _PRESSURE):  # levels with no coordinate
            raise RainError(_model_levels_message(name))
    return _single_level(nearby)


def _single_level(nearby: list[xr.DataArray]) -> Vertical | None:
    """Return the pressure that a scalar coordinate gives, as when each level has its own file."""
    for variable in nearby:
        is_level = words(str(variable.name)) & (_LEVEL | (_PRESSURE - {"p"}))
        if variable.ndim == 0 and is_level:
            unit = pressure_unit(attribute(variable, "units"))
            if unit:
                return Vertical(variable.name, fixed_hpa=complete_values(variable).ravel() * unit)
    return None


def _is_pressure(variable: xr.DataArray) -> bool:
    """Return whether a variable is the air's pressure, and not that of the surface or a cloud."""
    name_words = words(str(variable.name))
    is_declared = attribute(variable, "standard_name") == "air_pressure"
    if is_declared and not name_words & _OTHER_PRESSURE:
        return True
    all_words = description(variable)
    if all_words & _OTHER_PRESSURE:
        return False
    says_pressure = bool(all_words & _PRESSURE)
    units = attribute(variable, "units")
    if not units:
        return says_pressure and name_words <= _PRESSURE | {"air", "level"}
    is_rate = words(units) & {"s", "day"}  # such as a vertical velocity in Pa/s
    has_pressure_units = pressure_unit(units) is not None and not is_rate
    return has_pressure_units and (says_pressure or bool(name_words & _LEVEL))


def _is_vertical_axis(variable: xr.DataArray) -> bool:
    """Say whether a one-dimensional variable numbers or measures levels, of whatever kind."""
    name = words(str(variable.name))
    units = attribute(variable, "units")
    if variable.name not in variable.dims:
        return bool(name and name <= _LEVEL) or "formula_terms" in variable.attrs
    declared = attribute(variable, "axis").upper() == "Z" or "positive" in variable.attrs
    named = name & (_LEVEL | _PRESSURE | _MODEL | HEIGHT_WORDS | {"z", "alt", "lv"})
    return bool(declared or named or pressure_unit(units) or _is_pressure(variable))


def _model_levels_message(name: Hashable) -> str:
    return (
        f"'{name}' holds model levels, not pressure levels. Include the hybrid coefficients and "
        "the surface pressure (such as hyam, hybm, P0 and PS), or interpolate to pressure levels."
    )


def _why_not_pressure(axis: xr.DataArray) -> str | None:
    """Return a message that says why a vertical coordinate is not a pressure, or None if it is."""
    all_words = description(axis)
    units = attribute(axis, "units")
    values = complete_values(axis)
    has_pressure_units = pressure_unit(units) is not None
    if attribute(axis, "standard_name") == "air_pressure" and has_pressure_units:
        return None
    if all_words & _MODEL or "formula_terms" in axis.attrs:
        return _model_levels_message(axis.name)
    if not has_pressure_units:
        if (words(units) | all_words) & (HEIGHT_WORDS | {"z", "alt"}):
            return (
                f"'{axis.name}' holds heights ({units or 'no units'}), not pressure levels. "
                "Include the air pressure as a variable, or interpolate to pressure levels."
            )
        are_sigma = values.max() <= LARGEST_SIGMA
        are_indices = values.max() < _MOST_MODEL_LEVELS and (abs(np.diff(values)) == 1).all()
        if are_sigma or are_indices or words(units) & (_LEVEL | _MODEL):
            return _model_levels_message(axis.name)
        if words(units) or not all_words & (_LEVEL | _PRESSURE):
            return (
                f"'{axis.name}' has the units {units!r}, so it is not on pressure levels. "
                "Correct the units, or interpolate to pressure levels."
            )
    # Models label hybrid levels with a nominal pressure, which is seldom a multiple of 0.5 hPa.
    hpa = values * hpa_per_unit(units, values.max())
    is_unround = (abs(hpa * 2 - np.round(hpa * 2)) > 0.01) & (hpa > 100) & (hpa < 1000)
    has_vague_name = axis.name in ("lev", "ilev") and "pressure" not in all_words
    may_be_nominal = has_vague_name or axis.name in ("pfull", "phalf")
    if may_be_nominal and is_unround.any():
        return (
            f"{_model_levels_message(axis.name)} If {hpa[is_unround].max():g} hPa is a true "
            f"pressure, give '{axis.name}' the standard_name air_pressure."
        )
    return None


def _from_pressure(pressure: xr.DataArray) -> Vertical | None:
    """Return the levels that a pressure variable gives, or None if it is all at one height."""
    unit = hpa_per_unit_of(pressure)
    # A sounding's many levels are its own, so it is interpolated before others are added to it.
    if pressure.name in pressure.dims and pressure.size <= _MOST_SHARED_LEVELS:
        return Vertical(pressure.name, fixed_hpa=complete_values(pressure) * unit)
    # The vertical is the dimension along which the pressure varies most.
    widest_range = {}
    for along, lines in transects(pressure).items():
        ranges = np.nanmax(lines, 1) - np.nanmin(lines, 1)
        widest_range[along] = np.nan_to_num(np.nanmax(ranges))
    dimension = max(widest_range, key=lambda along: widest_range[along])
    is_nearly_level = widest_range[dimension] * unit < _LEAST_VERTICAL_RANGE_HPA
    if is_nearly_level or words(str(dimension)) & _HORIZONTAL:
        return None
    return Vertical(dimension, slab_hpa=lambda slab: cut(pressure.variable, slab) * unit)
