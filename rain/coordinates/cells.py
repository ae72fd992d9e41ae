"""The cells around the points of an axis, and their sizes. Angles are in degrees."""

from collections.abc import Sequence

import numpy as np

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, PRESSURE
from rain.coordinates.fields import Coordinate
from rain.support.arrays import Array

_SMALLEST_HOLE = 10.0  # degrees
_MOST_GAUSSIAN_ROWS = 5000


def without_holes(gaps: Array) -> Array:
    """Narrow each gap that dwarfs both its neighbours: that is a hole, not a wide cell."""
    beside = np.maximum(np.roll(gaps, 1), np.roll(gaps, -1))
    return np.where((gaps > 3 * beside) & (gaps > _SMALLEST_HOLE), beside, gaps)


def _gaussian_edges(rows: Array) -> Array | None:
    """Return the edges that give ascending rows their Gaussian weights, if they are Gaussian."""
    from scipy.special import roots_legendre

    if not 4 <= len(rows) <= _MOST_GAUSSIAN_ROWS:
        return None
    sines, weights = roots_legendre(len(rows))
    if not np.allclose(np.rad2deg(np.arcsin(sines)), rows, 0, 2 / len(rows)):
        return None
    edges = np.rad2deg(np.arcsin(np.r_[-1, weights.cumsum()[:-1] - 1, 1]))
    return np.stack([edges[:-1], edges[1:]], 1)


def _latitude_edges(rows: Array) -> Array:
    if (gaussian := _gaussian_edges(rows)) is not None:
        return gaussian
    gaps = np.diff(rows)
    gaps = without_holes(np.r_[gaps[0], gaps, gaps[-1]])
    return np.stack([rows - gaps[:-1] / 2, rows + gaps[1:] / 2], 1).clip(-90, 90)


def _longitude_edges(columns: Array) -> Array:
    gaps = np.diff(columns, append=columns[0] + 360)
    beside = np.maximum(np.roll(gaps, 1), np.roll(gaps, -1))
    gaps = np.where(gaps > 1.9 * beside, beside, gaps)  # the outside of a region
    return np.stack([columns - np.roll(gaps, 1) / 2, columns + gaps / 2], 1)


def edges_of(axis: Coordinate) -> Array:
    """Return each cell's lower and upper edge. A lone point with no bounds has no width."""
    if axis.edges is not None:
        return axis.edges
    values = axis.values % 360 if axis.name == LONGITUDE else axis.values
    distinct, place = np.unique(np.round(values, 9), return_inverse=True)
    if len(distinct) == 1:
        return np.stack([values, values], 1).astype(float)
    if axis.name == LATITUDE:
        return _latitude_edges(distinct)[place]
    if axis.name == LONGITUDE:
        return _longitude_edges(distinct)[place] + (axis.values - values)[:, None]
    gaps = np.diff(distinct)
    lower = distinct - np.r_[gaps[0], gaps] / 2
    upper = distinct + np.r_[gaps, gaps[-1]] / 2
    return np.stack([lower, upper], 1)[place]


def _sizes_along(axis: Coordinate) -> Array:
    if axis.sites:
        return axis.sites.areas
    if len(axis.values) == 1:
        return np.ones(1)
    if axis.widths is not None:
        is_latitude = axis.name == LATITUDE
        return abs(axis.widths) * (np.cos(np.deg2rad(axis.values)) if is_latitude else 1)
    edges = edges_of(axis)
    return np.ptp(np.sin(np.deg2rad(edges)) if axis.name == LATITUDE else edges, axis=1)


def cell_sizes(axes: Sequence[Coordinate], by_mass: bool = False) -> Array | None:
    """Return each cell's area, or its mass, with a mean of 1. None if the axes give neither."""
    kinds = (LATITUDE, LONGITUDE, PRESSURE) if by_mass else (LATITUDE, LONGITUDE)
    sizes = np.ones(())
    is_known = False
    for axis in axes:
        if axis.sites or (axis.name in kinds and axis.units):
            sizes = np.multiply.outer(sizes, _sizes_along(axis))
            is_known = True
        else:
            sizes = np.multiply.outer(sizes, np.ones(len(axis.values)))
    return sizes / sizes.mean() if is_known else None
