"""Find the pressure of every value in a field, or say what its levels are instead."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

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

_MOST_SHARED_LEVELS = 150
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
    """The vertical dimension, with one pressure a level or a way to get those of a slab."""

    dimension: Hashable
    fixed_hpa: Array | None = None
    slab_hpa: Callable[[Slab], xr.Variable] | None = None


def find_vertical(dataset: xr.Dataset, field: xr.DataArray) -> Vertical | None:
    """Return a field's pressures, or None if it has no levels. Raise if they are not pressures."""
    nearby = companions(dataset, field)
    axes = [v for v in nearby if v.ndim == 1 and _is_axis(v)]
    if hybrid := hybrid_pressure(dataset, field, axes[0] if axes else None):
        return Vertical(hybrid[0], slab_hpa=hybrid[1])
    hybrid_dims = {v.dims for v in nearby if str(v.name).lower() in ("hybm", "hybi")}
    faults = [
        (axis, _model_levels(axis.name) if axis.dims in hybrid_dims else _fault(axis))
        for axis in axes
    ]
    pressures = [axis for axis, fault in faults if fault is None]
    pressures += [v for v in nearby if v.name not in field.dims and v.ndim and _is_pressure(v)]
    for pressure in pressures:
        if found := _from_pressure(pressure):
            return found
    for _, fault in faults:
        if fault:
            raise RainError(fault)
    if unlabelled := [name for name in field.dims if words(str(name)) & (_LEVEL | _PRESSURE)]:
        raise RainError(_model_levels(unlabelled[0]))
    for scalar in nearby:  # a record may have a file for each level
        is_level = words(str(scalar.name)) & (_LEVEL | _PRESSURE - {"p"})
        if not scalar.ndim and is_level and (unit := pressure_unit(attribute(scalar, "units"))):
            return Vertical(scalar.name, fixed_hpa=complete_values(scalar).ravel() * unit)
    return None


def _is_pressure(variable: xr.DataArray) -> bool:
    said, units = description(variable), attribute(variable, "units")
    if (
        attribute(variable, "standard_name") == "air_pressure"
        and not words(str(variable.name)) & _OTHER_PRESSURE
    ):
        return True
    named = said & _PRESSURE or words(str(variable.name)) & _LEVEL
    has_units = pressure_unit(units) and not words(units) & {"s", "day"}
    plain = (
        not units and words(str(variable.name)) <= _PRESSURE | {"air", "level"} and said & _PRESSURE
    )
    return bool(((named and has_units) or plain) and not said & _OTHER_PRESSURE)


def _is_axis(variable: xr.DataArray) -> bool:
    """Say whether a one-dimensional variable numbers or measures levels, of whatever kind."""
    name, units = words(str(variable.name)), attribute(variable, "units")
    if variable.name not in variable.dims:
        return bool(name and name <= _LEVEL) or "formula_terms" in variable.attrs
    declared = attribute(variable, "axis").upper() == "Z" or "positive" in variable.attrs
    named = name & (_LEVEL | _PRESSURE | _MODEL | HEIGHT_WORDS | {"z", "alt", "lv"})
    return bool(declared or named or pressure_unit(units) or _is_pressure(variable))


def _model_levels(name: Hashable) -> str:
    return (
        f"'{name}' holds model levels, not pressure levels. Include the hybrid coefficients and "
        "the surface pressure (such as hyam, hybm, P0 and PS), or interpolate to pressure levels."
    )


def _fault(axis: xr.DataArray) -> str | None:
    """Return why a vertical coordinate is not a pressure, if it is not."""
    said, units, values = description(axis), attribute(axis, "units"), complete_values(axis)
    is_pressure = pressure_unit(units) is not None
    if attribute(axis, "standard_name") == "air_pressure" and is_pressure:
        return None
    if said & _MODEL or "formula_terms" in axis.attrs:
        return _model_levels(axis.name)
    if not is_pressure and (words(units) | said) & (HEIGHT_WORDS | {"z", "alt"}):
        return (
            f"'{axis.name}' holds heights ({units or 'no units'}), not pressure levels. "
            "Include the air pressure as a variable, or interpolate to pressure levels."
        )
    if not is_pressure:
        counted = values.max() <= 1.5 or (values.max() < 300 and (abs(np.diff(values)) == 1).all())
        if counted or words(units) & (_LEVEL | _MODEL):
            return _model_levels(axis.name)
        if words(units) or not said & (_LEVEL | _PRESSURE):
            return (
                f"'{axis.name}' has the units {units!r}, so it is not on pressure levels. "
                "Correct the units, or interpolate to pressure levels."
            )
    # Models label hybrid levels with a nominal pressure, which is seldom a round number.
    hpa = values * hpa_per_unit(units, values.max())
    uneven = (abs(hpa * 2 - np.round(hpa * 2)) > 0.01) & (hpa > 100) & (hpa < 1000)
    unclear = axis.name in ("lev", "ilev") and "pressure" not in said
    if (unclear or axis.name in ("pfull", "phalf")) and uneven.any():
        return (
            f"{_model_levels(axis.name)} If {hpa[uneven].max():g} hPa is a true pressure, "
            f"give '{axis.name}' the standard_name air_pressure."
        )
    return None


def _from_pressure(pressure: xr.DataArray) -> Vertical | None:
    factor = hpa_per_unit_of(pressure)
    # A sounding's many levels are its own, so it is interpolated before others are added to it.
    if pressure.name in pressure.dims and pressure.size <= _MOST_SHARED_LEVELS:
        return Vertical(pressure.name, fixed_hpa=complete_values(pressure) * factor)
    spread = {
        along: np.nan_to_num(np.nanmax(np.nanmax(lines, 1) - np.nanmin(lines, 1)))
        for along, lines in transects(pressure).items()
    }
    dimension = max(spread, key=lambda along: spread[along])
    if spread[dimension] * factor < 50 or words(str(dimension)) & {
        "lat",
        "latitude",
        "lon",
        "longitude",
        "x",
        "y",
    }:
        return None  # the pressure at one height
    return Vertical(dimension, slab_hpa=lambda slab: cut(pressure.variable, slab) * factor)
