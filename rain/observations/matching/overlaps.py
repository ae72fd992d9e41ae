"""How the cells along one axis of a target lie over those of a model."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE
from rain.coordinates.cells import cell_sizes, edges_of
from rain.coordinates.fields import Coordinate
from rain.support.arrays import Array

_COARSER = 1.1  # times the model's spacing
_SAME_CENTRE = 0.01  # of a cell's width
OUTSIDE = -1


class Overlap(NamedTuple):
    """Target and model are compared on the model's cells, or on the target's if those are coarser.

    Both matrices have a row for each cell of that comparison.
    """

    of_target: sparse.csr_array  # the share of the cell that each of the target's covers
    of_model: sparse.csr_array  # the weight in it of each of the model's
    spread: Array  # for each of the model's cells, the one that stands for it, or OUTSIDE
    method: str


def gathering(rows: Array, count: int, weights: Array | float = 1.0) -> sparse.csr_array:
    """Return the matrix that adds each of some values to the row given for it, unless OUTSIDE."""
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
        lower, positions = lower % 360, positions % 360
    order = np.argsort(lower)
    # Before the first lower edge comes the last cell, which may reach round the Earth.
    cells = order[np.searchsorted(lower[order], positions + 1e-9, "right") - 1]
    within = positions + 1e-9 - lower[cells]
    if axis.name == LONGITUDE:
        within %= 360
    return np.where((within >= 0) & (within <= widths[cells] + 1e-4), cells, OUTSIDE)


def _shared_sizes(rows: Coordinate, columns: Coordinate) -> sparse.csr_array:
    """Return the share of each row's cell that each column's covers."""
    ours, theirs = edges_of(rows), edges_of(columns)
    turns = [0]
    repeats: Array = np.ones(len(theirs))
    if rows.name == LATITUDE:
        ours, theirs = np.sin(np.deg2rad(ours)), np.sin(np.deg2rad(theirs))
    else:
        ours, theirs = (edges - edges[:, :1] // 360 * 360 for edges in (ours, theirs))
        turns = [-360, 0, 360]
        _, place, counts = np.unique(columns.values % 360, return_inverse=True, return_counts=True)
        repeats = 1.0 * counts[place]  # as 0 is repeated by 360
    shares = []
    for lower, upper in ours:
        shared = sum(
            (np.minimum(upper, theirs[:, 1] + turn) - np.maximum(lower, theirs[:, 0] + turn)).clip(
                0
            )
            for turn in turns
        )
        share = shared / (upper - lower) / repeats
        shares.append(sparse.csr_array(np.where(share > 1e-9, share, 0)[None]))
    return sparse.vstack(shares, format="csr")


def _same_cells(target: Coordinate, model: Coordinate) -> Array | None:
    """Return the model's cell for each of the target's, if both are parts of one grid."""
    cells = containing(model, target.values)
    found = cells[cells != OUTSIDE]
    apart = abs((target.values[cells != OUTSIDE] - model.values[found] + 180) % 360 - 180)
    widths = np.ptp(edges_of(model), axis=1)[found]
    if not len(found) or (apart > _SAME_CENTRE * widths).any():
        return None
    if target.edges is not None:
        are_as_wide = np.median(np.ptp(target.edges, axis=1)) < _COARSER * np.median(widths)
        return cells if are_as_wide else None
    # Every second centre is a coarser grid, but a few left out are gaps.
    ranks = np.unique(np.argsort(np.argsort(model.values))[found])
    return cells if len(ranks) == 1 or np.diff(ranks).min() == 1 else None


def _sizes(axis: Coordinate) -> Array:
    sizes = cell_sizes([Coordinate(axis.name, axis.units, axis.values, edges=axis.edges)])
    assert sizes is not None
    return sizes


def overlap_along(target: Coordinate | None, model: Coordinate | None) -> Overlap:
    """Match latitudes, or longitudes. An absent axis is one cell, which holds everything."""
    if model is None:
        sizes = np.ones(1) if target is None else _sizes(target)
        return on_model_cells(sparse.csr_array(sizes[None] / sizes.sum()), "same")
    count = len(model.values)
    if target is None:
        everywhere = np.zeros(count, int)
        whole = gathering(everywhere[:1], 1)
        return Overlap(whole, gathering(everywhere, 1, _sizes(model)), everywhere, "coarser")
    target_width, model_width = (np.median(np.ptp(edges_of(x), axis=1)) for x in (target, model))
    if not target_width:
        return on_model_cells(gathering(containing(model, target.values), count), "points")
    if not model_width:
        held = gathering(containing(target, model.values), len(target.values))
        return on_model_cells(held.T.tocsr(), "points")
    if (cells := _same_cells(target, model)) is not None:
        return on_model_cells(gathering(cells, count), "same")
    if target_width > _COARSER * model_width:
        own = gathering(np.arange(len(target.values)), len(target.values))
        return Overlap(
            own, _shared_sizes(target, model), containing(target, model.values), "coarser"
        )
    return on_model_cells(_shared_sizes(model, target), "conservative")
