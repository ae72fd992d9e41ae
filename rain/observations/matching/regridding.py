"""Move values over the Earth's surface, from a target's grid to a model's."""

import hashlib
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE
from rain.coordinates.cells import cell_sizes, edges_of
from rain.coordinates.coarsening import OUTSIDE
from rain.coordinates.fields import Coordinate, Sites, size_of
from rain.observations.grids.geometry import unit_vectors
from rain.observations.matching.overlaps import (
    COARSER,
    Overlap,
    containing,
    gathering,
    on_model_cells,
    overlap_along,
)
from rain.observations.matching.polygons import have_outlines, shared_areas
from rain.support.arrays import Array

LEAST_COVER = 0.1  # the share of a cell that must be observed, for it to be scored
_SAME_STATION = np.deg2rad(0.1)  # radians, or about 11 km: closer sites are the same
#: A target is coarser than a mesh if the mesh's sites fall in fewer cells than this, for each.
_COARSER_CELLS_PER_SITE = 0.8

#: A grid is its latitudes and its longitudes, in that order and either perhaps absent; or sites.
Grid = Sequence[Coordinate]
_LATEST: dict[tuple[bytes, bytes], Overlap] = {}


def _axis(grid: Grid, kind: str) -> Coordinate | None:
    return next((axis for axis in grid if axis.name == kind), None)


def _sites(grid: Grid) -> Sites | None:
    return grid[0].sites if grid else None


def _flat_indices(rows: Array, columns: Array, width: int) -> Array:
    """Return the index of each (row, column) in C order, or OUTSIDE if either is."""
    return np.where((rows == OUTSIDE) | (columns == OUTSIDE), OUTSIDE, rows * width + columns)


def _between_rectangles(target: Grid, model: Grid) -> Overlap:
    """Return the overlap of two rectilinear grids, as the product of those along each axis."""
    rows = overlap_along(_axis(target, LATITUDE), _axis(model, LATITUDE))
    columns = overlap_along(_axis(target, LONGITUDE), _axis(model, LONGITUDE))
    precedence = ("coarser", "points", "conservative", "same")
    return Overlap(
        sparse.kron(rows.of_target, columns.of_target, "csr"),
        sparse.kron(rows.of_model, columns.of_model, "csr"),
        _flat_indices(rows.spread[:, None], columns.spread, columns.of_model.shape[0]).ravel(),
        min(rows.method, columns.method, key=precedence.index),
    )


def _cells_holding(grid: Grid, sites: Sites) -> Array:
    """Return the cell of a rectilinear grid that holds each site, or OUTSIDE."""
    cells = np.zeros(len(sites.latitudes), int)
    for axis in grid:
        positions = sites.latitudes if axis.name == LATITUDE else sites.longitudes
        cells = _flat_indices(cells, containing(axis, positions), len(axis.values))
    return cells


def _nearest(model: Sites, latitudes: Array, longitudes: Array) -> Array:
    """Return the model's site for each position, or OUTSIDE for one that is beyond them all."""
    points = unit_vectors(model.latitudes, model.longitudes)
    tree = KDTree(points)
    reach = np.full(len(points), _SAME_STATION)
    if model.is_mesh and len(points) > 3:
        # A cell reaches as far as its third neighbour. The nearest point of all is its own.
        to_third_neighbour, _ = tree.query(points, k=[4])
        reach = np.maximum(reach, to_third_neighbour[:, 0])
    distances, cells = tree.query(unit_vectors(latitudes, longitudes))
    return np.where(distances <= reach[cells], cells, OUTSIDE)


def _averaging(cells: Array, count: int, areas: Array) -> sparse.csr_array:
    """Return the weights of an area mean over the sites in each cell.

    The least weight is 1, so that any one site is enough to pass `LEAST_COVER`.
    """
    positive = areas[areas > 0]
    return gathering(cells, count, areas / positive.min())


def _are_same_sites(first: Sites, second: Sites) -> bool:
    same_latitudes = np.array_equal(first.latitudes, second.latitudes)
    return same_latitudes and np.array_equal(first.longitudes, second.longitudes)


def _from_sites(target: Sites, model: Grid) -> Overlap:
    """Return the overlap of a target at stations, or on a mesh, with any grid of a model."""
    model_sites = _sites(model)
    if model_sites is None:
        cells = _cells_holding(model, target)
    elif _are_same_sites(model_sites, target):
        count = len(model_sites.areas)
        return on_model_cells(gathering(np.arange(count), count), "same")
    else:
        cells = _nearest(model_sites, target.latitudes, target.longitudes)
    return on_model_cells(_averaging(cells, size_of(model), target.areas), "points")


def _to_sites(target: Grid, model: Sites) -> Overlap:
    """Return the overlap of a rectilinear target with a model at stations, or on a mesh."""
    count = len(model.areas)
    cells = size_of(target)
    if len(target) == 2 and cells == 1 and target[0].edges is None:  # one station
        station = Sites(target[0].values, target[1].values, np.ones(1), False)
        return _from_sites(station, [Coordinate("cell", "", np.arange(count), sites=model)])
    held_by = _cells_holding(target, model)
    inside = held_by[held_by != OUTSIDE]
    is_coarser = model.is_mesh and len(np.unique(inside)) < _COARSER_CELLS_PER_SITE * len(inside)
    if is_coarser or len(target) < 2:
        own = gathering(np.arange(cells), cells)
        return Overlap(own, gathering(held_by, cells, model.areas), held_by, "coarser")
    holding = gathering(held_by, cells).T.tocsr()
    if not model.is_mesh:
        return on_model_cells(holding, "points")

    # Each site of the mesh takes the area mean of the cells that are nearest to it. A site that
    # has none takes the cell that holds it.
    latitudes, longitudes = np.meshgrid(target[0].values, target[1].values, indexing="ij")
    nearest = _nearest(model, latitudes.ravel(), longitudes.ravel())
    shares = gathering(nearest, count, np.ravel(cell_sizes(target)))  # type: ignore[arg-type]
    totals = shares.sum(1)
    is_empty = totals == 0
    means = sparse.diags_array(1 / np.where(is_empty, 1, totals)) @ shares
    fallbacks = sparse.diags_array(is_empty.astype(float)) @ holding
    return on_model_cells((means + fallbacks).tocsr(), "nearest")


def _measured_shares(grid: Grid, areas: Array) -> Array:
    """Return each cell's own measure of its area, over that of its outline. It is usually 1."""
    sites = _sites(grid)
    if sites is None:
        return np.ones(len(areas))
    shares = sites.areas / np.where(areas > 0, areas, np.inf)
    return shares / np.median(shares[shares > 0])


def _between_outlines(target: Grid, model: Grid) -> Overlap:
    """Return the conservative overlap of two grids whose cells have known shapes."""
    shared, model_areas, target_areas = shared_areas(model, target)

    def covering(shared: sparse.csr_array, areas: Array, shares: Array) -> sparse.csr_array:
        per_area = sparse.diags_array(1 / np.where(areas > 0, areas, np.inf))
        return (per_area @ shared @ sparse.diags_array(shares)).tocsr()

    # Cells are compared where they meet, since those of many grids shrink towards a pole.
    ours, theirs = shared.nonzero()
    if not len(ours) or np.median(target_areas[theirs] / model_areas[ours]) <= COARSER**2:
        of_target = covering(shared, model_areas, _measured_shares(target, target_areas))
        return on_model_cells(of_target, "conservative")
    of_model = covering(shared.T, target_areas, _measured_shares(model, model_areas))
    spread = np.where(shared.sum(1) > 0, shared.argmax(1), OUTSIDE)
    own = gathering(np.arange(len(target_areas)), len(target_areas))
    return Overlap(own, of_model, spread, "coarser")


def _outlines_key(grid: Grid) -> bytes:
    sites = _sites(grid)
    arrays = [sites.corners, sites.areas] if sites else [edges_of(axis) for axis in grid]
    return hashlib.sha256(b"|".join(np.asarray(each).tobytes() for each in arrays)).digest()


def _conservative(target: Grid, model: Grid) -> Overlap:
    """Return `_between_outlines`, which is slow, and is the same for each of a record's files."""
    key = _outlines_key(target), _outlines_key(model)
    if key not in _LATEST:
        _LATEST.clear()
        _LATEST[key] = _between_outlines(target, model)
    return _LATEST[key]


def overlap_of(target: Grid, model: Grid) -> Overlap:
    """Return how a target's grid lies over a model's."""
    target_sites = _sites(target)
    model_sites = _sites(model)
    are_same = target_sites and model_sites and _are_same_sites(target_sites, model_sites)
    has_mesh = (target_sites or model_sites) and not are_same
    if has_mesh and have_outlines(target) and have_outlines(model):
        return _conservative(target, model)
    if target_sites:
        return _from_sites(target_sites, model)
    if model_sites:
        return _to_sites(target, model_sites)
    return _between_rectangles(target, model)


def weighted_sums(matrix: sparse.csr_array, values: Array) -> tuple[Array, Array]:
    """Return the (..., cell) sums of (..., point) values and of their weights, less any NaN."""
    columns = values.reshape(-1, values.shape[-1]).T
    is_missing = np.isnan(columns)
    if is_missing.any():
        totals = matrix @ np.where(is_missing, 0.0, columns)
        cover = matrix @ (1.0 - is_missing)
    else:
        totals = matrix @ columns
        cover = np.broadcast_to(matrix.sum(1)[:, None], totals.shape)
    shape = *values.shape[:-1], -1
    return totals.T.reshape(shape), cover.T.reshape(shape)


def regridded(overlap: Overlap, values: Array) -> Array:
    """Return a target's (..., point) values at the model's points. A mean leaves out any NaN."""
    totals, cover = weighted_sums(overlap.of_target, values)
    means = totals / np.where(cover > LEAST_COVER, cover, np.nan)
    return np.where(overlap.spread == OUTSIDE, np.nan, means[..., overlap.spread])
