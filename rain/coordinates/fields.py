"""Describe the named arrays in a model's flat vectors, and the axes of those arrays.

A model's observations, actions and states are each one flat vector. A sequence of `Field` objects
says which arrays lie end to end in such a vector, and a `Coordinate` describes each axis.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rain.coordinates.axis_kinds import (
    LATITUDE,
    LONGITUDE,
    UNITS,
    VERTICAL,
    axis_kind,
    levels_in_usual_units,
)
from rain.support.arrays import Array

MEAN, STD, FREQUENCY = "mean", "std", "frequency"


@dataclass(frozen=True, eq=False)
class Sites:
    """The positions, in degrees, of the cells of an unstructured grid or of some stations."""

    latitudes: Array
    longitudes: Array
    areas: Array  # in any units
    is_mesh: bool  # whether they are cells that tile a region, rather than stations
    shape: tuple[int, ...] = ()  # the rows and columns, if they are a curvilinear grid's in C order
    corners: Array | None = None  # the latitudes and the longitudes, as (2, cell, corner)


@dataclass(frozen=True, eq=False)
class Coordinate:
    """One axis of a field.

    An axis of a kind that `axis_kinds` knows is named for that kind, such as "latitude" or
    "pressure", whatever the model or the file called it.
    """

    name: str
    units: str  # empty if its values only number its points
    values: Array
    widths: Array | None = None  # of its cells, where the model gives them
    edges: Array | None = None  # the lower and upper bound of each cell, where they are known
    sites: Sites | None = None  # if the axis lists stations or the cells of a mesh
    names: tuple[str, ...] = ()  # of its points, if text labels them

    @classmethod
    def numbered(cls, name: str, size: int) -> "Coordinate":
        """Return an axis of which only the length is known."""
        return cls(name, "", np.arange(size))

    @classmethod
    def labelled(cls, name: object, values: Array, attributes: Mapping[Any, Any]) -> "Coordinate":
        """Return an axis from its values and CF attributes, in RAIN's units if it is known."""
        kind = axis_kind(name, attributes)
        units = str(attributes.get("units", ""))
        converted = levels_in_usual_units(kind, values, units) if kind in VERTICAL else values
        if kind is not None and converted is not None:
            return cls(kind, UNITS[kind], converted)
        # Model levels must not keep a name such as "pressure", which would pass for that kind.
        own_name = f"{name}_level" if name in VERTICAL else str(name)
        return cls(own_name, units or "1", values)

    @property
    def is_labelled(self) -> bool:
        """Whether the axis says where its points are, and does not merely number them."""
        return bool(self.units or self.sites or self.names)

    @property
    def is_horizontal(self) -> bool:
        """Whether the axis runs over the Earth's surface."""
        return bool(self.sites or (self.name in (LATITUDE, LONGITUDE) and self.units))

    @property
    def is_vertical(self) -> bool:
        """Whether the axis holds pressures, heights or depths."""
        return self.name in VERTICAL and self.is_labelled

    @property
    def label(self) -> str:
        """The name with any units, as a plot would show it."""
        units = self.units.replace("degrees_north", "°N").replace("degrees_east", "°E")
        return f"{self.name} ({units})" if units else self.name


@dataclass(frozen=True, eq=False)
class Field:
    """A named quantity of a model: an array over its coordinates, or one number if it has none."""

    name: str
    units: str
    coordinates: tuple[Coordinate, ...] = ()
    statistic: str = MEAN  # over time, by which it is scored

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis. Only a problem's `grid` can give an axis a length of 1."""
        return tuple(len(coordinate.values) for coordinate in self.coordinates)

    @cached_property
    def size(self) -> int:
        """The number of values in the field."""
        return math.prod(self.shape)


def size_of(axes: Sequence[Coordinate]) -> int:
    """Return the number of points in the grid that has these axes."""
    return math.prod(len(axis.values) for axis in axes)


def field_slices(fields: Sequence[Field]) -> Iterator[tuple[Field, slice]]:
    """Yield each field with the slice that it takes up in the flat vector."""
    start = 0
    for field in fields:
        stop = start + field.size
        yield field, slice(start, stop)
        start = stop


def coordinates_of(value: Any) -> tuple[Coordinate, ...] | None:
    """Return the axes longer than 1 of a climlab field or an xarray array, and otherwise None."""
    domain: Any = getattr(value, "domain", None)
    if hasattr(domain, "axis_index") and tuple(domain.shape) == np.shape(value):
        return _climlab_coordinates(domain)
    if hasattr(value, "coords"):
        return _xarray_coordinates(value)
    return None


def _xarray_coordinates(array: Any) -> tuple[Coordinate, ...]:
    coordinates = []
    for dimension in array.dims:
        if array.sizes[dimension] <= 1:
            continue
        axis = array[dimension]
        if dimension in array.coords and axis.dtype.kind in "fiu":
            coordinates.append(Coordinate.labelled(dimension, axis.values, axis.attrs))
        else:
            coordinates.append(Coordinate.numbered(str(dimension), axis.size))
    return tuple(coordinates)


def _climlab_coordinates(domain: Any) -> tuple[Coordinate, ...]:
    coordinates = []
    for name in sorted(domain.axis_index, key=domain.axis_index.get):
        axis = domain.axes[name]
        if axis.num_points == 1:
            continue
        kind = axis_kind(name, {})
        coordinate = Coordinate(
            name=kind or name,
            units=UNITS[kind] if kind else "1",
            values=np.array(axis.points),
            widths=np.array(axis.delta),
            edges=np.sort(np.stack([axis.bounds[:-1], axis.bounds[1:]], 1)),
        )
        coordinates.append(coordinate)
    return tuple(coordinates)
