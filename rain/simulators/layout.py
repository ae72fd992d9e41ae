"""The shapes and coordinates of what a model takes and gives, as a first session shows them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rain.coordinates.fields import Coordinate, Field, coordinates_of
from rain.rollouts.model import Variable
from rain.simulators.variables import Parameter, Quantity, Variables
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError


@dataclass(frozen=True)
class Layout:
    """Fields lie end to end in a vector. A local problem has a vector for each of its `points`."""

    points: Coordinate | None
    observed: tuple[Field, ...]
    scored: tuple[Field, ...]  # the very same tuple as `observed`, if they are the same quantities
    parameters: tuple[Field, ...]
    limits: Array  # the low, high and default value of each action

    @cached_property
    def leading(self) -> tuple[int, ...]:
        """The shape before a vector's: that of the points, or none."""
        return (len(self.points.values),) if self.points else ()

    @cached_property
    def default_action(self) -> Array:
        """The default parameters, at every point."""
        return np.tile(self.limits[2], (*self.leading, 1))

    def shape(self, fields: Sequence[Field]) -> tuple[int, ...]:
        """Return the shape of an array that holds some fields."""
        return (*self.leading, sum(field.size for field in fields))

    def axes_of(self, field: Field) -> tuple[Coordinate, ...]:
        """Return all of a field's axes, those of the points first."""
        return (self.points, *field.coordinates) if self.points else field.coordinates

    def joined(self, fields: Sequence[Field], values: Sequence[Any]) -> Array:
        """Return a new array that holds a value for each field."""
        parts = [
            as_floats(value).reshape(*self.leading, field.size)
            for field, value in zip(fields, values, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        """A name for each number that the policy sees."""
        found = []
        for field in self.observed:
            if self.points and field.size == 1:
                found.append(Variable(field.name, field.units))
            else:
                found += [Variable(f"{field.name}_{i}", field.units) for i in range(field.size)]
        return tuple(found)


def numbered_axes(name: str, shape: Sequence[int]) -> tuple[Coordinate, ...]:
    """Return axes for an array of which only the shape is known."""
    sizes = [size for size in shape if size != 1]
    return tuple(
        Coordinate.numbered(f"{name}_index{'_' * depth}", size) for depth, size in enumerate(sizes)
    )


def _axes(quantity: Quantity, value: Any) -> tuple[Coordinate, ...]:
    return coordinates_of(value) or numbered_axes(str(quantity.name), as_floats(value).shape)


def _points(axes_by_name: Sequence[tuple[str, tuple[Coordinate, ...]]]) -> Coordinate:
    """Return the first axis that all quantities share, with coordinates if any has them."""
    firsts: list[Coordinate] = []
    for name, axes in axes_by_name:
        count = len(axes[0].values) if axes else 1
        expected = len(firsts[0].values) if firsts else count
        if count == 1 or count != expected:
            others = f" Others have {expected}." if firsts else ""
            raise RainError(
                "In a local problem, each quantity has the points as its first axis. "
                f"{name!r} has {count} there.{others}"
            )
        firsts.append(axes[0])
    return next((axis for axis in firsts if axis.units), Coordinate.numbered("point", count))


def _parameter_field(parameter: Parameter, model_array: Any, local: bool) -> Field:
    axes = numbered_axes(parameter.path, parameter.limits.shape[1:])
    known = coordinates_of(model_array) or ()
    if local:
        known = known[1:]
    if [len(axis.values) for axis in known] == [len(axis.values) for axis in axes]:
        axes = known
    return Field(parameter.path, parameter.units, axes)


def lay_out(
    variables: Variables,
    read: Callable[[Quantity], Any],
    array_like: Callable[[Parameter, tuple[int, ...]], Any] = lambda *_: None,
) -> Layout:
    """Return the layout of a model.

    `read` returns a quantity's value. `array_like` takes a parameter and the shape of its values,
    and returns an array of the model's that has the same axes, if there is one.
    """
    quantities = variables.observed
    if variables.scored is not variables.observed:
        quantities += variables.scored
    axes = [(str(quantity.name), _axes(quantity, read(quantity))) for quantity in quantities]
    points = _points(axes) if variables.local else None
    fields = tuple(
        Field(name, str(quantity.units), own[1:] if points else own)
        for quantity, (name, own) in zip(quantities, axes, strict=True)
    )
    observed = fields[: len(variables.observed)]
    leading = (len(points.values),) if points else ()
    parameters = tuple(
        _parameter_field(each, array_like(each, (*leading, *each.limits.shape[1:])), bool(points))
        for each in variables.parameters
    )
    limits = np.hstack([each.limits.reshape(3, -1) for each in variables.parameters])
    return Layout(points, observed, fields[len(observed) :] or observed, parameters, limits)
