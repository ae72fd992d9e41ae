"""Find a field's axes in space, whatever they are called and in whichever order they lie."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, UNITS, VERTICAL, axis_kind
from rain.coordinates.fields import Coordinate, Sites
from rain.observations.grids.areas import (
    LARGEST_LATITUDE,
    checked_areas,
    estimated_areas,
    given_areas,
    in_degrees,
)
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.positions import Positions, find_positions
from rain.observations.grids.variables import bounds_of, companions
from rain.support.arrays import Array
from rain.support.errors import RainError

_FEWEST_IN_A_MESH = 200  # with no areas given, fewer points than this are taken for stations
_LARGEST_LONGITUDE = 720  # degrees


class Axis(NamedTuple):
    """A coordinate, and the dimensions that it runs along: none if it is a single value."""

    dimensions: tuple[Hashable, ...]
    coordinate: Coordinate
    is_scattered: bool = False  # whether it lists points whose areas could only be guessed


def _degrees(variable: xr.DataArray, kind: str) -> Array:
    """Return latitudes or longitudes as a flat array of degrees, or raise if they are too large."""
    values = in_degrees(variable, variable).ravel()
    limit = LARGEST_LATITUDE if kind == LATITUDE else _LARGEST_LONGITUDE
    if abs(values).max() > limit:
        raise RainError(
            f"'{variable.name}' reaches {abs(values).max():g} degrees. Check its units."
        )
    return values


def _edges(dataset: xr.Dataset, variable: xr.DataArray, kind: str) -> Array | None:
    """Return the (cell, 2) bounds of a latitude or longitude, or None if it has no usable ones."""
    bounds = bounds_of(dataset, variable)
    if bounds is None or bounds.shape[-1] != 2:
        return None
    edges = np.sort(in_degrees(bounds, variable).reshape(-1, 2))
    if kind == LATITUDE:
        return edges.clip(-90, 90) if np.ptp(edges, axis=1).all() else None
    # Bounds of 359 and 1 are a narrow cell, if its centre is at 0.
    centre_from_west = (_degrees(variable, kind) - edges[:, 0] + 1e-6) % 360
    is_outside = centre_from_west > np.ptp(edges, axis=1) + 1e-5
    edges[is_outside] = edges[is_outside, ::-1] + [0, 360]
    return edges if np.ptp(edges, axis=1).all() else None


def _rectilinear_axis(dataset: xr.Dataset, variable: xr.DataArray, kind: str) -> Axis:
    """Return the axis of a latitude or a longitude that does not share its dimension."""
    edges = _edges(dataset, variable, kind)
    return Axis(variable.dims, Coordinate(kind, UNITS[kind], _degrees(variable, kind), edges=edges))


def _corners(dataset: xr.Dataset, positions: tuple[xr.DataArray, ...]) -> Array | None:
    """Return the (2, cell, corner) corners of the cells at some latitudes and longitudes."""
    found = []
    for position in positions:
        bounds = bounds_of(dataset, position)
        if bounds is None or bounds.shape[-1] < 3:
            return None
        found.append(in_degrees(bounds, position).reshape(position.size, -1))
    if found[0].shape != found[1].shape or abs(found[0]).max() > LARGEST_LATITUDE:
        return None
    return np.array(found)


def _axis_of_sites(
    field: LabelledField, latitude: xr.DataArray, longitude: xr.DataArray, fewest_in_a_mesh: int
) -> Axis:
    """Return one axis that lists every point, where latitude and longitude share dimensions."""
    if set(latitude.dims) != set(longitude.dims):
        latitude, longitude = xr.broadcast(latitude, longitude)
    dimensions = tuple(name for name in field.array.dims if name in latitude.dims)
    latitude = latitude.transpose(*dimensions)
    longitude = longitude.transpose(*dimensions)
    given = given_areas(field.dataset, field.array)
    is_mesh = True
    are_scattered = False
    if given is not None and set(given.dims) == set(dimensions):
        areas = checked_areas(given).transpose(*dimensions).values
    else:
        areas, are_scattered = estimated_areas(field.dataset, latitude, longitude)
        has_bounds = bounds_of(field.dataset, latitude) is not None
        is_mesh = has_bounds or latitude.ndim > 1 or latitude.size >= fewest_in_a_mesh
        if not is_mesh:
            areas = np.ones(latitude.shape)
    positions = _degrees(latitude, LATITUDE), _degrees(longitude, LONGITUDE)
    shape = latitude.shape if latitude.ndim > 1 else ()
    corners = _corners(field.dataset, (latitude, longitude))
    sites = Sites(*positions, areas.ravel(), is_mesh, shape, corners)
    return Axis(
        dimensions, Coordinate("cell", "", np.arange(latitude.size), sites=sites), are_scattered
    )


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


def horizontal_axes(
    field: LabelledField, positions: Positions, fewest_in_a_mesh: int = _FEWEST_IN_A_MESH
) -> list[Axis]:
    """Return a field's latitude and longitude as separate axes, or as one axis of sites.

    Args:
        field: The variable, in its file.
        positions: Its latitudes and longitudes.
        fewest_in_a_mesh: A shorter list of points, with no areas, is of stations that weigh alike.
    """
    latitude, longitude = positions
    if latitude is not None and longitude is not None and set(latitude.dims) & set(longitude.dims):
        return [_axis_of_sites(field, latitude, longitude, fewest_in_a_mesh)]
    found = []
    for variable, kind in ((latitude, LATITUDE), (longitude, LONGITUDE)):
        if variable is not None and variable.ndim <= 1:
            found.append(_rectilinear_axis(field.dataset, variable, kind))
    return found


def _numeric_labels(field: LabelledField, dimension: Hashable) -> xr.DataArray | None:
    """Return a dimension's coordinate of a known kind, or else the one that has its name."""
    along = [each for each in companions(field.dataset, field.array) if each.dims == (dimension,)]
    for variable in along:
        if variable.name in field.array.coords and axis_kind(variable.name, variable.attrs):
            return variable
    for variable in along:
        if variable.name == dimension:
            return variable
    return None


def _other_axis(field: LabelledField, dimension: Hashable) -> Axis:
    """Return the axis along a dimension that has no numbers for latitude or longitude."""
    labels = _numeric_labels(field, dimension)
    if labels is not None:
        coordinate = Coordinate.labelled(labels.name, labels.values.astype(float), labels.attrs)
        bounds = bounds_of(field.dataset, labels)
        if coordinate.is_vertical and bounds is not None and bounds.shape[-1] == 2:
            # The levels were converted to hPa or m, and their bounds need the same factor.
            factor = abs(coordinate.values).max() / float(abs(labels).max())
            coordinate = replace(coordinate, edges=np.sort(bounds.values) * factor)
        return Axis((dimension,), coordinate)
    values = field.array[dimension].values
    kind = axis_kind(str(dimension).removesuffix("_bins"), {})
    if kind in (LATITUDE, LONGITUDE) and hasattr(values[0], "mid"):  # from xarray's groupby_bins
        edges = np.array([[band.left, band.right] for band in values], float)
        if kind == LATITUDE:
            edges = edges.clip(-90, 90)
        return Axis((dimension,), Coordinate(kind, UNITS[kind], edges.mean(1), edges=edges))
    numbered = Coordinate.numbered(kind or str(dimension), len(values))
    if dimension in field.array.coords and not kind:
        numbered = replace(numbered, names=tuple(map(str, values)))
    return Axis((dimension,), numbered)


def _selected_level(field: LabelledField) -> Axis | None:
    """Return the one level that a field was cut down to, as by xarray's `sel`, if there is one."""
    for variable in companions(field.dataset, field.array):
        if variable.ndim == 0:
            coordinate = Coordinate.labelled(variable.name, np.ravel(variable), variable.attrs)
            if coordinate.name in VERTICAL:
                return Axis((), coordinate)
    return None


def find_axes(field: LabelledField) -> list[Axis]:
    """Return axes that cover all of a field's dimensions but time, in the field's own order.

    An axis that is a single value, with no dimension, comes first.
    """
    dimensions = field.array.dims
    latitude, longitude = (
        _without_repeats(each, field.times.dimension)
        for each in find_positions(field.dataset, field.array)
    )
    axes = horizontal_axes(field, (latitude, longitude))
    taken = {field.times.dimension}
    for axis in axes:
        taken.update(axis.dimensions)
    axes += [_other_axis(field, name) for name in dimensions if name not in taken]
    if not any(axis.coordinate.is_vertical for axis in axes):
        level = _selected_level(field)
        if level is not None:
            axes.append(level)

    def position(axis: Axis) -> int:
        return dimensions.index(axis.dimensions[0]) if axis.dimensions else -1

    return sorted(axes, key=position)
