"""Areas on the sphere of the cells around points, which are given in degrees."""

import numpy as np
from scipy.spatial import KDTree, QhullError, SphericalVoronoi

from rain.coordinates.cells import without_holes
from rain.support.arrays import Array

_MAX_VORONOI_POINTS = 300_000  # beyond this it takes minutes and gigabytes
_NEIGHBOURS = 8


def latitude_cells(latitude: Array) -> tuple[Array, Array]:
    """Return the southern and northern edge of each point's row."""
    rows, place = np.unique(latitude.round(5), return_inverse=True)
    gaps = np.diff(rows) if len(rows) > 1 else np.ones(1)
    gaps = without_holes(np.r_[gaps[0], gaps[: len(rows) - 1], gaps[-1]])
    return (rows - gaps[:-1] / 2)[place], (rows + gaps[1:] / 2)[place]


def longitude_widths(longitude: Array) -> Array:
    """Return each point's degrees of longitude, shared if it is repeated, as 0 is by 360."""
    columns, place, repeats = np.unique(
        longitude.round(5) % 360, return_inverse=True, return_counts=True
    )
    gaps = without_holes(np.diff(columns, append=columns[0] + 360))
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[place]


def row_areas(latitude: Array, longitude: Array | None = None) -> Array:
    """Return the areas of points that lie in rows of latitude, as on regular and reduced grids."""
    south, north = latitude_cells(latitude)
    _, place, counts = np.unique(latitude.round(5), return_inverse=True, return_counts=True)
    widths = 360 / counts[place]
    if longitude is not None and counts.max() > 1:
        for row in np.split(np.argsort(place, kind="stable"), np.cumsum(counts)[:-1]):
            widths[row] = longitude_widths(longitude[row])
        alone = counts[place] == 1  # the tip of a region, which does not go round the Earth
        widths[alone] = np.median(widths[~alone])
    return np.cos(np.deg2rad(latitude)) * (north - south) * widths


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Return points on the unit sphere."""
    phi, lam = np.deg2rad(latitude), np.deg2rad(longitude)
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)


def curvilinear_areas(latitude: Array, longitude: Array) -> Array:
    """Return the areas of a grid whose last two axes run along its rows and columns."""
    along, across = np.gradient(unit_vectors(latitude, longitude), axis=(-3, -2))
    return np.linalg.norm(np.cross(along, across), axis=-1)


def polygon_areas(latitude: Array, longitude: Array) -> Array:
    """Return the areas of cells whose corners run along the last axis."""
    corners = unit_vectors(latitude, longitude)
    a, b, c = corners[..., :1, :], corners[..., 1:-1, :], corners[..., 2:, :]
    volume = (a * np.cross(b, c)).sum(-1)  # each triangle's solid angle, after Van Oosterom
    return abs(2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(-1))).sum(-1)


def scattered_areas(latitude: Array, longitude: Array) -> Array:
    """Return the area that is nearer to each point than to any other. A few weigh equally."""
    points, place, repeats = np.unique(
        unit_vectors(latitude, longitude).round(6) + 0.0,
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    if len(points) <= _NEIGHBOURS:
        return np.ones(len(latitude))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    neighbourhood = np.pi * KDTree(points).query(points, [_NEIGHBOURS + 1])[0][:, 0] ** 2
    areas = neighbourhood / _NEIGHBOURS
    if len(points) <= _MAX_VORONOI_POINTS:
        try:
            cells = SphericalVoronoi(points, threshold=1e-9).calculate_areas()
        except (ValueError, QhullError):  # they lie along one circle
            cells = areas
        # The cells at the edge of a region would take in the rest of the Earth.
        if (inner := cells <= neighbourhood).any():
            areas = np.where(inner, cells, np.median(cells[inner]))
    return (areas / repeats)[place.ravel()]
