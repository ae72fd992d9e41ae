"""Measure the spread and persistence of the weather about its seasonal cycle, a step at a time.

The spread is the standard deviation of the anomalies x. The persistence is their lag-1
correlation, which follows from cov(x[t], x[t-1]) = var(x) - var(x[t] - x[t-1]) / 2.
"""

import math
from typing import NamedTuple

import numpy as np

from rain.rollouts.description import Description
from rain.rollouts.thinning import some_places
from rain.scoring.plans import Plan
from rain.scoring.statistics import StateSums
from rain.scoring.statistics.seasons import Seasons
from rain.support.arrays import Array

MOST_PLACES = 4096  # of each field, at which the weather is measured
BLOCKS = 10  # equal parts of a run, whose weather is taken to be independent
_STATES, _CHANGES = range(2)  # along the first axis of the sums


class Moments(NamedTuple):
    """Second moments in each block of a run. Each has the shape (block, place)."""

    variance: Array  # of the anomalies
    change_variance: Array  # of their changes in a step
    places: Array  # in the flat state

    def averaged(self, weights: Array) -> tuple[Array, Array]:
        """Return each block's weighted mean variance and lag-1 autocovariance."""
        weights = np.where(np.isnan(self.variance).any(0), 0.0, weights.ravel()[self.places])
        total = weights.sum() or np.nan

        def weighted_mean(moment: Array) -> Array:
            return np.where(weights > 0, moment * weights, 0.0).sum(1) / total

        variance = weighted_mean(self.variance)
        return variance, variance - weighted_mean(self.change_variance) / 2


def spread_and_lag1(variance: Array, autocovariance: Array) -> Array:
    """Return the standard deviation and the lag-1 correlation, from means over some blocks."""
    mean_variance = max(variance.mean(), 0.0)
    lag1 = autocovariance.mean() / mean_variance if mean_variance > 0 else np.nan
    return np.array([np.sqrt(mean_variance), np.clip(lag1, -1, 1)])


class Fluctuations(StateSums):
    """Running sums of a state, from which its mean and its anomalies' moments follow.

    No states are kept, so a run of any length takes little memory. The seasons are fitted by least
    squares, and removed.

    Args:
        shape: The shape of one state.
        steps: The number of states that will be added.
        seasons: The functions of time that are not weather.
        places: Where in the flat state to measure the moments. By default that is everywhere.
    """

    def __init__(
        self, shape: tuple[int, ...], steps: int, seasons: Seasons, places: Array | None = None
    ) -> None:
        self._shape = shape
        self._places = np.arange(math.prod(shape)) if places is None else places
        self._totals = np.zeros((2, math.prod(shape)))  # of the values and of their squares
        self._steps = steps
        self._seasons = seasons
        terms = seasons.terms
        size = len(self._places)
        self._taken = 0
        self._origin: Array | None = None  # a typical state, which keeps the sums accurate
        self._previous: tuple[Array, Array] | None = None  # the last step's values and basis
        self._counts = np.zeros((2, BLOCKS))
        self._squares = np.zeros((2, BLOCKS, size))
        self._gram = np.zeros((2, BLOCKS, terms, terms))
        self._projections = np.zeros((2, BLOCKS, terms, size))

    @classmethod
    def for_plan(
        cls, about: Description, plan: Plan, seasons: Seasons | None = None
    ) -> "Fluctuations":
        seasons = seasons or Seasons.of(about, plan)
        return cls(about.state_shape, plan.scored_steps, seasons, some_places(about, MOST_PLACES))

    def _gather(self, kind: int, values: Array, basis: Array) -> None:
        block = min(self._taken * BLOCKS // self._steps, BLOCKS - 1)
        self._counts[kind, block] += 1
        self._squares[kind, block] += values * values
        self._gram[kind, block] += basis[:, None] * basis
        self._projections[kind, block] += basis[:, None] * values

    def add(self, state: Array, step: int) -> None:
        if self._origin is None:
            self._origin = state.ravel().copy()
        values = state.ravel() - self._origin
        self._totals[0] += values
        self._totals[1] += values * values
        values = values[self._places]
        basis = self._seasons.at(step)
        self._gather(_STATES, values, basis)
        if self._previous and step > 1:
            previous_values, previous_basis = self._previous
            self._gather(_CHANGES, values - previous_values, basis - previous_basis)
        self._previous = values, basis
        self._taken += 1

    @property
    def mean(self) -> Array:
        """The time mean."""
        if self._origin is None:
            return np.full(self._shape, np.nan)
        return (self._origin + self._totals[0] / self._taken).reshape(self._shape)

    @property
    def standard_deviation(self) -> Array:
        """The standard deviation in time, with the seasons left in."""
        mean, mean_square = self._totals / (self._taken or np.nan)
        return np.sqrt(np.maximum(mean_square - mean**2, 0.0)).reshape(self._shape)

    @property
    def moments(self) -> Moments:
        """The moments of the blocks that have any steps."""
        is_used = self._counts.all(0)
        if not is_used.any():
            unknown = np.full((1, len(self._places)), np.nan)
            return Moments(unknown, unknown, self._places)
        # With a basis B, the fitted cycle is c = (B'B)^-1 B'x. The anomalies' sum of squares is
        # then |x - Bc|^2 = x'x - c'(2 B'x - B'B c).
        cycle = np.linalg.pinv(self._gram[_STATES].sum(0)) @ self._projections[_STATES].sum(0)
        explained = (cycle * (2 * self._projections - self._gram @ cycle)).sum(2)
        means = (self._squares - explained)[:, is_used] / self._counts[:, is_used, None]
        return Moments(means[_STATES], means[_CHANGES], self._places)


def moments_of(states: Array, seasons: Seasons) -> Moments:
    """Return the moments of (step, ...) states."""
    fluctuations = Fluctuations(states.shape[1:], len(states), seasons)
    for step, state in enumerate(states, start=1):
        fluctuations.add(state, step)
    return fluctuations.moments
