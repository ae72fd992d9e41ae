"""Work out which axes of the user's `grid` a model's array lies on, from the array's shape."""

from collections.abc import Sequence
from itertools import accumulate
from operator import mul

from rain.coordinates.fields import Coordinate, size_of

Axes = tuple[Coordinate, ...]


def _running_sizes(axes: Sequence[Coordinate]) -> list[int]:
    """Return 1, and then the number of points on the first axis, the first two, and so on."""
    return list(accumulate((len(axis.values) for axis in axes), mul, initial=1))


def is_flattening_of(own: Sequence[Coordinate], axes: Sequence[Coordinate]) -> bool:
    """Whether `own` could be `axes`, perhaps with some neighbouring axes flattened into one."""
    lengths = [n for x in axes for n in (x.sites and x.sites.shape) or (len(x.values),)]
    breaks = set(accumulate(lengths, mul, initial=1))  # a curvilinear grid has one between its axes
    return size_of(own) == size_of(axes) and set(_running_sizes(own)) <= breaks


def on_grid(own: Axes, grid: Axes, local: bool) -> Axes | None:
    """Return an array's axes in terms of the grid, or None if it lies on no part of the grid.

    The array may hold the whole grid, its surface or its levels, followed by more axes of its own.

    Args:
        own: The array's axes as far as they are known. They may be merely numbered.
        grid: The axes of the problem's `grid`.
        local: Whether the problem is local, in which case the surface may precede the levels.
    """
    surface = tuple(axis for axis in grid if axis.is_horizontal)
    levels = tuple(axis for axis in grid if not axis.is_horizontal)
    columns = surface + levels if local else ()
    parts = [part for part in (grid, columns, surface, levels) if part]
    is_one_place = bool(surface) and size_of(surface) == 1
    is_curvilinear = any(axis.sites and axis.sites.shape for axis in surface)
    # The model's own coordinates take precedence, unless they can only be nominal.
    if any(axis.is_labelled for axis in own) and not is_curvilinear:
        if is_one_place and not any(axis.is_horizontal for axis in own):
            return surface + own
        return own if any(is_flattening_of(own, part) for part in parts) else None
    for count in range(len(own), -1, -1):
        for part in parts:
            if is_flattening_of(own[:count], part):
                return part + own[count:]
    return None


def count_point_axes(axes: Axes, first_length: int) -> int:
    """Return how many of the leading `axes` make up a local problem's points.

    They cover the whole surface, and at least the array's first dimension, of `first_length`.
    """
    past_surface = max((i + 1 for i, axis in enumerate(axes) if axis.is_horizontal), default=1)
    past_first = next(i for i, size in enumerate(_running_sizes(axes)) if size >= first_length)
    return max(past_surface, past_first)
