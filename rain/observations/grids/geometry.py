"""Compute the areas of the cells around points on a sphere.

Positions are in degrees. Areas serve only as weights, so their units differ between functions.
"""

import numpy as np
from scipy.spatial import KDTree, QhullError, SphericalVoronoi

from rain.coordinates.cells import halfway_edges, without_holes
from rain.support.arrays import Array

_MAX_VORONOI_POINTS = 300_000  # beyond this it takes minutes and gigabytes
_NEIGHBOURS = 8  # the nearest points, from which the density around a scattered point is judged


def latitude_cells(latitude: Array) -> tuple[Array, Array]:
    """Return the southern and northern edge of each point's row."""
    rows, inverse = np.unique(latitude.round(5), return_inverse=True)
    # A lone row is taken to be one degree wide.
    edges = halfway_edges(rows) if len(rows) > 1 else rows[:, None] + [-0.5, 0.5]
    south, north = edges[inverse].T
    return south, north


def longitude_widths(longitude: Array) -> Array:
    """Return each point's width in degrees. Repeated longitudes, such as 0 and 360, share one."""
    columns, inverse, repeats = np.unique(
        longitude.round(5) % 360, return_inverse=True, return_counts=True
    )
    gaps = without_holes(np.diff(columns, append=columns[0] + 360))
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[inverse]


def row_areas(latitude: Array, longitude: Array) -> Array:
    """Return the areas of points that lie in rows of latitude, as on regular and reduced grids."""
    south, north = latitude_cells(latitude)
    _, inverse, counts = np.unique(latitude.round(5), return_inverse=True, return_counts=True)
    widths = 360 / counts[inverse]
    if counts.max() > 1:
        points_by_row = np.split(np.argsort(inverse, kind="stable"), np.cumsum(counts)[:-1])
        for row in points_by_row:
            widths[row] = longitude_widths(longitude[row])
        alone = counts[inverse] == 1  # the tip of a region, which does not go round the Earth
        widths[alone] = np.median(widths[~alone])
    return np.cos(np.deg2rad(latitude)) * (north - south) * widths


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Return the x, y and z of points on the unit sphere, along a new last axis."""
    phi, lam = np.deg2rad(latitude), np.deg2rad(longitude)
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)


def curvilinear_areas(latitude: Array, longitude: Array) -> Array:
    """Return the areas of a grid whose last two axes run along its rows and columns."""
    along, across = np.gradient(unit_vectors(latitude, longitude), axis=(-3, -2))
    return np.linalg.norm(np.cross(along, across), axis=-1)


def polygon_areas(latitude: Array, longitude: Array) -> Array:
    """Return the areas, in steradians, of cells whose corners run along the last axis.

    Each cell is cut into triangles that fan out from its first corner. A triangle of unit vectors
    a, b and c has the solid angle E given by Van Oosterom and Strackee (1983):

        tan(E / 2) = a . (b x c) / (1 + a . b + b . c + c . a)
    """
    corners = unit_vectors(latitude, longitude)
    a = corners[..., :1, :]
    b = corners[..., 1:-1, :]
    c = corners[..., 2:, :]
    triple_product = (a * np.cross(b, c)).sum(-1)
    denominator = 1 + (a * b + b * c + c * a).sum(-1)
    return abs(2 * np.arctan2(triple_product, denominator)).sum(-1)


def scattered_areas(latitude: Array, longitude: Array) -> Array:
    """Return the area that is nearer to each point than to any other, which is its Voronoi cell.

    If there are very few points, they weigh equally. If the cells cannot be computed, the areas are
    estimated from the distance to each point's neighbours.
    """
    points, inverse, repeats = np.unique(
        unit_vectors(latitude, longitude).round(6) + 0.0,  # adding zero turns -0.0 into 0.0
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    if len(points) <= _NEIGHBOURS:
        return np.ones(len(latitude))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    distances, _ = KDTree(points).query(points, [_NEIGHBOURS + 1])  # the nearest is itself
    neighbourhood = np.pi * distances[:, 0] ** 2  # the area of the disc that holds the neighbours
    areas = neighbourhood / _NEIGHBOURS
    if len(points) <= _MAX_VORONOI_POINTS:
        try:
            cells = SphericalVoronoi(points, threshold=1e-9).calculate_areas()
        except (ValueError, QhullError):  # they lie along one circle
            cells = areas
        # The cells at the edge of a region would take in the rest of the Earth.
        inner = cells <= neighbourhood
        if inner.any():
            areas = np.where(inner, cells, np.median(cells[inner]))
    return (areas / repeats)[inverse.ravel()]
