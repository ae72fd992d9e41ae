"""Find a field's axes in space, whatever they are called and in whichever order they lie."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, UNITS, VERTICAL, axis_kind
from rain.coordinates.fields import Coordinate, Sites
from rain.observations.grids.areas import estimated_areas, find_coordinate, given_areas, in_degrees
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.variables import bounds_of, companions
from rain.support.arrays import Array
from rain.support.errors import RainError

_FEWEST_IN_A_MESH = 200  # with no areas given, fewer points than this are taken for stations


class Axis(NamedTuple):
    """A coordinate, and the dimensions that it runs along: none if it is a single value."""

    dimensions: tuple[Hashable, ...]
    coordinate: Coordinate


def _degrees(variable: xr.DataArray, kind: str) -> Array:
    values = in_degrees(variable, variable).ravel()
    if abs(values).max() > (90.01 if kind == LATITUDE else 720):
        raise RainError(
            f"'{variable.name}' reaches {abs(values).max():g} degrees. Check its units."
        )
    return values


def _edges(dataset: xr.Dataset, variable: xr.DataArray, kind: str) -> Array | None:
    bounds = bounds_of(dataset, variable)
    if bounds is None or bounds.shape[-1] != 2:
        return None
    edges = np.sort(in_degrees(bounds, variable).reshape(-1, 2))
    if kind == LATITUDE:
        return edges.clip(-90, 90) if np.ptp(edges, axis=1).all() else None
    # Bounds of 359 and 1 are a narrow cell, if its centre is at 0.
    is_outside = (_degrees(variable, kind) - edges[:, 0] + 1e-6) % 360 > np.ptp(
        edges, axis=1
    ) + 1e-5
    edges[is_outside] = edges[is_outside, ::-1] + [0, 360]
    return edges if np.ptp(edges, axis=1).all() else None


def _line(dataset: xr.Dataset, variable: xr.DataArray, kind: str) -> Axis:
    edges = _edges(dataset, variable, kind)
    return Axis(variable.dims, Coordinate(kind, UNITS[kind], _degrees(variable, kind), edges=edges))


def _sites(field: LabelledField, latitude: xr.DataArray, longitude: xr.DataArray) -> Axis:
    if set(latitude.dims) != set(longitude.dims):
        latitude, longitude = xr.broadcast(latitude, longitude)
    dimensions = tuple(name for name in field.array.dims if name in latitude.dims)
    latitude, longitude = (each.transpose(*dimensions) for each in (latitude, longitude))
    given = given_areas(companions(field.dataset, field.array), field.array)
    if given is not None and set(given.dims) == set(dimensions):
        areas = np.nan_to_num(given.transpose(*dimensions).values.astype(float))
        if not (areas.min() >= 0 and areas.sum() > 0):
            raise RainError("its cell areas are negative or empty. Correct or drop them.")
        is_mesh = True
    else:
        estimate, _ = estimated_areas(field.dataset, latitude, longitude)
        has_bounds = bounds_of(field.dataset, latitude) is not None
        is_mesh = has_bounds or latitude.ndim > 1 or latitude.size >= _FEWEST_IN_A_MESH
        areas = estimate.values if is_mesh else np.ones(latitude.shape)
    positions = _degrees(latitude, LATITUDE), _degrees(longitude, LONGITUDE)
    sites = Sites(*positions, areas.ravel(), is_mesh)
    return Axis(dimensions, Coordinate("cell", "", np.arange(latitude.size), sites=sites))


def _without_repeats(variable: xr.DataArray | None, time: Hashable | None) -> xr.DataArray | None:
    """Drop each dimension along which a coordinate is only repeated, as by np.meshgrid."""
    if variable is None:
        return None
    for name in variable.dims:
        first = variable.isel({name: 0}, drop=True)
        if (variable.ndim > 1 or name == time) and (variable.variable == first.variable).all():
            variable = first
        elif name == time:
            raise RainError(
                f"its '{variable.name}' changes with time, as a ship's does. Put it on a grid."
            )
    return variable


def _horizontal(field: LabelledField) -> list[Axis]:
    nearby = companions(field.dataset, field.array)
    latitude, longitude = (
        _without_repeats(find_coordinate(nearby, kind), field.times.dimension)
        for kind in (LATITUDE, LONGITUDE)
    )
    if latitude is not None and longitude is not None and set(latitude.dims) & set(longitude.dims):
        return [_sites(field, latitude, longitude)]
    found = []
    for variable, kind in ((latitude, LATITUDE), (longitude, LONGITUDE)):
        if variable is not None and variable.ndim <= 1:
            found.append(_line(field.dataset, variable, kind))
    return found


def _other(field: LabelledField, dimension: Hashable) -> Axis:
    """Return the axis along a dimension that has no numbers for latitude or longitude."""
    along = [v for v in companions(field.dataset, field.array) if v.dims == (dimension,)]
    levels = [v for v in along if v.name in field.array.coords and axis_kind(v.name, v.attrs)]
    labels = next(iter(levels or [v for v in along if v.name == dimension]), None)
    if labels is not None:
        found = Coordinate.labelled(labels.name, labels.values.astype(float), labels.attrs)
        bounds = bounds_of(field.dataset, labels)
        if found.is_vertical and bounds is not None and bounds.shape[-1] == 2:
            factor = abs(found.values).max() / float(abs(labels).max())
            found = replace(found, edges=np.sort(bounds.values) * factor)
        return Axis((dimension,), found)
    values = field.array[dimension].values
    kind = axis_kind(str(dimension).removesuffix("_bins"), {})
    if kind in (LATITUDE, LONGITUDE) and hasattr(values[0], "mid"):  # from xarray's groupby_bins
        edges = np.array([[band.left, band.right] for band in values], float)
        edges = edges.clip(-90, 90) if kind == LATITUDE else edges
        return Axis((dimension,), Coordinate(kind, UNITS[kind], edges.mean(1), edges=edges))
    numbered = Coordinate.numbered(kind or str(dimension), len(values))
    if dimension in field.array.coords and not kind:
        numbered = replace(numbered, names=tuple(map(str, values)))
    return Axis((dimension,), numbered)


def _single_levels(field: LabelledField) -> list[Axis]:
    """Return any level that has been picked out, as by `sel`."""
    scalars = (each for each in companions(field.dataset, field.array) if not each.ndim)
    found = (Coordinate.labelled(each.name, np.ravel(each), each.attrs) for each in scalars)
    return [Axis((), each) for each in found if each.name in VERTICAL][:1]


def find_axes(field: LabelledField) -> list[Axis]:
    """Return an axis for all of a field's dimensions but time, in the order in which they lie."""
    axes = _horizontal(field)
    taken = {field.times.dimension, *(name for axis in axes for name in axis.dimensions)}
    axes += [_other(field, name) for name in field.array.dims if name not in taken]
    if not any(axis.coordinate.is_vertical for axis in axes):
        axes += _single_levels(field)
    order = field.array.dims
    return sorted(axes, key=lambda axis: order.index(axis.dimensions[0]) if axis.dimensions else -1)
