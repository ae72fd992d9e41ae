"""Score a statistic other than the mean: a standard deviation, or how often a threshold is passed.

A frequency is the mean of a value that is 1 or 0. A standard deviation follows from the mean and
the mean square, so an episode then follows its target with the squares too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rain.coordinates.fields import STD, field_slices
from rain.problems.matching.matched import Matched
from rain.problems.problem import Problem
from rain.rollouts.comparisons import Comparison
from rain.support.arrays import Array, mean_of_present
from rain.support.errors import RainError


@dataclass(frozen=True, eq=False)
class Statistics:
    """Which statistic of each of a point's scored values is compared with the target."""

    thresholds: Array  # NaN where it is not a frequency
    is_spread: Array

    @classmethod
    def of(cls, problem: Problem, found: Matched) -> "Statistics":
        """Return a matched problem's statistics, or raise if it cannot have them."""
        sizes = [field.size for field in found.layout.scored]
        above = [np.nan if each.above is None else each.above for each in problem.variables.scored]
        is_spread = [field.statistic == STD for field in found.layout.scored]
        made = cls(np.repeat(above, sizes), np.repeat(is_spread, sizes))
        if made.has_spreads and (problem.reward or found.coarsening):
            raise RainError(
                "A standard deviation cannot be scored with a 'reward' of your own, nor beside a "
                "target that is coarser than the model. Leave that out, or regrid it."
            )
        if problem.hindcast and (made.has_spreads or made.has_frequencies):
            raise RainError("A hindcast starts from the target, so that must hold states.")
        return made

    @cached_property
    def has_spreads(self) -> bool:
        """Whether any is a standard deviation."""
        return bool(self.is_spread.any())

    @cached_property
    def has_frequencies(self) -> bool:
        """Whether any is a frequency."""
        return not np.isnan(self.thresholds).all()

    def counted(self, values: Array) -> Array:
        """Return one model step's values, with 1 or 0 for those whose frequency is scored."""
        if not self.has_frequencies:
            return values
        is_counted = np.isfinite(values) & ~np.isnan(self.thresholds)
        return np.where(is_counted, values > self.thresholds, values)

    def with_spreads(self, of_values: Comparison, of_squares: Comparison) -> Comparison:
        """Return a comparison of means, with the standard deviations that are scored instead."""
        means = of_values.state
        spreads = np.sqrt(np.maximum(of_squares.state - means**2, 0.0))
        return of_values._replace(
            state=np.where(self.is_spread, spreads, means),
            centre=np.where(self.is_spread, means, np.nan),
        )


def observed_variability(problem: Problem, found: Matched) -> dict[str, dict[str, float]]:
    """Return the problem's `variability`, with any spread that its target gives.

    That spread holds for every quantity that has the same source.
    """
    observed: dict[str, dict[str, float]] = {}
    quantities = problem.variables.scored
    for quantity, (field, at) in zip(quantities, field_slices(found.layout.scored), strict=True):
        squares = mean_of_present(found.target.rows[..., at] ** 2)
        weights = found.reported_weights[..., at] * ~np.isnan(squares)
        if field.statistic == STD and weights.any():
            spread = float(np.sqrt(np.nansum(weights * squares) / weights.sum()))
            alike = [str(each.name) for each in quantities if each.source == quantity.source]
            observed |= {name: {"spread": spread} for name in alike}
    given = problem.variability or {}
    return {
        name: {**observed.get(name, {}), **given.get(name, {})} for name in {**observed, **given}
    }
