"""What tuning must leave as it is while it lowers the error, such as the model's weather.

Each kept figure has a range in which it costs nothing. Beyond that range it is a residual with one
side, whose square is added to the cost.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rain.coordinates import fields
from rain.rollouts.description import Description
from rain.scoring.plans import MEMORIES_TO_ADJUST, Plan
from rain.scoring.residuals import Residuals
from rain.scoring.statistics.fluctuations import Fluctuations, spread_and_lag1
from rain.scoring.statistics.seasons import Seasons
from rain.scoring.surface import surface_weights
from rain.support.arrays import Array

SPREAD = "spread"
LAG1 = "lag1"
ERROR = "error"
MEAN = "mean"
RESPONSE = "response"

#: What `rain verify` allows. The first and the last are shares of what they are compared with.
TOLERANCES = {SPREAD: 0.1, LAG1: 0.1, RESPONSE: 0.2}
LEAST_WEATHER = 0.01  # the least spread that counts, as a share of a field's error and pattern
FEWEST_SWINGS = 5  # changes of sign in a run; with fewer, what varies is a trend
FEWEST_STEPS = 20  # from which variability is measured

_FREE_SHARE = 0.4  # of a tolerance, which costs nothing; the rest is left for error in measuring
_ERROR_MARGIN = 0.05  # the growth of a kept error that costs as much as default physics' error
_MEAN_MARGIN = 0.25  # of a kept mean's range, which is left inside each of its ends
_WORTH_TELLING = 0.05  # the share of the error that a kept figure must cost
_IN_WORDS = {
    SPREAD: "the spread of {}",
    LAG1: "the persistence of {}",
    ERROR: "the error of {}",
    MEAN: "the mean of {}",
    RESPONSE: "the response to '{}'",
}


class Figure(NamedTuple):
    """One number that is kept."""

    kind: str
    name: str  # of a quantity, or of a scenario
    weights: Array  # of each value of the state, in a mean over space

    def __str__(self) -> str:
        return _IN_WORDS[self.kind].format(self.name)


def kept_figures(about: Description) -> list[Figure]:
    """Return the figures that a problem keeps, and that a run in its own climate shows."""
    keeps_weather = about.means is not None and about.keep.get("weather", True)
    figures = []
    for field, at in fields.field_slices(about.fields_of("states")):
        weights = np.zeros(about.state_shape)
        weights[..., at] = 1.0 if about.skill_weights is None else about.skill_weights[..., at]
        if about.unmasked is not None:
            weights *= about.unmasked
        kinds = [SPREAD, LAG1] if keeps_weather and field.statistic == fields.MEAN else []
        kinds += [kind for kind in (ERROR, MEAN) if field.name in about.keep.get(kind, ())]
        figures += [Figure(kind, field.name, weights / (weights.sum() or 1.0)) for kind in kinds]
    return figures


def kept_responses(about: Description) -> list[Figure]:
    """Return the responses that a problem keeps, each of which takes a run in its scenario."""
    names = about.keep.get(RESPONSE, ())
    return [Figure(RESPONSE, name, surface_weights(about)[0]) for name in names]


def weather_plan(about: Description, plan: Plan) -> Plan:
    """Return a plan less the start of each run, whose drift would be taken for weather."""
    if about.means is None:
        return replace(plan, adjustment=max(plan.adjustment, plan.steps // 2))
    settling = math.ceil(MEMORIES_TO_ADJUST * about.means.weather.memory.max())
    return replace(plan, adjustment=max(plan.adjustment, min(settling, plan.steps // 2)))


def seasons_and_trend(about: Description, plan: Plan) -> Seasons:
    """Return what is not weather, in a plan whose runs may be too short to have settled."""
    is_steady = about.means and not about.means.weather.is_forced and about.cycle == 1
    seasons = Seasons() if is_steady else Seasons.of(about, plan)
    return seasons if seasons.degree else replace(seasons, degree=1, span=len(plan.window))


def seasonal_basis(about: Description, plan: Plan) -> Array:
    """Return orthonormal (step, function) series that span a plan's `seasons_and_trend`."""
    seasons = seasons_and_trend(about, plan)
    return np.linalg.qr([seasons.at(step + 1) for step in range(len(plan.window))])[0]


class KeptSums:
    """Running sums of one controller's states, from which its kept figures follow."""

    def __init__(self, about: Description, plan: Plan, figures: Sequence[Figure]) -> None:
        self._figures = figures
        self._plan = weather_plan(about, plan)
        self._skipped = self._plan.adjustment - plan.adjustment
        seasons = seasons_and_trend(about, self._plan)
        self._weather = Fluctuations.for_plan(about, self._plan, seasons)
        self._share_fitted = seasons.terms / self._plan.scored_steps
        self._total = np.zeros(about.state_shape)
        self._steps = 0

    def add(self, state: Array, step: int) -> None:
        """Take in the state after a step. Steps count from 1 in each run's scored part."""
        self._total += state
        self._steps += 1
        if step > self._skipped:
            self._weather.add(state, step - self._skipped)

    def _has_weather(self, figure: Figure, trained: Residuals) -> bool:
        """Return whether a quantity varies by more than its seasons and a trend."""
        steps = len(self._plan.window)
        spread, lag1 = spread_and_lag1(*self._weather.moments.averaged(figure.weights))
        means = self._weather.mean
        departures = means - np.nansum(figure.weights * means)
        pattern = np.nansum(figure.weights * (departures**2 + self._weather.standard_deviation**2))
        error = np.nan_to_num(trained.squared_error.over(figure.weights))
        swings = steps * np.arccos(lag1) / np.pi  # as a Gaussian series has
        is_large = spread > LEAST_WEATHER * np.sqrt(pattern + error)
        return bool(steps >= FEWEST_STEPS and is_large and swings >= FEWEST_SWINGS)

    def _value(self, figure: Figure, trained: Residuals) -> float:
        if figure.kind == ERROR:
            return math.sqrt(trained.squared_error.over(figure.weights))
        if figure.kind == MEAN:
            return float(np.nansum(figure.weights * self._total) / (self._steps or np.nan))
        variance, autocovariance = self._weather.moments.averaged(figure.weights)
        _, lag1 = spread_and_lag1(variance, autocovariance)
        # Fitting the seasons to a short run takes some slow weather too, which is put back.
        lost = variance * min(self._share_fitted * (1 + lag1) / (1 - lag1), 0.5)
        spread, lag1 = spread_and_lag1(variance + lost, autocovariance + lost)
        return float(spread if figure.kind == SPREAD else lag1)

    def finish(self, trained: Residuals) -> tuple[Array, Array]:
        """Return each figure's value, and whether it means anything in this run."""
        values = np.array([self._value(each, trained) for each in self._figures])
        are_real = [
            each.kind not in (SPREAD, LAG1) or self._has_weather(each, trained)
            for each in self._figures
        ]
        return np.nan_to_num(values), np.isfinite(values) & np.array(are_real, bool)


def _free_range(figure: Figure, references: Array, about: Description) -> Iterator[float]:
    """Yield the least and the most that cost nothing, and the miss that costs in full."""
    if figure.kind == MEAN:
        low, high = about.keep[MEAN][figure.name]
        margin = _MEAN_MARGIN * (high - low)
        yield from (low + margin, high - margin, margin)
    elif figure.kind == ERROR:
        yield from (-np.inf, references[0], _ERROR_MARGIN * references[0])
    else:
        default, *others = references
        accepted = [default, about.variability.get(figure.name, {}).get(figure.kind, default)]
        if figure.kind == RESPONSE:
            known = about.true_response.get(figure.name)
            accepted, others = (list(references) if known is None else [known]), []
        size = 1.0 if figure.kind == LAG1 else min(map(abs, accepted))
        tolerance = TOLERANCES[figure.kind] * size
        free = _FREE_SHARE * tolerance
        ends = [min(accepted) - free, max(accepted) + free, *others]
        yield from (min(ends), max(ends), tolerance - free)


@dataclass(frozen=True)
class Limits:
    """What each kept figure may be.

    Attributes:
        low: The least that costs nothing.
        high: The most.
        margins: How far beyond those it may lie, and still count as kept.
        factors: What makes a miss into a residual. It is 0 for a figure that is free.
    """

    low: Array
    high: Array
    margins: Array
    factors: Array

    @classmethod
    def of(
        cls,
        about: Description,
        figures: Sequence[Figure],
        references: Array,
        are_real: Array,
        default_cost: float,
    ) -> "Limits":
        """Return the limits that some runs set.

        Args:
            about: The model's description.
            figures: What is kept.
            references: The (run, figure) values that are acceptable. Default physics' come first.
            are_real: Which figures mean anything under default physics. The others are free.
            default_cost: Default physics' cost, which a miss of a whole tolerance costs too.
        """
        ranges = [
            list(_free_range(figure, values, about))
            for figure, values in zip(figures, references.T, strict=True)
        ]
        low, high, margins = np.reshape(ranges, (-1, 3)).T
        is_held = are_real & (margins > 0)
        factors = is_held * math.sqrt(default_cost) / np.where(is_held, margins, 1.0)
        return cls(low, high, margins, factors)

    def without(self, figure: int | None) -> "Limits":
        """Return the limits with the figure at one place set free, or as they are."""
        return replace(self, factors=self.factors * (np.arange(len(self.factors)) != figure))

    def residuals(self, values: Array) -> Array:
        """Return how far some values lie beyond their ranges, in the units of the errors."""
        return self.factors * (values - values.clip(self.low, self.high))

    def penalty(self, values: Array) -> float:
        """Return what some values add to the cost."""
        return float(np.sum(self.residuals(values) ** 2))

    def are_pressing(self, values: Array) -> Array:
        """Return which values lie so near an end of their range that it may be holding them."""
        distances = np.minimum(values - self.low, self.high - values)
        return (self.factors > 0) & (distances < _FREE_SHARE * self.margins)

    def misses(self, figures: Sequence[Figure], values: Array) -> Iterator[str]:
        """Yield a sentence for each value that lies beyond even the margin of its range."""
        nearest = values.clip(self.low, self.high)
        is_missed = (self.factors > 0) & (abs(values - nearest) > self.margins)
        for index in np.flatnonzero(is_missed).tolist():
            limit = nearest[index] + np.sign(values - nearest)[index] * self.margins[index]
            yield (
                f"It could not keep {figures[index]}, which is {values[index]:z.3g} where the "
                f"limit is {limit:z.3g}."
            )


def cost_of_keeping(figure: Figure, cost: float, cost_without: float) -> Iterator[str]:
    """Yield a sentence on how much lower the error could be if a figure were free, if it could."""
    fall = 1 - math.sqrt(max(cost_without, 0.0) / cost) if cost > 0 else 0.0
    if fall > _WORTH_TELLING:
        yield f"Keeping {figure} has a price: without that, the error might be {fall:.0%} lower."
