"""Forecast how a change in a run's actions would change its errors, by the lagged response."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from rain.algorithms.ladder.lagged_response import LaggedResponse
from rain.algorithms.ladder.recording import Recording
from rain.algorithms.ladder.sample import Sample
from rain.rollouts.description import Description
from rain.scoring import kept
from rain.scoring.plans import Plan
from rain.support.arrays import Array

TINY = 1e-30
_LEAST_FLUCTUATION = 0.01  # that a policy adds, as a share of the weather, for it to count
_PARTS = 8  # of a run, whose differences show the sampling error of a figure
_ROUGHNESS = 2.0  # the factor by which one run may understate a variance


def as_tensor(values: Array | float) -> Tensor:
    """Return numbers in the precision in which a policy is fitted."""
    return torch.tensor(values, dtype=torch.float32)


class _Convolution:
    """Gives the change in the states of one view of a trial.

    Args:
        response: The model's lagged response, with its lags in the view's steps.
        observations: All the sample's inputs.
        view: The place among those of each (climate, step, point).
    """

    def __init__(self, response: LaggedResponse, observations: Array, view: Array) -> None:
        self._view = torch.tensor(view)
        self._steps = steps = view.shape[1]
        local, remote = response.local[:steps], response.remote[:steps]
        is_used = np.array(local.any((0, 1, 3)))
        is_used[0] = True
        lags = 1 + np.flatnonzero(local.any((1, 2, 3)) | remote.any((1, 2))).max(initial=0)
        self._padded = next_fast_len(int(steps + lags), real=True)
        self._terms = as_tensor(response.terms(observations[view])[..., is_used, None])
        self._local = self._spectrum(as_tensor(local[None, :, :, is_used])).flatten(3).mT
        self._remote = self._spectrum(as_tensor(remote[None])).mT
        self._departures = None
        if learnt := response.sensitivity:
            self._departures = as_tensor(learnt.departures(observations[view]))
            self._follow_on = self._spectrum(as_tensor(learnt.follow_on[None, :steps, None]))

    def _spectrum(self, series: Tensor) -> Tensor:
        return torch.fft.rfft(series, self._padded, dim=1)

    def __call__(self, change: Tensor) -> Tensor:
        """Return the (climate, step, point, value) effect of a (sample, parameter) change."""
        change = change.index_select(0, self._view.flatten()).unflatten(0, self._view.shape)
        local = self._spectrum((self._terms * change[..., None, :]).flatten(3)) @ self._local
        remote = self._spectrum(change.mean(2, keepdim=True)) @ self._remote
        if self._departures is not None:
            pushes = (self._departures * change[..., None, :]).sum(-1)
            local = local + self._spectrum(pushes) * self._follow_on
        return torch.fft.irfft(local + remote, self._padded, dim=1)[:, : self._steps]


def _coarsening(about: Description, points: Array) -> Callable[[Tensor], Tensor]:
    """Return what averages (row, point, value) values at some points over the target's cells."""
    whole = about.coarsening
    if whole is None:
        return lambda values: values
    places = np.arange(len(whole.cells)).reshape(about.point_count, -1)[points].ravel()
    is_there = np.isin(whole.term_values, places)
    if about.unmasked is not None:
        is_there &= about.unmasked.ravel()[whole.term_values]
    cells, weights = whole.term_cells[is_there], whole.term_weights[is_there]
    shares = as_tensor(weights / (np.bincount(cells, weights)[cells] + TINY))
    sources = torch.tensor(np.searchsorted(places, whole.term_values[is_there]))
    term_cells, own_cells = torch.tensor(cells), torch.tensor(whole.cells[places])

    def coarsened(values: Tensor) -> Tensor:
        terms = shares * values.flatten(1)[:, sources]
        means = torch.zeros(len(values), whole.cell_count).index_add(1, term_cells, terms)
        return means[:, own_cells].view_as(values)

    return coarsened


def _variance_with(
    weights: Tensor, is_ample: bool, own: Tensor, added: Tensor, to_add: Tensor
) -> Tensor:
    """Return the variance of a model's `own` weather, once a policy adds other fluctuations to it.

    Unless the sample `is_ample`, their correlation with it is partly chance, which a network would
    learn to exploit. They are then taken to be as correlated as those that the present policy has
    `added`. Each series is (step, point, value), and each weighting gets a variance.
    """

    def mean_product(first: Tensor, second: Tensor) -> Tensor:
        return weights.flatten(1) @ (first * second).mean(0).flatten()

    variance = mean_product(own, own) + TINY
    least = _LEAST_FLUCTUATION**2 * variance
    new = mean_product(to_add, to_add)
    if is_ample:
        covariance = mean_product(own, to_add)
    else:
        growth = ((new + least) / (mean_product(added, added) + least)).sqrt()
        covariance = mean_product(own, added) * growth
    return torch.maximum(variance + 2 * covariance + new, least)


def _weights_at(points: Array, figures: Sequence[kept.Figure], about: Description) -> Tensor:
    """Return the (figure, point, value) weights of some figures, in a mean over some points."""
    shape = len(figures), about.point_count, int(np.prod(about.state_shape)) // about.point_count
    weights = np.reshape([each.weights for each in figures], shape)
    totals = weights.sum((1, 2), keepdims=True)
    return as_tensor(
        weights[:, points] * totals / (weights[:, points].sum((1, 2), keepdims=True) + TINY)
    )


class LinearForecast:
    """The change in the errors and the kept figures that the lagged response gives.

    Args:
        present: The recording that the changes are from.
        constants: The calibrated parameters, from -1 to 1.
        response: The model's lagged response.
        about: The model's description.
        plan: That of the recording.
        sample: Likewise.
        figures: What the problem keeps.
    """

    def __init__(
        self,
        present: Recording,
        constants: Array,
        response: LaggedResponse,
        about: Description,
        plan: Plan,
        sample: Sample,
        figures: Sequence[kept.Figure],
    ) -> None:
        self._present = present
        self._kinds = [each.kind for each in figures]
        self._is_ample = len(sample.long_points) < about.point_count  # since the view is full
        late = kept.weather_plan(about, plan)

        in_blocks = response.in_blocks(sample.stride)
        self._wide = _Convolution(in_blocks, present.observations, sample.wide)
        self._long = self._wide
        if not np.array_equal(sample.wide[0], sample.long):
            self._long = _Convolution(response, present.observations, sample.long[None])
        self._rows, steps = torch.tensor(present.pooling[:2].astype(int))
        self._blocks = steps // sample.stride
        self._shares = as_tensor(present.pooling[2])[:, None, None]
        self._coarsened = _coarsening(about, sample.wide_points)
        self._factors = as_tensor(present.factors)
        self._first_late_block = late.adjustment // sample.stride
        self._wide_weights = _weights_at(sample.wide_points, figures, about)

        self._seasons = as_tensor(kept.seasonal_basis(about, late))
        self._late_view = torch.tensor(sample.long[late.adjustment :])
        late_states = present.states[late.adjustment :]
        self._added = self._anomalies(self._long(as_tensor(present.actions - constants))[0])
        self._weather = self._anomalies(as_tensor(late_states - late_states.mean(0))) - self._added
        self._long_weights = _weights_at(sample.long_points, figures, about)
        self._squared_steps = (self._weather + self._added).diff(dim=0) ** 2
        self._stirring = response.sensitivity and as_tensor(response.sensitivity.stirring)
        self._figures_now = self._changed(as_tensor(0 * present.actions))[1]

    def _anomalies(self, series: Tensor) -> Tensor:
        """Return the settled part of a (step, ...) series, less its seasons and its trend."""
        late = series[-len(self._seasons) :]
        return late - torch.tensordot(self._seasons, torch.tensordot(self._seasons.T, late, 1), 1)

    def weather_in(self, values: Tensor) -> Tensor:
        """Return some of the (sample, number) values, less their seasons and their trend."""
        return self._anomalies(values[self._late_view]).flatten(0, 1)

    def _stirred(self, change: Tensor) -> Tensor | float:
        """Return the variance that a change adds to each weighting's weather, by scaling it.

        A factor on a cloud's thickness acts only when there is cloud, which no input may foretell.
        """
        if self._stirring is None:
            return 0.0
        growth = change[self._late_view[1:]] @ self._stirring.T
        return self._long_weights.flatten(1) @ (growth * self._squared_steps).mean(0).flatten()

    def _weather_figures(self, change: Tensor, effect: Tensor) -> dict[str, Tensor]:
        """Return each weighting's spread and persistence, given a change's long view's effect."""
        series = self._weather, self._added, self._added + self._anomalies(effect)
        variance_with = partial(_variance_with, self._long_weights, self._is_ample)
        stirred = self._stirred(change)
        variances = (variance_with(*series) + stirred).clamp(TINY)
        of_steps = variance_with(*(each.diff(dim=0) for each in series)) + 2 * stirred
        return {kept.SPREAD: variances.sqrt(), kept.LAG1: 1 - of_steps / (2 * variances)}

    def _variances_between_parts(self) -> dict[str, Tensor]:
        """Return how each weighting's spread and persistence differ between the parts of a run."""
        series = self._weather + self._added

        def in_parts(values: Tensor) -> Tensor:
            means = torch.stack([each.mean(0) for each in values.tensor_split(_PARTS)])
            return means.flatten(1) @ self._long_weights.flatten(1).T + TINY

        variances = in_parts(series**2)
        of_steps = in_parts(series.diff(dim=0) ** 2)
        figures = {kept.SPREAD: variances.sqrt(), kept.LAG1: 1 - of_steps / (2 * variances)}
        return {kind: values.var(0) for kind, values in figures.items()}

    def _variances_of_means(self) -> Tensor:
        """Return that of the time mean of each figure's quantity, if its weather is red noise."""
        means = self._present.area_means
        weather = self._anomalies(as_tensor(means - means.mean(0)))
        variances = weather.pow(2).mean(0)
        of_steps = weather.diff(dim=0).pow(2).mean(0)
        correlated_steps = 4 * variances / (of_steps + TINY)
        return variances * correlated_steps / len(weather)

    def sampling_variances(self) -> list[float]:
        """Return the most by which each kept figure varies from one weather to another.

        That is infinite where one run cannot show it.
        """
        known = {}
        if self._kinds and len(self._weather) >= 2 * _PARTS:
            known = {kind: each / _PARTS for kind, each in self._variances_between_parts().items()}
            known[kept.MEAN] = self._variances_of_means()
            known[kept.RESPONSE] = 2 * known[kept.MEAN]  # it is the difference of two means
        return [
            _ROUGHNESS * known[kind][index].item() if kind in known else np.inf
            for index, kind in enumerate(self._kinds)
        ]

    def _mean_figure(self, index: int, shifts: Tensor) -> Tensor:
        """Return a figure that follows from the (climate, point, value) change in the mean."""
        weights = self._wide_weights[index]
        if self._kinds[index] == kept.MEAN:
            return (weights * shifts[0]).sum()
        if self._kinds[index] == kept.RESPONSE:
            climate = self._kinds[: index + 1].count(kept.RESPONSE)
            return (weights * (shifts[climate] - shifts[0])).sum()
        shift = self._coarsened(shifts[:1])
        growth = (weights * shift * (2 * as_tensor(self._present.bias) + shift)).sum()
        return (self._present.outcome.kept[index] ** 2 + growth).clamp(TINY).sqrt()

    def _changed(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """Return the change in the errors, and the kept figures give or take a constant."""
        effect = self._wide(change)
        shares = self._shares * effect[0].index_select(0, self._blocks)
        by_row = torch.zeros_like(self._factors).index_add(0, self._rows, shares)
        errors = self._factors * self._coarsened(by_row)
        if not self._kinds:
            return errors, torch.zeros(0)
        shifts = effect[:, self._first_late_block :].mean(1)
        weather = {}
        if kept.SPREAD in self._kinds:
            in_long_view = effect if self._long is self._wide else self._long(change)
            weather = self._weather_figures(change, in_long_view[0])
        figures = [
            weather[kind][index] if kind in weather else self._mean_figure(index, shifts)
            for index, kind in enumerate(self._kinds)
        ]
        return errors, torch.stack(figures)

    def __call__(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """Return the changes that a (sample, parameter) change brings, flattened."""
        errors, figures = self._changed(change)
        return errors.flatten(), figures - self._figures_now
