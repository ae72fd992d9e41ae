"""Find the area that each cell of one grid shares with each of another, from their corners.

Cells are drawn on a map of longitude and sin(latitude), which keeps areas. The cells of a
rectilinear grid are boxes there. Any other's edges are great circles, drawn in short pieces.
"""

from collections.abc import Sequence

import numpy as np
import shapely
from scipy import sparse

from rain.coordinates.cells import edges_of
from rain.coordinates.fields import Coordinate, Sites
from rain.observations.grids.geometry import unit_vectors
from rain.support.arrays import Array

_WIDEST_PIECE = 1.0  # degrees of longitude
_NEAR_A_POLE = 30.0  # degrees of longitude that an edge spans, where it also bends sharply
_MOST_PIECES = 2048  # of an edge
_CELLS_AT_ONCE = 20_000


def _along_edges(corners: Array, pieces: int) -> tuple[Array, Array]:
    """Return the longitudes and sin(latitude) round each cell, which end where they began."""
    starts = unit_vectors(*corners)[:, :, None]
    shares = np.arange(pieces)[:, None] / pieces
    points = (starts * (1 - shares) + np.roll(starts, -1, 1) * shares).reshape(len(starts), -1, 3)
    points = np.concatenate([points, points[:, :1]], 1)
    east = np.unwrap(np.rad2deg(np.arctan2(points[..., 1], points[..., 0])), period=360)
    return east, points[..., 2] / np.linalg.norm(points, axis=-1)


def _from_corners(sites: Sites) -> Array:
    assert sites.corners is not None
    longitudes = sites.corners[1]
    spans = abs((longitudes - np.roll(longitudes, 1, 1) + 180) % 360 - 180).max(1)
    wanted = spans / _WIDEST_PIECE * np.maximum(spans / _NEAR_A_POLE, 1)
    counts = 2 ** np.ceil(np.log2(np.clip(wanted, 1, _MOST_PIECES))).astype(int)
    polygons = np.empty(len(spans), object)
    for pieces in np.unique(counts):
        cells = np.flatnonzero(counts == pieces)
        east, north = _along_edges(sites.corners[:, cells], pieces)
        east -= east.min(1, keepdims=True) // 360 * 360
        # The outline of a cell that holds a pole goes right round, and is closed over that pole.
        holds_pole = abs(east[:, -1:] - east[:, :1]) > 180
        closing = np.where(holds_pole, np.sign(north[:, :1]), north[:, :1]).repeat(2, 1)
        outlines = np.hstack([east, east[:, [-1, 0]]]), np.hstack([north, closing])
        polygons[cells] = shapely.polygons(np.stack(outlines, -1))
    is_tangled = ~shapely.is_valid(polygons)  # as cells over land or at a fold can be
    polygons[is_tangled] = shapely.convex_hull(polygons[is_tangled])
    return polygons


def _polygons(grid: Sequence[Coordinate]) -> Array:
    """Return each cell's outline. Its western end lies between 0 and 360 degrees."""
    if grid[0].sites:
        return _from_corners(grid[0].sites)
    south, north = np.sin(np.deg2rad(edges_of(grid[0]))).T[:, :, None]
    edges = edges_of(grid[1])
    west, east = (edges - edges[:, :1] // 360 * 360).T
    return np.ravel(shapely.box(west, south, east, north))


def have_outlines(grid: Sequence[Coordinate]) -> bool:
    """Return whether the shape of a grid's cells is known."""
    if len(grid) == 1:
        return grid[0].sites is not None and grid[0].sites.corners is not None
    return len(grid) == 2 and all(np.ptp(edges_of(axis), axis=1).all() for axis in grid)


def shared_areas(
    first: Sequence[Coordinate], second: Sequence[Coordinate]
) -> tuple[sparse.csr_array, Array, Array]:
    """Return the (first's cell, second's cell) areas of overlap, and each grid's own areas."""
    ours, theirs = _polygons(first), _polygons(second)
    # A cell that reaches past 360 degrees is drawn again a turn to the west.
    places = []
    for polygons in (ours, theirs):
        across = np.flatnonzero(shapely.bounds(polygons)[:, 2] > 360)
        moved = shapely.transform(polygons[across], lambda points: points - [360, 0])
        places.append((np.append(polygons, moved), np.append(np.arange(len(polygons)), across)))
    (drawn, rows), (others, columns) = places
    tree = shapely.STRtree(others)
    found = sparse.csr_array((len(ours), len(theirs)))
    for start in range(0, len(drawn), _CELLS_AT_ONCE):
        own, other = tree.query(drawn[start : start + _CELLS_AT_ONCE])
        own += start
        is_repeat = (own >= len(ours)) & (other >= len(theirs))  # both have been moved
        own, other = own[~is_repeat], other[~is_repeat]
        areas = shapely.area(shapely.intersection(drawn[own], others[other]))
        found += sparse.csr_array((areas, (rows[own], columns[other])), found.shape)
    return found, shapely.area(ours), shapely.area(theirs)
