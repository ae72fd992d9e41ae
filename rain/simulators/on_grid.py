"""Give the arrays of a model, of which only the shapes are known, the axes of its grid."""

from collections.abc import Sequence
from itertools import accumulate
from operator import mul

from rain.coordinates.fields import Coordinate, size_of

Axes = tuple[Coordinate, ...]


def _running_sizes(axes: Sequence[Coordinate]) -> list[int]:
    return list(accumulate((len(axis.values) for axis in axes), mul, initial=1))


def unflattens(own: Sequence[Coordinate], axes: Sequence[Coordinate]) -> bool:
    """Whether an array's own axes are some others, perhaps with neighbours flattened into one."""
    return size_of(own) == size_of(axes) and set(_running_sizes(own)) <= set(_running_sizes(axes))


def on_grid(own: Axes, grid: Axes, local: bool) -> Axes | None:
    """Return an array's axes, or None if it lies on no part of the grid.

    It may hold the whole grid, its surface or its levels, and then have more axes of its own.
    """
    surface = tuple(axis for axis in grid if axis.is_horizontal)
    levels = tuple(axis for axis in grid if not axis.is_horizontal)
    parts = [grid, surface + levels if local else (), surface, levels]
    is_one_place = bool(surface) and size_of(surface) == 1
    if any(axis.is_labelled for axis in own):  # the model knows better, where it knows at all
        if is_one_place and not any(axis.is_horizontal for axis in own):
            return surface + own
        return own if any(part and unflattens(own, part) for part in parts) else None
    for count in range(len(own), -1, -1):
        for part in parts:
            if part and unflattens(own[:count], part):
                return part + own[count:]
    return None


def count_point_axes(axes: Axes, first_length: int) -> int:
    """Return how many leading axes are a local problem's points: at least the whole surface."""
    past_surface = max((i + 1 for i, axis in enumerate(axes) if axis.is_horizontal), default=1)
    past_first = next(i for i, size in enumerate(_running_sizes(axes)) if size >= first_length)
    return max(past_surface, past_first)
