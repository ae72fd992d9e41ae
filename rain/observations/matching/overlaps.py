"""Find how a target's cells overlap a model's, along latitude or along longitude."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE
from rain.coordinates.cells import cell_sizes, edges_of, repeats_of
from rain.coordinates.coarsening import OUTSIDE
from rain.coordinates.fields import Coordinate
from rain.support.arrays import Array

COARSER = 1.1  # a target is coarser if its cells are this many times as wide as the model's
_SAME_CENTRE = 0.01  # of a cell's width: two centres that are closer than this are the same


class Overlap(NamedTuple):
    """Target and model are compared on the model's cells, or on the target's if those are coarser.

    Both matrices have a row for each cell of that comparison.
    """

    of_target: sparse.csr_array  # the share of the cell that each of the target's covers
    of_model: sparse.csr_array  # the weight in it of each of the model's
    spread: Array  # for each of the model's cells, the one that stands for it, or OUTSIDE
    method: str  # "same", "conservative", "points", "nearest" or "coarser"


def gathering(rows: Array, count: int, weights: Array | float = 1.0) -> sparse.csr_array:
    """Return the sparse matrix that sums values into rows, with the shape (count, len(rows)).

    Args:
        rows: For each value, the row that it is added to, or OUTSIDE to leave it out.
        count: The number of rows.
        weights: What each value is multiplied by.
    """
    inside = np.flatnonzero(rows != OUTSIDE)
    data = np.broadcast_to(weights, rows.shape)[inside].astype(float)
    return sparse.csr_array((data, (rows[inside], inside)), shape=(count, len(rows)))


def on_model_cells(of_target: sparse.csr_array, method: str) -> Overlap:
    """Return an overlap in which each of the model's cells is compared by itself."""
    cells = np.arange(of_target.shape[0])
    return Overlap(of_target, gathering(cells, len(cells)), cells, method)


def containing(axis: Coordinate, positions: Array) -> Array:
    """Return the cell that holds each position, or OUTSIDE."""
    lower, upper = edges_of(axis).T
    widths = upper - lower
    if axis.name == LONGITUDE:
        lower = lower % 360
        positions = positions % 360
    order = np.argsort(lower)
    # Before the first lower edge comes the last cell, which may reach round the Earth.
    cells = order[np.searchsorted(lower[order], positions + 1e-9, "right") - 1]
    within = positions + 1e-9 - lower[cells]
    if axis.name == LONGITUDE:
        within %= 360
    return np.where((within >= 0) & (within <= widths[cells] + 1e-4), cells, OUTSIDE)


def _covered_shares(rows: Coordinate, columns: Coordinate) -> sparse.csr_array:
    """Return the matrix of the share of each cell of `rows` that each cell of `columns` covers.

    The shares are of area, which is proportional to the steps in longitude and in sin(latitude).
    """
    row_edges, column_edges = edges_of(rows), edges_of(columns)
    turns = [0]
    repeats: Array = np.ones(len(column_edges))
    if rows.name == LATITUDE:
        row_edges = np.sin(np.deg2rad(row_edges))
        column_edges = np.sin(np.deg2rad(column_edges))
    else:
        # Start every cell between 0 and 360 degrees, and look a turn to either side too.
        row_edges = row_edges - row_edges[:, :1] // 360 * 360
        column_edges = column_edges - column_edges[:, :1] // 360 * 360
        turns = [-360, 0, 360]
        repeats = repeats_of(columns.values)
    shares = []
    for lower, upper in row_edges:
        shared: Array | int = 0
        for turn in turns:
            start = np.maximum(lower, column_edges[:, 0] + turn)
            end = np.minimum(upper, column_edges[:, 1] + turn)
            shared = shared + (end - start).clip(0)
        share = shared / (upper - lower) / repeats
        shares.append(sparse.csr_array(np.where(share > 1e-9, share, 0)[None]))
    return sparse.vstack(shares, format="csr")


def _same_cells(target: Coordinate, model: Coordinate) -> Array | None:
    """Return the model's cell for each of the target's, if both are parts of one grid."""
    cells = containing(model, target.values)
    found = cells[cells != OUTSIDE]
    differences = target.values[cells != OUTSIDE] - model.values[found]
    apart = abs((differences + 180) % 360 - 180)
    widths = np.ptp(edges_of(model), axis=1)[found]
    if not len(found) or (apart > _SAME_CENTRE * widths).any():
        return None
    if target.edges is not None:
        are_as_wide = np.median(np.ptp(target.edges, axis=1)) < COARSER * np.median(widths)
        return cells if are_as_wide else None
    # A target with only every second centre is a coarser grid. One with some neighbours has gaps.
    ranks = np.unique(np.argsort(np.argsort(model.values))[found])
    return cells if len(ranks) == 1 or np.diff(ranks).min() == 1 else None


def _sizes(axis: Coordinate) -> Array:
    sizes = cell_sizes([Coordinate(axis.name, axis.units, axis.values, edges=axis.edges)])
    assert sizes is not None
    return sizes


def _usual_width(axis: Coordinate) -> float:
    """Return the median width of an axis's cells, in degrees. It is 0 for points."""
    return np.median(np.ptp(edges_of(axis), axis=1))


def overlap_along(target: Coordinate | None, model: Coordinate | None) -> Overlap:
    """Return the overlap of two axes of latitude, or of longitude.

    An axis that is None counts as one cell that covers everything, as in a zonal mean.
    """
    if model is None:
        sizes = np.ones(1) if target is None else _sizes(target)
        return on_model_cells(sparse.csr_array(sizes[None] / sizes.sum()), "same")
    count = len(model.values)
    if target is None:
        everywhere = np.zeros(count, int)
        whole = gathering(everywhere[:1], 1)
        return Overlap(whole, gathering(everywhere, 1, _sizes(model)), everywhere, "coarser")
    target_width, model_width = _usual_width(target), _usual_width(model)
    if not target_width:
        return on_model_cells(gathering(containing(model, target.values), count), "points")
    if not model_width:
        held = gathering(containing(target, model.values), len(target.values))
        return on_model_cells(held.T.tocsr(), "points")
    cells = _same_cells(target, model)
    if cells is not None:
        return on_model_cells(gathering(cells, count), "same")
    if target_width > COARSER * model_width:
        own = gathering(np.arange(len(target.values)), len(target.values))
        spread = containing(target, model.values)
        return Overlap(own, _covered_shares(target, model), spread, "coarser")
    return on_model_cells(_covered_shares(model, target), "conservative")
