"""The shapes and coordinates of what a model takes and gives, as a first session shows them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rain.coordinates.fields import Coordinate, Field, coordinates_of, size_of
from rain.rollouts.model import Variable
from rain.simulators.on_grid import Axes, count_point_axes, on_grid
from rain.simulators.variables import Parameter, Quantity, Variables
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError, SizeError


@dataclass(frozen=True)
class Layout:
    """Fields lie end to end in a vector. A local problem has a vector for each of its `points`."""

    point_axes: Axes  # those that the points run over, flattened in C order
    observed: tuple[Field, ...]
    scored: tuple[Field, ...]  # the very same tuple as `observed`, if they are the same quantities
    parameters: tuple[Field, ...]
    limits: Array  # the low, high and default value of each action
    first_observed: Array  # as the first session gave them, before any step
    first_scored: Array

    @cached_property
    def points(self) -> Coordinate | None:
        """The points as one axis, if the problem is local."""
        if len(self.point_axes) > 1:
            return Coordinate.numbered("point", size_of(self.point_axes))
        return self.point_axes[0] if self.point_axes else None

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
        return self.point_axes + field.coordinates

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


def _unused_grid(grid: Axes, shapes: Mapping[str, tuple[int, ...]]) -> RainError:
    sizes = " x ".join(f"{len(axis.values)} {axis.name}" for axis in grid)
    found = ", ".join(f"{name!r} has {shape or 'one value'}" for name, shape in shapes.items())
    return SizeError(
        f"'grid' has {sizes}, which fits no quantity: {found}. Name its axes in C order, which is "
        "the reverse of Fortran's. If it is a list of points, give their 'area' too."
    )


def _split_axes(quantity: Quantity, value: Any, variables: Variables) -> tuple[Axes, Axes, bool]:
    """Return the axes of a value's points, its other axes, and whether it lies on the grid."""
    own = coordinates_of(value) or numbered_axes(str(quantity.name), as_floats(value).shape)
    placed = on_grid(own, variables.grid, variables.local)
    axes = own if placed is None else placed
    count = 0
    if variables.local and own:
        is_gridded = placed is not None or hasattr(value, "domain")  # as climlab's fields are
        count = count_point_axes(axes, len(own[0].values)) if is_gridded else 1
    return axes[:count], axes[count:], placed is not None


def _shared_points(by_name: Sequence[tuple[str, Axes]]) -> Axes:
    """Return the axes of the points that all quantities share, with coordinates if any has them."""
    expected = size_of(by_name[0][1])
    for number, (name, axes) in enumerate(by_name):
        if size_of(axes) == 1 or size_of(axes) != expected:
            others = f" Others have {expected}." if number else ""
            raise SizeError(
                "In a local problem, each quantity has the points as its first axis. "
                f"{name!r} has {size_of(axes)} there.{others}"
            )
    labelled = (axes for _, axes in by_name if axes[0].is_labelled)
    return next(labelled, (Coordinate.numbered("point", expected),))


def _parameter_field(parameter: Parameter, known: Axes, grid: Axes) -> Field:
    """`known` has the axes of an array of the model's that is like it, if there is one."""
    axes = numbered_axes(parameter.path, parameter.limits.shape[1:])
    if [len(axis.values) for axis in known] == [len(axis.values) for axis in axes]:
        axes = known
    elif axes:
        axes = on_grid(axes, grid, local=False) or axes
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
    names = [str(quantity.name) for quantity in quantities]
    values = [read(quantity) for quantity in quantities]
    firsts, others, are_on_grid = zip(
        *(_split_axes(*pair, variables) for pair in zip(quantities, values, strict=True)),
        strict=True,
    )
    if variables.grid and not any(are_on_grid):
        shapes = (tuple(size for size in np.shape(value) if size > 1) for value in values)
        raise _unused_grid(variables.grid, dict(zip(names, shapes, strict=True)))
    point_axes = _shared_points(list(zip(names, firsts, strict=True))) if variables.local else ()
    leading = (size_of(point_axes),) if point_axes else ()
    fields = tuple(
        Field(name, str(quantity.units), own)
        for name, quantity, own in zip(names, quantities, others, strict=True)
    )
    parameters = []
    for parameter in variables.parameters:
        like = array_like(parameter, (*leading, *parameter.limits.shape[1:]))
        known = (coordinates_of(like) or ())[len(point_axes) :]
        parameters.append(_parameter_field(parameter, known, variables.grid))
    count = len(variables.observed)
    vectors = [as_floats(value).reshape(*leading, -1) for value in values]
    observed = fields[:count]
    return Layout(
        point_axes,
        observed,
        fields[count:] or observed,
        tuple(parameters),
        np.hstack([each.limits.reshape(3, -1) for each in variables.parameters]),
        np.concatenate(vectors[:count], -1),
        np.concatenate(vectors[count:] or vectors, -1),
    )
