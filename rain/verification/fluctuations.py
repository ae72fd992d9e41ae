"""The spread and persistence of weather, about its seasonal cycle, gathered a step at a time."""

from typing import NamedTuple

import numpy as np

from rain.support.arrays import Array

BLOCKS = 10  # equal parts of a run, whose weather is taken to be independent
_HARMONICS = 4  # of the year, which make the seasonal cycle
_STEPS_A_HARMONIC = 4  # at least


class Moments(NamedTuple):
    """Means over each block of a run, as (block, *the state's shape)."""

    variance: Array  # of the anomalies
    change_variance: Array  # of their changes in a step

    def averaged(self, weights: Array) -> tuple[Array, Array]:
        """Return each block's weighted mean variance and lag-1 autocovariance."""
        weights = np.where(np.isnan(self.variance).any(0), 0.0, weights)
        total = weights.sum() or np.nan
        variance, change_variance = (
            np.where(weights > 0, each * weights, 0.0).reshape(len(each), -1).sum(1) / total
            for each in self
        )
        return variance, variance - change_variance / 2


def spread_and_lag1(variance: Array, autocovariance: Array) -> Array:
    """Return the standard deviation and the lag-1 correlation, from means over some blocks."""
    mean_variance = max(variance.mean(), 0.0)
    lag1 = autocovariance.mean() / mean_variance if mean_variance > 0 else np.nan
    return np.array([np.sqrt(mean_variance), np.clip(lag1, -1, 1)])


class Fluctuations:
    """Holds sums alone, so a run of any length takes little memory.

    The seasonal cycle is fitted by least squares, if there is a `year` and the run is as long.
    """

    def __init__(self, shape: tuple[int, ...], steps: int, year: float | None) -> None:
        self._shape = shape
        self._steps = steps
        harmonics = 0
        if year and steps >= year:
            harmonics = min(_HARMONICS, int(year / _STEPS_A_HARMONIC), steps // BLOCKS)
        self._frequencies = 2 * np.pi * np.arange(1, harmonics + 1) / (year or 1)
        terms = 1 + 2 * harmonics
        size = int(np.prod(shape))
        self._taken = 0
        self._origin: Array | None = None  # a typical state, which keeps the sums accurate
        self._before: tuple[Array, Array] | None = None
        # The first axis has the states, then their changes.
        self._counts = np.zeros((2, BLOCKS))
        self._squares = np.zeros((2, BLOCKS, size))
        self._gram = np.zeros((2, BLOCKS, terms, terms))
        self._projections = np.zeros((2, BLOCKS, terms, size))

    def _gather(self, kind: int, values: Array, basis: Array) -> None:
        block = min(self._taken * BLOCKS // self._steps, BLOCKS - 1)
        self._counts[kind, block] += 1
        self._squares[kind, block] += values * values
        self._gram[kind, block] += basis[:, None] * basis
        self._projections[kind, block] += basis[:, None] * values

    def add(self, state: Array, step: int) -> None:
        """Take in the state after some step of an episode. Step 1 follows no other."""
        if self._origin is None:
            self._origin = state.ravel().copy()
        values = state.ravel() - self._origin
        angles = self._frequencies * step
        basis = np.concatenate([[1.0], np.cos(angles), np.sin(angles)])
        self._gather(0, values, basis)
        if self._before and step > 1:
            self._gather(1, values - self._before[0], basis - self._before[1])
        self._before = values, basis
        self._taken += 1

    @property
    def mean(self) -> Array:
        """The time mean."""
        if self._origin is None:
            return np.full(self._shape, np.nan)
        return (self._origin + self._projections[0, :, 0].sum(0) / self._taken).reshape(self._shape)

    @property
    def moments(self) -> Moments:
        """The moments of the blocks that have any steps."""
        is_used = self._counts.all(0)
        if not is_used.any():
            return Moments(*np.full((2, 1, *self._shape), np.nan))
        cycle = np.linalg.pinv(self._gram[0].sum(0)) @ self._projections[0].sum(0)
        explained = (cycle * (2 * self._projections - self._gram @ cycle)).sum(2)
        means = (self._squares - explained)[:, is_used] / self._counts[:, is_used, None]
        return Moments(*means.reshape(2, -1, *self._shape))


def moments_of(states: Array, year: float | None) -> Moments:
    """Return the moments of (step, ...) states."""
    found = Fluctuations(states.shape[1:], len(states), year)
    for step, state in enumerate(states, start=1):
        found.add(state, step)
    return found.moments
