"""Gather residuals into clusters that are far enough apart, in space and time, to be independent.

Along each axis, a cluster is twice as long as the distance at which the residuals stop being
correlated. Fields on the same grid share their clusters, and so do the runs of a random model.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rain.coordinates.fields import Coordinate, field_slices
from rain.rollouts.description import Description
from rain.scoring.residuals import Rows
from rain.support.arrays import Array

_RANGES_A_CLUSTER = 2


def _neighbours_together(axis: Coordinate) -> Array:
    """Return an order of an axis's points in which those near one another follow one another."""
    if not axis.sites:
        return np.arange(len(axis.values))
    from scipy.spatial import KDTree

    latitudes, longitudes = np.deg2rad([axis.sites.latitudes, axis.sites.longitudes])
    across = np.cos(latitudes)
    places = [across * np.cos(longitudes), across * np.sin(longitudes), np.sin(latitudes)]
    return KDTree(np.transpose(places), leafsize=1).indices


def _grids(rows: Rows, about: Description) -> Iterator[Array]:
    """Yield the residuals' places in their vector, as (field or run, time, *the field's axes)."""
    places = np.arange(rows.errors.size).reshape(rows.errors.shape)
    for series in np.unique(rows.labels[:, 1]):
        is_in_series = rows.labels[:, 1] == series
        _, lengths = np.unique(rows.labels[is_in_series, 0], return_counts=True)
        runs = len(lengths) if np.ptp(lengths) == 0 else 1
        by_shape: dict[tuple[int, ...], list[Array]] = {}
        for field, at in field_slices(about.rewarded):
            axes = about.axes_of(field)
            sizes = [len(axis.values) for axis in axes]
            grid = places[is_in_series][..., at].reshape(runs, -1, *sizes)
            for position, axis in enumerate(axes, start=2):
                grid = grid.take(_neighbours_together(axis), position)
            if rows.factors.ravel()[grid].any():
                by_shape.setdefault(grid.shape[1:], []).append(grid)
        yield from map(np.concatenate, by_shape.values())


def _correlations(values: Array, axis: int) -> Array:
    """Return the correlation of values at each distance along one axis."""
    size = values.shape[axis]
    series = np.moveaxis(values, axis, 0).reshape(size, -1)
    power = (abs(np.fft.rfft(series, 2 * size, axis=0)) ** 2).sum(1)
    covariances = np.fft.irfft(power)[:size] / np.arange(size, 0, -1)
    return covariances / (covariances[0] or 1.0)


@dataclass
class _Cut:
    """One grid of residuals, and the number of clusters along each of its axes."""

    places: Array
    correlations: list[Array]
    counts: list[int]

    @classmethod
    def of(cls, places: Array, residuals: Array) -> "_Cut":
        correlations = [_correlations(residuals[places], axis) for axis in range(1, places.ndim)]
        counts = []
        for along in correlations:
            reach = int(np.logical_and.accumulate(along[1:] > 0).sum())
            counts.append(max(len(along) // (1 + _RANGES_A_CLUSTER * reach), 1))
        return cls(places, correlations, counts)

    def split(self) -> bool:
        """Make more clusters, along the axis where that joins the least alike. Say if it could."""
        choices = []
        for axis, (along, count) in enumerate(zip(self.correlations, self.counts, strict=True)):
            more = min(count + max(count // 2, 1), len(along))
            if more > count:
                choices.append((along[1 : len(along) // more + 1].mean(), axis, more))
        if choices:
            _, axis, more = min(choices)
            self.counts[axis] = more
        return bool(choices)

    def numbers(self) -> Array:
        """Return each residual's cluster, in the shape of `places` without its first axis."""
        sizes = self.places.shape[1:]
        along = [np.arange(size) * n // size for size, n in zip(sizes, self.counts, strict=True)]
        return np.asarray(np.ravel_multi_index(np.ix_(*along), self.counts))


def clusterings(rows: Rows, residuals: Array, about: Description) -> Iterator[Array]:
    """Yield a cluster's number for each residual: first the independent clusters, then ever more.

    Args:
        rows: Where and when each residual lies.
        residuals: Their vector, less what the parameters could remove.
        about: The model's description.
    """
    cuts = [_Cut.of(places, residuals) for places in _grids(rows, about)]
    while True:
        numbers = np.zeros(residuals.size, int)
        first = 0
        for cut in cuts:
            numbers[cut.places] = first + cut.numbers()
            first += int(np.prod(cut.counts))
        yield numbers
        were_split = [cut.split() for cut in cuts]
        if not any(were_split):
            return
