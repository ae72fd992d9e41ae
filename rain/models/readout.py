"""Read a problem's quantities from a process, as one vector or as one for each point."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rain.models.fields import Coordinate, Field, coordinates_of
from rain.models.model import Variable
from rain.models.paths import Place
from rain.models.problem import Quantity
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError


def _value(quantity: Quantity, process: Any) -> Any:
    source: Any = quantity.source
    return Place(process, source).get() if isinstance(source, str) else source(process)


class Readout:
    """The layout is that of a first process. Any points are each array's first axis."""

    def __init__(self, quantities: Sequence[Quantity], process: Any, local: bool) -> None:
        self.quantities = quantities
        self.points: Coordinate | None = None
        self.fields: list[Field] = []
        for quantity in quantities:
            name, value = str(quantity.name), _value(quantity, process)
            shape = [size for size in as_floats(value).shape if size != 1]
            numbered = (
                Coordinate.numbered(f"{name}_index{'_' * n}", size) for n, size in enumerate(shape)
            )
            axes = coordinates_of(value) or tuple(numbered)
            if local:
                self._take_points(name, axes)
            self.fields.append(Field(name, str(quantity.units), axes[local:]))

    def _take_points(self, name: str, axes: tuple[Coordinate, ...]) -> None:
        count = len(axes[0].values) if axes else 1
        if count == 1 or (self.points and count != len(self.points.values)):
            raise RainError(
                f"In a local problem, each quantity has the points as its first axis. {name!r} has "
                f"{count} there." + f" Others have {self.axes}." * bool(self.points)
            )
        if not (self.points and self.points.units):
            self.points = axes[0] if axes[0].units else Coordinate.numbered("point", count)

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes before the vector's: that of the points, or none."""
        return (len(self.points.values),) if self.points else ()

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of what is read."""
        return (*self.axes, sum(field.size for field in self.fields))

    @property
    def variables(self) -> tuple[Variable, ...]:
        """A name for each number in the vector."""
        return tuple(
            Variable(
                field.name if self.points and field.size == 1 else f"{field.name}_{i}", field.units
            )
            for field in self.fields
            for i in range(field.size)
        )

    def read(self, process: Any) -> Array:
        """Return the quantities' values now."""
        parts = [
            as_floats(_value(quantity, process)).reshape(*self.axes, field.size)
            for quantity, field in zip(self.quantities, self.fields, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)
