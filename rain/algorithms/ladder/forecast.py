"""Forecast the errors and the kept figures of any policy, from the trials of others.

This is the critic. It starts from a recording of the present policy, adds the lagged response to
the change in the parameters, and corrects that by what the same forecast misses in each trial.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rain.algorithms.ladder.correction import correction_from
from rain.algorithms.ladder.linear_forecast import TINY, LinearForecast, as_tensor
from rain.algorithms.ladder.recording import Outcome, Recording
from rain.losses.forecast import Expected
from rain.policies.policy import Policy
from rain.policies.rungs import unit_action
from rain.rollouts.description import Description
from rain.support.arrays import Array


class Tried(NamedTuple):
    """A policy that has been through a trial."""

    policy: Policy
    weather: int
    outcome: Outcome


class _Corrector:
    """A `Correction` for each group of some values, for tensors.

    The arguments are those of `correction_from`, with the number of each value's group, and a
    `most_weather` for each group.
    """

    def __init__(
        self,
        misses: Array,
        products: Array,
        weathers: Array | None,
        groups: Array,
        most_weather: Sequence[float],
    ) -> None:
        self.offset = np.zeros(len(groups))
        self.weather = np.zeros(misses.shape)
        self.variances = np.zeros(len(most_weather))
        self._slopes = np.zeros(misses.shape)
        self._explained = np.zeros((len(most_weather), *products.shape))
        for group, most in enumerate(most_weather):
            places = groups == group
            found = correction_from(misses[:, places], products, weathers, most)
            self.offset[places] = found.offset
            self.weather[:, places] = found.weather
            self.variances[group] = found.variance
            self._slopes[:, places] = found.slopes
            self._explained[group] = found.explained

    def __call__(self, change: Tensor, products: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values after a change, and the variance in each group."""
        arrays = self.offset, self._slopes, self.variances, self._explained
        offset, slopes, variances, explained = map(torch.from_numpy, arrays)
        unexplained = variances * size - explained @ products @ products
        return change + offset + products @ slopes, unexplained.relu()


def _field_numbers(about: Description, shape: tuple[int, ...]) -> Array:
    """Return the number of the field of each (row, point, value) error, flattened."""
    sizes = [field.size for field in about.fields_of("states")]
    return np.broadcast_to(np.repeat(range(len(sizes)), sizes), shape).ravel()


class Forecast:
    """The linear forecast, corrected by some trials.

    Args:
        linear: The forecast from the lagged response.
        present: The recording that it starts from.
        tried: The trials so far, with the present policy's among them.
        about: The model's description.
        has_weather: Whether a trial's outcome depends on chance.

    Attributes:
        changes: How each trial's policy would change the present run's parameters.
        errors: Each trial's errors, flattened, without what can be told to be weather.
        kept: Each trial's kept figures, likewise.
        weather_cost: What the weather adds to the cost of a trial.
        missed_share: How much of the trials' effects the lagged response leaves out.
    """

    def __init__(
        self,
        linear: LinearForecast,
        present: Recording,
        tried: Sequence[Tried],
        about: Description,
        has_weather: bool,
    ) -> None:
        self._linear = linear
        self.weather_in = linear.weather_in
        actions = [unit_action(each.policy(present.observations), about) for each in tried]
        self.changes = np.array(actions) - present.actions
        self._samples = len(present.actions)
        flat = self.changes.reshape(len(tried), -1)
        products = flat @ flat.T / self._samples
        self._flat_changes = as_tensor(flat)
        weathers = np.array([each.weather for each in tried]) if has_weather else None
        of_errors, of_kept = zip(*(linear(as_tensor(each)) for each in self.changes), strict=True)

        errors = np.array([each.outcome.errors.ravel() for each in tried])
        # Each field is missed in its own way. A global mean has much less weather than a map.
        fields = _field_numbers(about, present.factors.shape)
        costs = [np.bincount(fields, each**2) for each in errors]
        least_costs = np.min(costs, 0)  # of which the weather is only a part
        misses = errors - np.array(of_errors)
        self._on_errors = on_errors = _Corrector(misses, products, weathers, fields, least_costs)
        self.errors = errors - on_errors.weather
        # The fitted part and the validation part each hold a whole cost.
        self._parts = 2 if present.is_validation.any() else 1
        self.weather_cost = float(np.sum(on_errors.weather**2)) / len(tried) / self._parts
        effects = np.sum((self.errors - on_errors.offset) ** 2)
        self.missed_share = on_errors.variances.sum() * products.trace() / (effects + TINY)

        kept = np.array([each.outcome.kept for each in tried])
        figures = np.arange(kept.shape[1])
        misses = kept - np.array(of_kept)
        self._on_kept = _Corrector(misses, products, weathers, figures, linear.sampling_variances())
        self.kept = kept - self._on_kept.weather

    def __call__(self, change: Tensor) -> Expected:
        """Return what is expected after a (sample, parameter) change."""
        in_errors, in_kept = self._linear(change)
        products = (self._flat_changes @ change.flatten()).double() / self._samples
        size = change.pow(2).sum() / self._samples
        errors, variances = self._on_errors(in_errors, products, size)
        variance = variances.sum() / self._parts
        return Expected(errors, variance, *self._on_kept(in_kept, products, size))
