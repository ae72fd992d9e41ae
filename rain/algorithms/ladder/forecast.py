"""Forecast the errors and the kept figures of any policy, from the trials of others.

This is the critic. It starts from a recording of the present policy, adds the lagged response to
the change in the parameters, and corrects that by what the same forecast misses in each trial.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rain.algorithms.ladder.correction import Correction, correction_from
from rain.algorithms.ladder.linear_forecast import TINY, LinearForecast, as_tensor
from rain.algorithms.ladder.recording import Outcome, Recording
from rain.policies.policy import Policy
from rain.policies.rungs import unit_action
from rain.rollouts.description import Description


class Tried(NamedTuple):
    """A policy that has been through a trial."""

    policy: Policy
    weather: int
    outcome: Outcome


class _Corrector:
    """A `Correction`, for tensors."""

    def __init__(self, correction: Correction) -> None:
        self._offset = torch.tensor(correction.offset)
        self._slopes = torch.tensor(correction.slopes)

    def __call__(self, change: Tensor, products: Tensor) -> Tensor:
        return change + self._offset + products @ self._slopes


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
        least_cost = np.sum(errors**2, 1).min()  # of which the weather is only a part
        on_errors = correction_from(errors - np.array(of_errors), products, weathers, least_cost)
        self.errors = errors - on_errors.weather
        self._correct_errors = _Corrector(on_errors)
        # The fitted part and the validation part each hold a whole cost.
        parts = 2 if present.is_validation.any() else 1
        self._variance = on_errors.variance / parts
        self._explained = torch.tensor(on_errors.explained / parts)
        self.weather_cost = float(np.sum(on_errors.weather**2)) / len(tried) / parts
        effects = np.sum((self.errors - on_errors.offset) ** 2)
        self.missed_share = on_errors.variance * products.trace() / (effects + TINY)

        self.kept = np.array([each.outcome.kept for each in tried])
        misses = self.kept - np.array(of_kept)
        self._correct_kept = []
        for figure, variance in enumerate(linear.sampling_variances()):  # each has its own units
            on_figure = correction_from(misses[:, [figure]], products, weathers, variance)
            self.kept[:, [figure]] -= on_figure.weather
            self._correct_kept.append(_Corrector(on_figure))

    def __call__(self, change: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the errors and the kept figures after a change, and the errors' variance."""
        errors, figures = self._linear(change)
        products = (self._flat_changes @ change.flatten()).double() / self._samples
        corrected = [
            correct(figure, products)
            for correct, figure in zip(self._correct_kept, figures, strict=True)
        ]
        size = change.pow(2).sum() / self._samples
        variance = self._variance * size - products @ self._explained @ products
        all_kept = torch.cat(corrected) if corrected else figures
        return self._correct_errors(errors, products), all_kept, variance.relu()
