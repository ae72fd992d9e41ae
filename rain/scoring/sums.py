"""The running sums and the weights from which every error is computed."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rain.rollouts.comparisons import ANY_ACTION, Comparison
from rain.rollouts.description import Description
from rain.support.arrays import Array

_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class RunningMean:
    """A weighted mean over time of each value, which leaves out the times at which that is NaN."""

    total: Array
    weight: Array

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> "RunningMean":
        """Return a mean of nothing yet."""
        return cls(np.zeros(shape), np.zeros(shape))

    def add(self, values: Array, weights: Array | float = 1.0) -> None:
        """Take in (time, ...) values."""
        is_present = ~np.isnan(values)
        self.total[...] += np.where(is_present, weights * values, 0.0).sum(0)
        self.weight[...] += (weights * is_present).sum(0)

    @property
    def mean(self) -> Array:
        """The mean, which is NaN where there has been no value."""
        return self.total / np.where(self.weight > 0, self.weight, np.nan)

    def over(self, weights: Array) -> float:
        """Return the mean over the values too, or NaN if none that has a weight is present."""
        total_weight = (weights * self.weight).sum()
        return float((weights * self.total).sum() / total_weight) if total_weight else np.nan


class Pools(dict[Hashable, Comparison]):
    """The running mean of the comparisons of each row, weighted by their decisions."""

    def add(self, new: Comparison) -> Comparison:
        """Take in a comparison, and return its row's mean."""
        state, centre = new.state, new.centre
        decisions = new.decisions
        old = self.get(new.row)
        if old is not None:
            decisions += old.decisions
            share = new.decisions / decisions
            state = old.state + (new.state - old.state) * share
            if new.centre is not None and old.centre is not None:
                # The variance of the whole is that within its parts, and that between them.
                gap = new.centre - old.centre
                within = old.state**2 + (new.state**2 - old.state**2) * share
                spread = np.sqrt(within + share * (1 - share) * gap**2)
                state = np.where(np.isnan(gap), state, spread)
                centre = old.centre + gap * share
        held = [(ANY_ACTION, decisions)]
        self[new.row] = Comparison(state, new.target, held, new.row, True, new.share, centre)
        return self[new.row]


class Table(NamedTuple):
    """Comparisons, stacked along a first axis. The last two arrays broadcast against the others."""

    states: Array
    targets: Array
    decisions: Array
    shares: Array

    @classmethod
    def of(cls, comparisons: Iterable[Comparison]) -> "Table":
        """Stack one or more comparisons."""
        listed = list(comparisons)
        states = np.array([each.state for each in listed])
        column = (len(listed), *[1] * (states.ndim - 1))
        return cls(
            states=states,
            targets=np.array([each.target for each in listed]),
            decisions=np.reshape([each.decisions for each in listed], column),
            shares=np.reshape([each.share for each in listed], column),
        )

    @property
    def errors(self) -> Array:
        """The model less the observations, which is NaN where either is missing."""
        return self.states - self.targets


@dataclass(frozen=True)
class Weighting:
    """How much each rewarded value counts. The arrays have the shape of a state.

    Attributes:
        areas: The problem's weights, which are zero for what is only watched.
        of_errors: The same, divided by the square of each quantity's scale.
        by_time: Whether each time counts alike, however few of its values were observed, as in the
            return. Otherwise each observation counts alike.
    """

    areas: Array
    of_errors: Array
    by_time: bool = False

    @classmethod
    def of(cls, about: Description, by_time: bool = False) -> "Weighting":
        """Return the weighting of a model's scored values."""
        areas = np.ones(about.state_shape)
        if about.skill_weights is not None:
            areas = areas * about.skill_weights
        rewarded = sum(field.size for field in about.rewarded)
        areas /= areas[..., :rewarded].mean()
        areas[..., rewarded:] = 0.0
        return cls(areas, areas if about.error_weights is None else about.error_weights, by_time)

    def durations(self, table: Table) -> Array:
        """Return the factor on the weights in each of a table's cells, which is 0 if unscored."""
        is_scored = ~np.isnan(table.errors)
        if not self.by_time:
            return table.decisions * is_scored
        value_axes = tuple(range(1, is_scored.ndim))
        observed_area = (self.areas * is_scored).sum(value_axes, keepdims=True)
        factors = table.decisions * table.shares / np.maximum(observed_area, _TINY)
        return np.where(is_scored & (observed_area > 0), factors, 0.0)

    def mean_square(self, differences: Array) -> Array:
        """Return the weighted mean square of (..., *state) differences, leaving out any NaN."""
        state_axes = tuple(range(-self.areas.ndim, 0))
        area = (self.areas * ~np.isnan(differences)).sum(state_axes)
        squares = np.nansum(self.of_errors * differences**2, state_axes)
        return squares / np.where(area > 0, area, np.nan)
