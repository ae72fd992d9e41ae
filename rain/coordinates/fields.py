"""Named arrays that lie end to end in a model's vectors, with their coordinates."""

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


@dataclass(frozen=True, eq=False)
class Sites:
    """Where the points of an unstructured grid, or some stations, are. Angles are in degrees."""

    latitudes: Array
    longitudes: Array
    areas: Array  # in any units
    is_mesh: bool  # whether they are cells that tile a region, rather than stations


@dataclass(frozen=True, eq=False)
class Coordinate:
    """An axis. One of a known kind is named for its kind, as in axis_kinds.py."""

    name: str
    units: str  # empty if its values only number its points
    values: Array
    widths: Array | None = None  # of its cells, where the model gives them
    edges: Array | None = None  # the lower and upper bound of each cell, where they are known
    sites: Sites | None = None
    names: tuple[str, ...] = ()  # of its points, if text labels them

    @classmethod
    def numbered(cls, name: str, size: int) -> "Coordinate":
        """Return an axis of which only the length is known."""
        return cls(name, "", np.arange(size))

    @classmethod
    def labelled(cls, name: object, values: Array, attributes: Mapping[Any, Any]) -> "Coordinate":
        """Return an axis of numbers, named for its kind if it has one."""
        kind = axis_kind(name, attributes)
        units = str(attributes.get("units", ""))
        usual = levels_in_usual_units(kind, values, units) if kind in VERTICAL else values
        if kind is None or usual is None:
            return cls(f"{name}_level" if name in VERTICAL else str(name), units or "1", values)
        return cls(kind, UNITS[kind], usual)

    @property
    def is_labelled(self) -> bool:
        """Whether it says where its points are."""
        return bool(self.units or self.sites or self.names)

    @property
    def is_horizontal(self) -> bool:
        """Whether it runs over the Earth's surface."""
        return bool(self.sites or (self.name in (LATITUDE, LONGITUDE) and self.units))

    @property
    def is_vertical(self) -> bool:
        """Whether it holds levels."""
        return self.name in VERTICAL and self.is_labelled

    @property
    def label(self) -> str:
        """The name, with any units."""
        units = self.units.replace("degrees_north", "°N").replace("degrees_east", "°E")
        return f"{self.name} ({units})" if units else self.name


@dataclass(frozen=True, eq=False)
class Field:
    """A number, or an array over its coordinates."""

    name: str
    units: str
    coordinates: tuple[Coordinate, ...] = ()

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Its shape, in which only a `grid` can give an axis a length of 1."""
        return tuple(len(coordinate.values) for coordinate in self.coordinates)

    @cached_property
    def size(self) -> int:
        """How many numbers it has."""
        return math.prod(self.shape)


def size_of(axes: Sequence[Coordinate]) -> int:
    """Return how many points some axes span."""
    return math.prod(len(axis.values) for axis in axes)


def places(fields: Sequence[Field]) -> Iterator[tuple[Field, slice]]:
    """Yield each field, and where it lies in the vector."""
    start = 0
    for field in fields:
        yield field, slice(start, start := start + field.size)


def coordinates_of(value: Any) -> tuple[Coordinate, ...] | None:
    """Return the axes longer than 1 of a climlab field or an xarray array, if it has them."""
    domain = getattr(value, "domain", None)
    if hasattr(domain, "axis_index") and tuple(domain.shape) == np.shape(value):  # type: ignore[union-attr]
        return _of_domain(domain)
    if not hasattr(value, "coords"):
        return None
    found = []
    for dimension in (name for name in value.dims if value.sizes[name] > 1):
        axis = value[dimension]
        if dimension not in value.coords or axis.dtype.kind not in "fiu":
            found.append(Coordinate.numbered(str(dimension), axis.size))
            continue
        found.append(Coordinate.labelled(dimension, axis.values, axis.attrs))
    return tuple(found)


def _of_domain(domain: Any) -> tuple[Coordinate, ...]:
    found = []
    for name in sorted(domain.axis_index, key=domain.axis_index.get):
        axis = domain.axes[name]
        if axis.num_points == 1:
            continue
        kind = axis_kind(name, {})
        units = UNITS[kind] if kind else "1"
        edges = np.sort(np.stack([axis.bounds[:-1], axis.bounds[1:]], 1))
        values = np.array(axis.points)
        found.append(Coordinate(kind or name, units, values, np.array(axis.delta), edges))
    return tuple(found)
