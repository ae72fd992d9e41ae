"""Forecast the errors and the kept figures of any policy, from the trials of others.

This is the critic. It starts from a recording of the present policy, adds the lagged response to
the change in the parameters, and corrects that by what the same forecast misses in each trial.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from rain.algorithms.ladder.correction import Correction, correction_from
from rain.algorithms.ladder.lagged_response import LaggedResponse
from rain.algorithms.ladder.recording import Outcome, Recording, late_mean
from rain.policies.policy import Policy
from rain.policies.rungs import unit_action
from rain.rollouts.description import Description
from rain.scoring import kept
from rain.scoring.plans import Plan
from rain.support.arrays import Array

_TINY = 1e-30
_LEAST_FLUCTUATION = 0.01  # that a policy adds, as a share of the weather, for it to count


def as_tensor(values: Array | float) -> Tensor:
    """Return numbers in the precision in which a policy is fitted."""
    return torch.tensor(values, dtype=torch.float32)


class Tried(NamedTuple):
    """A policy that has been through a trial."""

    policy: Policy
    weather: int
    outcome: Outcome


def _variance_with(weights: Tensor, own: Tensor, added: Tensor, to_add: Tensor) -> Tensor:
    """Return the variance of a model's `own` weather, once a policy adds other fluctuations to it.

    These are taken to be as correlated with it as those that the present policy has `added`. Their
    own correlation in one short run is partly chance, which a network would learn to exploit.
    """

    def mean_product(first: Tensor, second: Tensor) -> Tensor:
        return (weights * (first * second).mean(0)).sum()

    variance = mean_product(own, own) + _TINY
    least = _LEAST_FLUCTUATION**2 * variance
    new = mean_product(to_add, to_add)
    growth = ((new + least) / (mean_product(added, added) + least)).sqrt()
    return (variance + 2 * mean_product(own, added) * growth + new).clamp(min=least)


class LinearForecast:
    """The change in the errors and the kept figures that the lagged response gives.

    Args:
        present: The recording that the changes are from.
        constants: The calibrated parameters, from -1 to 1.
        response: The model's lagged response.
        about: The model's description.
        plan: That of the recording.
        figures: What the problem keeps.
    """

    def __init__(
        self,
        present: Recording,
        constants: Array,
        response: LaggedResponse,
        about: Description,
        plan: Plan,
        figures: Sequence[kept.Figure],
    ) -> None:
        self._present = present
        self._figures = figures
        self._steps = plan.steps
        self._padded = next_fast_len(2 * plan.steps, real=True)
        local, remote = response.local[: plan.steps], response.remote[: plan.steps]
        is_used = np.array(local.any((0, 1, 3)))
        is_used[0] = True
        self._terms = as_tensor(response.terms(present.observations)[..., is_used, None])
        self._local = self._spectrum(as_tensor(local[None, :, :, is_used])).flatten(3).mT
        self._remote = self._spectrum(as_tensor(remote[None])).mT
        self._rows, self._pooled_steps = torch.tensor(present.pooling[:2].astype(int))
        self._shares = as_tensor(present.pooling[2])[:, None, None]
        self._factors = as_tensor(present.factors)

        self._late = kept.weather_plan(about, plan)
        seasons = kept.seasons_and_trend(about, self._late)
        functions = [seasons.at(step + 1) for step in range(len(self._late.window))]
        self._seasons = as_tensor(np.linalg.qr(functions)[0])
        late_states = present.states[0, self._late.adjustment :]
        self._added = self.anomalies(self._states(as_tensor(present.actions - constants))[0])
        self._weather = self.anomalies(as_tensor(late_states - late_states.mean(0))) - self._added
        self._weights = [as_tensor(each.weights.reshape(present.bias.shape)) for each in figures]
        self._figures_now = self._kept(as_tensor(0 * present.states))

    def _spectrum(self, series: Tensor) -> Tensor:
        return torch.fft.rfft(series, self._padded, dim=1)

    def anomalies(self, series: Tensor) -> Tensor:
        """Return the settled part of a (step, ...) series, less its seasons and its trend."""
        late = series[-len(self._seasons) :]
        return late - torch.tensordot(self._seasons, torch.tensordot(self._seasons.T, late, 1), 1)

    def _states(self, change: Tensor) -> Tensor:
        """Return the change in the (climate, step, point, value) states."""
        local = self._spectrum((self._terms * change[..., None, :]).flatten(3)) @ self._local
        remote = self._spectrum(change.mean(2, keepdim=True)) @ self._remote
        return torch.fft.irfft(local + remote, self._padded, dim=1)[:, : self._steps]

    def _kept(self, change: Tensor) -> Tensor:
        """Return the kept figures after a change in the states, each give or take a constant."""
        if not self._figures:
            return torch.zeros(0)
        series = self._weather, self._added, self._added + self.anomalies(change[0])
        shift, *scenario_shifts = late_mean(change, self._late)  # type: ignore[arg-type]
        found = []
        for index, (figure, weights) in enumerate(zip(self._figures, self._weights, strict=True)):
            if figure.kind == kept.SPREAD:
                found.append(_variance_with(weights, *series).sqrt())
            elif figure.kind == kept.LAG1:
                of_steps = _variance_with(weights, *(each.diff(dim=0) for each in series))
                found.append(1 - of_steps / (2 * _variance_with(weights, *series)))
            elif figure.kind == kept.MEAN:
                found.append((weights * shift).sum())
            elif figure.kind == kept.ERROR:
                growth = (weights * shift * (2 * as_tensor(self._present.bias) + shift)).sum()
                found.append((self._present.outcome.kept[index] ** 2 + growth).clamp(_TINY).sqrt())
            else:
                found.append((weights * (scenario_shifts.pop(0) - shift)).sum())
        return torch.stack(found)

    def __call__(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """Return the changes that a (climate, step, point, parameter) change brings, flattened."""
        states = self._states(change)
        shares = self._shares * states[0].index_select(0, self._pooled_steps)
        errors = self._factors * torch.zeros_like(self._factors).index_add(0, self._rows, shares)
        return errors.flatten(), self._kept(states) - self._figures_now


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
        self.anomalies = linear.anomalies
        actions = [unit_action(each.policy(present.observations), about) for each in tried]
        self.changes = np.array(actions) - present.actions
        self._samples = present.actions[..., 0].size
        flat = self.changes.reshape(len(tried), -1)
        products = flat @ flat.T / self._samples
        self._flat_changes = as_tensor(flat)
        weathers = np.array([each.weather for each in tried]) if has_weather else None
        of_errors, of_kept = zip(*(linear(as_tensor(each)) for each in self.changes), strict=True)

        errors = np.array([each.outcome.errors.ravel() for each in tried])
        on_errors = correction_from(errors - np.array(of_errors), products, weathers)
        self.errors = errors - on_errors.weather
        self._correct_errors = _Corrector(on_errors)
        # The fitted part and the validation part each hold a whole cost.
        parts = 2 if present.is_validation.any() else 1
        self._variance = on_errors.variance / parts
        self._explained = torch.tensor(on_errors.explained / parts)
        self.weather_cost = float(np.sum(on_errors.weather**2)) / len(tried) / parts
        effects = np.sum((self.errors - on_errors.offset) ** 2)
        self.missed_share = on_errors.variance * products.trace() / (effects + _TINY)

        self.kept = np.array([each.outcome.kept for each in tried])
        misses = self.kept - np.array(of_kept)
        self._correct_kept = []
        for figure in range(misses.shape[1]):  # each has its own units and its own noise
            on_figure = correction_from(misses[:, [figure]], products, weathers)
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
