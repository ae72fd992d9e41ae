"""The shapes and coordinates of the values that a model takes and gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rain.coordinates.fields import Coordinate, Field, coordinates_of, size_of
from rain.rollouts.description import Variable
from rain.simulators.on_grid import Axes, count_point_axes, on_grid
from rain.simulators.variables import Parameter, Quantity, Variables
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError, SizeError


@dataclass(frozen=True)
class Layout:
    """Where each field lies in the vectors that RAIN exchanges with a model.

    The fields lie end to end in a vector. A local problem has one such vector for each point.

    Attributes:
        point_axes: The axes that the points run over, flattened in C order. There are none unless
            the problem is local.
        observed: The fields that the policy sees.
        scored: The fields that are scored. If they are the observed quantities, this is the very
            same tuple as `observed`.
        parameters: The fields that the policy sets.
        limits: The low, high and default value of each action, with shape (3, actions).
        first_observed: The observed values before the model's first step.
        first_scored: The scored values before the model's first step.
    """

    point_axes: Axes
    observed: tuple[Field, ...]
    scored: tuple[Field, ...]
    parameters: tuple[Field, ...]
    limits: Array
    first_observed: Array
    first_scored: Array

    @property
    def low(self) -> Array:
        """The lower bound of each action."""
        return self.limits[0]

    @property
    def high(self) -> Array:
        """The upper bound of each action."""
        return self.limits[1]

    @property
    def defaults(self) -> Array:
        """The default value of each action, at one point."""
        return self.limits[2]

    @cached_property
    def points(self) -> Coordinate | None:
        """The points as one axis, if the problem is local."""
        if len(self.point_axes) > 1:
            return Coordinate.numbered("point", size_of(self.point_axes))
        return self.point_axes[0] if self.point_axes else None

    @cached_property
    def leading(self) -> tuple[int, ...]:
        """The shape that precedes a vector's own axis: (points,) if local, and otherwise ()."""
        return (len(self.points.values),) if self.points else ()

    @cached_property
    def default_action(self) -> Array:
        """The default parameters, at every point."""
        return np.tile(self.defaults, (*self.leading, 1))

    def shape(self, fields: Sequence[Field]) -> tuple[int, ...]:
        """Return the shape of an array that holds some fields."""
        return (*self.leading, sum(field.size for field in fields))

    def axes_of(self, field: Field) -> tuple[Coordinate, ...]:
        """Return all of a field's axes, those of the points first."""
        return self.point_axes + field.coordinates

    def joined(self, fields: Sequence[Field], values: Sequence[Any]) -> Array:
        """Return a new array with the `values` of the `fields` end to end on its last axis."""
        if all(isinstance(value, float) for value in values):  # the usual case at a site, and quick
            return np.array(values).reshape(self.shape(fields))
        parts = [
            as_floats(value).reshape(*self.leading, field.size)
            for field, value in zip(fields, values, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        """A name for each number that the policy sees."""
        inputs = []
        for field in self.observed:
            if self.points and field.size == 1:
                inputs.append(Variable(field.name, field.units))
            else:
                inputs += [Variable(f"{field.name}_{i}", field.units) for i in range(field.size)]
        return tuple(inputs)


def numbered_axes(name: str, shape: Sequence[int]) -> tuple[Coordinate, ...]:
    """Return numbered axes for an array of which only the shape is known.

    They are called "name_index", "name_index_" and so on. Axes of length 1 are dropped.
    """
    axes = []
    axis_name = f"{name}_index"
    for size in shape:
        if size != 1:
            axes.append(Coordinate.numbered(axis_name, size))
            axis_name += "_"
    return tuple(axes)


def _unused_grid(grid: Axes, names: Sequence[str], values: Sequence[Any]) -> RainError:
    """Return the error for a grid on which none of the quantities lies."""
    sizes = " x ".join(f"{len(axis.values)} {axis.name}" for axis in grid)
    shapes = {
        name: tuple(size for size in np.shape(value) if size > 1)
        for name, value in zip(names, values, strict=True)
    }
    found = ", ".join(f"{name!r} has {shape or 'one value'}" for name, shape in shapes.items())
    return SizeError(
        f"'grid' has {sizes}, which fits no quantity: {found}. Name its axes in C order, which is "
        "the reverse of Fortran's. If it is a list of points, give their 'area' too."
    )


class _SplitAxes(NamedTuple):
    """A quantity's axes, divided into those of the points and those within one point."""

    of_points: Axes
    within_point: Axes
    is_on_grid: bool


def _split_axes(quantity: Quantity, value: Any, variables: Variables) -> _SplitAxes:
    """Find the axes of a quantity's value, and split off those of a local problem's points."""
    own = coordinates_of(value) or numbered_axes(str(quantity.name), as_floats(value).shape)
    placed = on_grid(own, variables.grid, variables.local)
    axes = own if placed is None else placed
    count = 0
    if variables.local and own:
        is_gridded = placed is not None or hasattr(value, "domain")  # as climlab's fields are
        count = count_point_axes(axes, len(own[0].values)) if is_gridded else 1
    return _SplitAxes(axes[:count], axes[count:], is_on_grid=placed is not None)


def _shared_points(by_name: Sequence[tuple[str, Axes]]) -> Axes:
    """Return the axes of the points that all quantities share, with coordinates if any has them."""
    _, first_axes = by_name[0]
    expected = size_of(first_axes)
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
    """Return a parameter's field, on the `known` axes if they fit, or else on the grid's."""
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
    """Work out a model's layout from its first values.

    Args:
        variables: What the problem sets, observes and scores.
        read: Returns a quantity's first value.
        array_like: Takes a parameter and the shape of its values. Returns one of the model's arrays
            that has the same axes, or None.
    """
    scores_observed = variables.scored is variables.observed
    quantities = variables.observed if scores_observed else variables.observed + variables.scored
    names = [str(quantity.name) for quantity in quantities]
    values = [read(quantity) for quantity in quantities]
    splits = [
        _split_axes(quantity, value, variables)
        for quantity, value in zip(quantities, values, strict=True)
    ]
    if variables.grid and not any(split.is_on_grid for split in splits):
        raise _unused_grid(variables.grid, names, values)

    point_axes: Axes = ()
    if variables.local:
        points_by_name = [
            (name, split.of_points) for name, split in zip(names, splits, strict=True)
        ]
        point_axes = _shared_points(points_by_name)
    leading = (size_of(point_axes),) if point_axes else ()

    fields = tuple(
        Field(name, str(quantity.units), split.within_point, quantity.scored_by)
        for name, quantity, split in zip(names, quantities, splits, strict=True)
    )
    parameters = []
    for parameter in variables.parameters:
        like = array_like(parameter, (*leading, *parameter.limits.shape[1:]))
        like_axes = coordinates_of(like) or ()
        axes_within_point = like_axes[len(point_axes) :]
        parameters.append(_parameter_field(parameter, axes_within_point, variables.grid))

    count = len(variables.observed)
    observed = fields[:count]
    vectors = [as_floats(value).reshape(*leading, -1) for value in values]
    return Layout(
        point_axes=point_axes,
        observed=observed,
        scored=observed if scores_observed else fields[count:],
        parameters=tuple(parameters),
        limits=np.hstack([each.limits.reshape(3, -1) for each in variables.parameters]),
        first_observed=np.concatenate(vectors[:count], -1),
        first_scored=np.concatenate(vectors if scores_observed else vectors[count:], -1),
    )
