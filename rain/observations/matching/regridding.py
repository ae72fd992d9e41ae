"""Move values over the Earth's surface, from a target's grid to a model's."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE
from rain.coordinates.cells import cell_sizes
from rain.coordinates.fields import Coordinate, Sites, size_of
from rain.observations.grids.geometry import unit_vectors
from rain.observations.matching.overlaps import (
    OUTSIDE,
    Overlap,
    containing,
    gathering,
    on_model_cells,
    overlap_along,
)
from rain.support.arrays import Array

LEAST_COVER = 0.1  # of a cell, for the observations in it to count
_SAME_STATION = np.deg2rad(0.1)

#: A grid is its latitudes and its longitudes, in that order and either perhaps absent; or sites.
Grid = Sequence[Coordinate]


def _axis(grid: Grid, kind: str) -> Coordinate | None:
    return next((axis for axis in grid if axis.name == kind), None)


def _sites(grid: Grid) -> Sites | None:
    return grid[0].sites if grid else None


def _joined(rows: Array, columns: Array, width: int) -> Array:
    return np.where((rows == OUTSIDE) | (columns == OUTSIDE), OUTSIDE, rows * width + columns)


def _between_rectangles(target: Grid, model: Grid) -> Overlap:
    rows, columns = (
        overlap_along(_axis(target, kind), _axis(model, kind)) for kind in (LATITUDE, LONGITUDE)
    )
    methods = rows.method, columns.method
    return Overlap(
        sparse.kron(rows.of_target, columns.of_target, "csr"),
        sparse.kron(rows.of_model, columns.of_model, "csr"),
        _joined(rows.spread[:, None], columns.spread, columns.of_model.shape[0]).ravel(),
        next(each for each in ("coarser", "points", "conservative", "same") if each in methods),
    )


def _cells_holding(grid: Grid, sites: Sites) -> Array:
    cells = np.zeros(len(sites.latitudes), int)
    for axis in grid:
        positions = sites.latitudes if axis.name == LATITUDE else sites.longitudes
        cells = _joined(cells, containing(axis, positions), len(axis.values))
    return cells


def _nearest(model: Sites, latitudes: Array, longitudes: Array) -> Array:
    """Return the model's site for each position, or OUTSIDE for one that is beyond them all."""
    points = unit_vectors(model.latitudes, model.longitudes)
    tree = KDTree(points)
    reach = np.full(len(points), _SAME_STATION)
    if model.is_mesh and len(points) > 3:
        reach = np.maximum(reach, tree.query(points, [4])[0][:, 0])
    distances, cells = tree.query(unit_vectors(latitudes, longitudes))
    return np.where(distances <= reach[cells], cells, OUTSIDE)


def _averaging(cells: Array, count: int, areas: Array) -> sparse.csr_array:
    """Return the matrix of the mean over the sites in each cell. Any one of them is enough."""
    positive = areas[areas > 0]
    return gathering(cells, count, areas / positive.min())


def _from_sites(target: Sites, model: Grid) -> Overlap:
    ours = _sites(model)
    if ours is None:
        cells = _cells_holding(model, target)
    elif all(
        np.array_equal(getattr(ours, name), getattr(target, name))
        for name in ("latitudes", "longitudes")
    ):
        count = len(ours.areas)
        return on_model_cells(gathering(np.arange(count), count), "same")
    else:
        cells = _nearest(ours, target.latitudes, target.longitudes)
    return on_model_cells(_averaging(cells, size_of(model), target.areas), "points")


def _to_sites(target: Grid, model: Sites) -> Overlap:
    count, cells = len(model.areas), size_of(target)
    if len(target) == 2 and cells == 1 and target[0].edges is None:  # one station
        station = Sites(target[0].values, target[1].values, np.ones(1), False)
        return _from_sites(station, [Coordinate("cell", "", np.arange(count), sites=model)])
    held_by = _cells_holding(target, model)
    inside = held_by[held_by != OUTSIDE]
    is_coarser = model.is_mesh and len(np.unique(inside)) < 0.8 * len(inside)
    if is_coarser or len(target) < 2:
        own = gathering(np.arange(cells), cells)
        return Overlap(own, gathering(held_by, cells, model.areas), held_by, "coarser")
    holding = gathering(held_by, cells).T.tocsr()
    if not model.is_mesh:
        return on_model_cells(holding, "points")
    latitudes, longitudes = np.meshgrid(target[0].values, target[1].values, indexing="ij")
    nearest = _nearest(model, latitudes.ravel(), longitudes.ravel())
    shares = gathering(nearest, count, np.ravel(cell_sizes(target)))  # type: ignore[arg-type]
    totals = shares.sum(1)
    is_empty = totals == 0
    means = sparse.diags_array(1 / np.where(is_empty, 1, totals)) @ shares
    return on_model_cells((means + sparse.diags_array(1.0 * is_empty) @ holding).tocsr(), "nearest")


def overlap_of(target: Grid, model: Grid) -> Overlap:
    """Return how a target's grid lies over a model's."""
    if sites := _sites(target):
        return _from_sites(sites, model)
    if sites := _sites(model):
        return _to_sites(target, sites)
    return _between_rectangles(target, model)


def spread_means(matrix: sparse.csr_array, spread: Array, values: Array, least: float) -> Array:
    """Average (..., point) values that are not NaN into cells, and give each model cell its own."""
    columns = values.reshape(-1, values.shape[-1]).T
    is_missing = np.isnan(columns)
    if is_missing.any():
        totals = matrix @ np.where(is_missing, 0.0, columns)
        cover = matrix @ (1.0 - is_missing)
    else:
        totals = matrix @ columns
        cover = matrix.sum(1)[:, None]
    means = totals / np.where(cover > least, cover, np.nan)
    found = np.where(spread == OUTSIDE, np.nan, means[spread].T)
    return found.reshape(*values.shape[:-1], len(spread))


def regridded(overlap: Overlap, values: Array) -> Array:
    """Return a target's (..., point) values at the model's points."""
    return spread_means(overlap.of_target, overlap.spread, values, LEAST_COVER)
