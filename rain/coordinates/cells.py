"""Work out the edges and sizes of the cells around an axis's points. Angles are in degrees."""

from collections.abc import Sequence

import numpy as np

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, PRESSURE
from rain.coordinates.fields import Coordinate
from rain.support.arrays import Array

# A gap between points is a hole in the grid if it is this many times as wide as both of its
# neighbours, and also wider than the smallest hole.
_HOLE_RATIO = 3
_SMALLEST_HOLE = 10.0  # degrees
_REGION_GAP_RATIO = 1.9  # a gap in longitude this much wider than its neighbours ends a region
_FEWEST_GAUSSIAN_ROWS = 4
_MOST_GAUSSIAN_ROWS = 5000


def _wider_neighbour(gaps: Array) -> Array:
    """Return the wider of each gap's two neighbours. The first and last gaps are neighbours."""
    return np.maximum(np.roll(gaps, 1), np.roll(gaps, -1))


def without_holes(gaps: Array) -> Array:
    """Return the gaps between points, with each hole in the grid narrowed to its wider neighbour.

    Otherwise the cells on either side of a hole would be given the area that has no data.
    """
    neighbour = _wider_neighbour(gaps)
    is_hole = (gaps > _HOLE_RATIO * neighbour) & (gaps > _SMALLEST_HOLE)
    return np.where(is_hole, neighbour, gaps)


def _gaussian_edges(latitudes: Array) -> Array | None:
    """Return the edges of a Gaussian grid's rows, or None if the latitudes are not Gaussian.

    The latitudes ascend. The edges make each row's area proportional to its quadrature weight.
    """
    from scipy.special import roots_legendre

    if not _FEWEST_GAUSSIAN_ROWS <= len(latitudes) <= _MOST_GAUSSIAN_ROWS:
        return None
    sines, weights = roots_legendre(len(latitudes))
    gaussian_latitudes = np.rad2deg(np.arcsin(sines))
    if not np.allclose(gaussian_latitudes, latitudes, rtol=0, atol=2 / len(latitudes)):
        return None
    edge_sines = np.r_[-1, weights.cumsum()[:-1] - 1, 1]
    edges = np.rad2deg(np.arcsin(edge_sines))
    return np.stack([edges[:-1], edges[1:]], 1)


def halfway_edges(latitudes: Array) -> Array:
    """Return the southern and northern edges that lie halfway between ascending latitudes."""
    gaps = np.diff(latitudes)
    gaps = without_holes(np.r_[gaps[0], gaps, gaps[-1]])
    south = latitudes - gaps[:-1] / 2
    north = latitudes + gaps[1:] / 2
    return np.stack([south, north], 1)


def _latitude_edges(latitudes: Array) -> Array:
    """Return the southern and northern edge of each of some ascending latitudes."""
    gaussian = _gaussian_edges(latitudes)
    return halfway_edges(latitudes).clip(-90, 90) if gaussian is None else gaussian


def _longitude_edges(longitudes: Array) -> Array:
    """Return the western and eastern edge of each of some ascending longitudes."""
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    neighbour = _wider_neighbour(gaps)
    # On a regional grid, one gap is the rest of the circle, which belongs to no cell.
    gaps = np.where(gaps > _REGION_GAP_RATIO * neighbour, neighbour, gaps)
    west = longitudes - np.roll(gaps, 1) / 2
    east = longitudes + gaps / 2
    return np.stack([west, east], 1)


def edges_of(axis: Coordinate) -> Array:
    """Return the lower and upper edge of each cell of an axis, with the shape (points, 2).

    Unless the axis has bounds, the edges are inferred from its points. A lone point has no width.
    """
    if axis.edges is not None:
        return axis.edges
    values = axis.values % 360 if axis.name == LONGITUDE else axis.values
    distinct, inverse = np.unique(np.round(values, 9), return_inverse=True)
    if len(distinct) == 1:
        return np.stack([values, values], 1).astype(float)
    if axis.name == LATITUDE:
        return _latitude_edges(distinct)[inverse]
    if axis.name == LONGITUDE:
        whole_turns = axis.values - values  # degrees, which the modulo took away
        return _longitude_edges(distinct)[inverse] + whole_turns[:, None]
    gaps = np.diff(distinct)
    lower = distinct - np.r_[gaps[0], gaps] / 2
    upper = distinct + np.r_[gaps, gaps[-1]] / 2
    return np.stack([lower, upper], 1)[inverse]


def repeats_of(longitudes: Array) -> Array:
    """Return how often each longitude occurs, since a grid may hold both 0 and 360 degrees."""
    on_circle = np.round(longitudes, 9) % 360
    _, place, counts = np.unique(on_circle, return_inverse=True, return_counts=True)
    return counts[place]


def _sizes_along(axis: Coordinate) -> Array:
    """Return the factor that one axis contributes to each cell's area or mass."""
    if axis.sites:
        return axis.sites.areas
    if len(axis.values) == 1:
        return np.ones(1)
    if axis.widths is not None:
        if axis.name == LATITUDE:
            return abs(axis.widths) * np.cos(np.deg2rad(axis.values))
        return abs(axis.widths)
    edges = edges_of(axis)
    if axis.name == LATITUDE:
        edges = np.sin(np.deg2rad(edges))  # the area of a band is proportional to d(sin latitude)
    sizes = np.ptp(edges, axis=1)
    return sizes / repeats_of(axis.values) if axis.name == LONGITUDE else sizes


def cell_sizes(axes: Sequence[Coordinate], by_mass: bool = False) -> Array | None:
    """Return the relative area or mass of each cell of a grid.

    Args:
        axes: The grid's axes, in order.
        by_mass: Whether to multiply each area by the cell's thickness in pressure.

    Returns:
        An array of the grid's shape with a mean of 1, or None if no axis says anything of size.
    """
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
