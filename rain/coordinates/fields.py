"""Named arrays that lie end to end in a model's vectors, with their coordinates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rain.support.arrays import Array

# climlab's names, and those usual in files.
_KNOWN = {
    **dict.fromkeys(("lat", "latitude"), ("latitude", "degrees_north")),
    **dict.fromkeys(("lon", "longitude"), ("longitude", "degrees_east")),
    **dict.fromkeys(("lev", "level", "plev", "pressure", "pressure_level"), ("pressure", "hPa")),
    "depth": ("depth", "m"),
}


@dataclass(frozen=True, eq=False)
class Coordinate:
    """An axis. `widths` are the cells' sizes along it, where they are known."""

    name: str
    units: str
    values: Array
    widths: Array | None = None

    @classmethod
    def numbered(cls, name: str, size: int) -> "Coordinate":
        """Return an axis of which only the length is known."""
        return cls(name, "", np.arange(size))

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
        """Its shape, which has no axis of length 1."""
        return tuple(len(coordinate.values) for coordinate in self.coordinates)

    @cached_property
    def size(self) -> int:
        """How many numbers it has."""
        return math.prod(self.shape)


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
        name, units = _KNOWN.get(
            str(dimension).lower(), (str(dimension), axis.attrs.get("units", "1"))
        )
        pascals = name == "pressure" and str(axis.attrs.get("units")).lower() == "pa"
        found.append(Coordinate(name, units, axis.values / (100 if pascals else 1)))
    return tuple(found)


def _of_domain(domain: Any) -> tuple[Coordinate, ...]:
    axes = {
        name: domain.axes[name] for name in sorted(domain.axis_index, key=domain.axis_index.get)
    }
    named = {name: _KNOWN.get(name, (name, "1")) for name in axes}
    return tuple(
        Coordinate(named[name][0], named[name][1], np.array(axis.points), np.array(axis.delta))
        for name, axis in axes.items()
        if axis.num_points > 1
    )
