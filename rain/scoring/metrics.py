"""Turn a score into named figures for each quantity, in that quantity's own units."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rain.coordinates.fields import field_slices
from rain.rollouts.comparisons import TRAINED
from rain.rollouts.description import Description
from rain.scoring.accumulator import Score
from rain.scoring.residuals import Residuals
from rain.scoring.statistics import all_statistics
from rain.scoring.statistics.fluctuations import Fluctuations
from rain.support.arrays import Array


class Metric(NamedTuple):
    """One figure of one controller. These are columns of skill.csv."""

    variable: str
    part: str
    metric: str
    value: float
    units: str


def time_mean_of(score: Score) -> Array:
    """Return the mean state over all the scored steps of a run that was measured in full."""
    sums = score.state_sums[Fluctuations]
    assert isinstance(sums, Fluctuations)
    return sums.mean


def _pattern_correlation(state: Array, target: Array, weights: Array) -> float:
    """Return the weighted, centred correlation of two time-mean fields."""
    is_scored = weights > 0
    state = state[is_scored]
    target = target[is_scored]
    covariances = np.cov(state, target, aweights=weights[is_scored], ddof=0)
    sizes = np.sqrt(covariances.diagonal())
    is_flat = sizes <= 1e-12 * abs(np.array([state, target])).max(1)
    return math.nan if is_flat.any() else float(covariances[0, 1] / sizes.prod())


def _errors(found: Residuals, weights: Array) -> Iterator[tuple[str, float, bool]]:
    """Yield each error's name and value, and whether it has units, where the weights are not 0."""
    yield "rmse", math.sqrt(found.squared_error.over(weights)), True
    yield "bias", found.state.over(weights) - found.target.over(weights), True
    correlation = _pattern_correlation(found.state.mean, found.target.mean, weights)
    yield "pattern_correlation", correlation, False
    yield "sampling_error", math.sqrt(found.sampling_variance.over(weights)), True


@np.errstate(all="ignore")
def metrics_of(score: Score, about: Description, points: slice = slice(None)) -> list[Metric]:
    """Return each quantity's errors and statistics, in each part, over some of the points.

    They are NaN if the run failed.
    """
    metrics = []
    all_weights = np.zeros(about.state_shape)
    all_weights[points] = 1.0 if about.skill_weights is None else about.skill_weights[points]
    for field, at in field_slices(about.fields_of("states")):
        weights = np.zeros(about.state_shape)
        weights[..., at] = all_weights[..., at]
        by_part = {
            part: weights * (each.state.weight > 0) for part, each in score.residuals.items()
        }
        by_part = {part: scored for part, scored in by_part.items() if scored.any()}
        is_observed = bool(by_part)
        if not is_observed:  # it has no errors, but it still has a mean and weather
            by_part = {TRAINED: weights}
        for part, scored in by_part.items():
            values = list(_errors(score.residuals[part], scored)) if is_observed else []
            for statistic in all_statistics():
                value = statistic.of(score.state_sums[statistic.sums], scored)
                values.append((statistic.name, value, statistic.has_units))
            for name, value, has_units in values:
                result = math.nan if score.failure else value
                units = field.units if has_units else "1"
                metrics.append(Metric(field.name, part, name, result, units))
    return metrics
