"""Lay a user's target or weights, in whatever form, over the scored quantities."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rain.coordinates.fields import Coordinate, Field, coordinates_of
from rain.simulators.layout import Layout
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError, unknown

_TIME = ("time", "valid_time", "step", "month", "day", "dayofyear", "date", "t")
_TEMPERATURES = {
    "k": "K",
    "kelvin": "K",
    "degk": "K",
    "degc": "degC",
    "celsius": "degC",
    "°c": "degC",
}


def _time_first(value: Any) -> Any:
    return value.transpose(*(name for name in value.dims if str(name).lower() in _TIME), ...)


def _aligned(value: Any, ours: tuple[Coordinate, ...], what: str) -> Any:
    """Put an xarray array in the model's order."""
    value = _time_first(value)
    long = [name for name in value.dims if value.sizes[name] > 1]
    theirs = {
        axis.name: (name, axis)
        for name, axis in zip(long, coordinates_of(value) or (), strict=True)
    }
    matched = []
    for axis in (axis for axis in ours if axis.units and axis.name in theirs):
        dimension, given = theirs[axis.name]
        order = np.argsort(given.values)[np.argsort(np.argsort(axis.values)) % len(given.values)]
        same = len(given.values) == len(axis.values) and np.allclose(
            given.values[order], axis.values, 1e-4, 1e-4
        )
        if given.units and not same:
            raise RainError(
                f"The {axis.name} of '{what}' is not the model's. Interpolate it first."
            )
        value = value.isel({dimension: order}) if given.units else value
        matched.append(dimension)
    return value.transpose(..., *matched) if len(matched) == len(ours) else value


def with_lent_coordinates(layout: Layout, given: Any) -> Layout:
    """Return the layout, where a field with no coordinates takes those of an xarray array."""
    scored, points = list(layout.scored), layout.points
    if not isinstance(given, Mapping):
        given = {scored[0].name: given} if len(scored) == 1 else {}
    for index, field in enumerate(scored):
        value, ours = given.get(field.name), layout.axes_of(field)
        if not hasattr(value, "coords") or not ours or any(axis.units for axis in ours):
            continue
        last = (coordinates_of(_time_first(value)) or ())[-len(ours) :]
        fits = [len(axis.values) for axis in last] == [len(axis.values) for axis in ours]
        if fits and all(axis.units for axis in last):
            scored[index] = replace(field, coordinates=last[1:] if points else last)
            points = last[0] if points else None
    fields = tuple(scored)
    observed = fields if layout.scored is layout.observed else layout.observed
    return replace(layout, points=points, observed=observed, scored=fields)


def _require_units(value: Any, field: Field) -> None:
    given = _TEMPERATURES.get(str(getattr(value, "units", "")).lower())
    if given and _TEMPERATURES.get(field.units.lower(), given) != given:
        raise RainError(
            f"The target is in {given}, and {field.name!r} in {field.units}. Convert it."
        )


def _rows(value: Any, shape: tuple[int, ...], what: str) -> Array:
    """Return (time, *shape), with one time for what does not vary."""
    size = int(np.prod(shape))
    try:
        array = as_floats(
            value[...] if hasattr(value, "ncattrs") else value
        )  # netCDF4 masks on reading
        if array.size in (1, size):
            return np.broadcast_to(array.ravel(), size).reshape(1, *shape)
        if array.size == len(array) and array.ndim == 1 and size > 1:
            raise ValueError  # more likely another grid than a time series
        return np.broadcast_to(array.reshape(len(array), -1), (len(array), size)).reshape(
            -1, *shape
        )
    except (ValueError, TypeError) as error:
        raise RainError(
            f"'{what}' must be one number, or {size}: one for each scored value."
            + f" To vary in time, give an array of shape (times, {size})." * (what == "target")
        ) from error


def laid_over(given: Any, layout: Layout, what: str) -> Array:
    """Return (time, *scored.shape). A dict or an xarray Dataset goes by name."""
    names = [field.name for field in layout.scored]
    if not isinstance(given, Mapping):
        if len(names) > 1:
            return _rows(given, layout.shape(layout.scored), what)
        given = {names[0]: given}
    if isinstance(given, dict) and (stray := given.keys() - set(names)):
        raise unknown(f"quantity in '{what}'", stray.pop(), names)
    if missing := [name for name in names if name not in given]:
        raise RainError(f"'{what}' lacks {missing[0]!r}. Add it, or leave it out of 'score'.")
    parts = []
    for field in layout.scored:
        value = given[field.name]
        if what == "target":
            _require_units(value, field)
        if hasattr(value, "coords"):
            value = _aligned(value, layout.axes_of(field), what)
        parts.append(_rows(value, (*layout.leading, field.size), what))
    times = max(map(len, parts))
    if any(len(part) not in (1, times) for part in parts):
        raise RainError(f"The quantities of '{what}' have different numbers of times.")
    return np.concatenate([np.broadcast_to(p, (times, *p.shape[1:])) for p in parts], -1)


def _cell_sizes(axes: tuple[Coordinate, ...], by_mass: bool) -> Array | None:
    sizes, weighted = np.ones(()), False
    for axis in axes:
        along = np.ones(len(axis.values))
        if axis.name == "latitude" or (by_mass and axis.name == "pressure"):
            along, weighted = (
                abs(np.gradient(axis.values) if axis.widths is None else axis.widths),
                True,
            )
            along = along * np.cos(np.deg2rad(axis.values)) if axis.name == "latitude" else along
        sizes = np.multiply.outer(sizes, along)
    return sizes / sizes.mean() if weighted else None


def weights_over(given: Any, layout: Layout) -> Array:
    """Return a weight for each scored value, from "area", "mass", arrays or None."""
    if isinstance(given, str):
        if given not in ("area", "mass"):
            raise unknown("kind of weights", given, ("area", "mass"))
        found = {f.name: _cell_sizes(layout.axes_of(f), given == "mass") for f in layout.scored}
        if all(sizes is None for sizes in found.values()):
            raise RainError(f"Nothing scored has coordinates to weight by {given}. Give an array.")
        given = {name: 1.0 if sizes is None else sizes for name, sizes in found.items()}
    elif layout.points and not isinstance(given, Mapping) and np.shape(given) == layout.leading:
        given = np.repeat(as_floats(given), layout.shape(layout.scored)[-1])  # one for each point
    weights = laid_over(1.0 if given is None else given, layout, "weights")
    if len(weights) > 1 or not (np.isfinite(weights).all() and weights.min() >= 0 < weights.max()):
        raise RainError("'weights' must be finite, not negative, not all zero, and fixed in time.")
    return weights[0]
