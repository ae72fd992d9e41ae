"""Measure how a model answers a change in its parameters, at every lag up to a whole run.

Two runs share their weather, and one has noise on its parameters. Their difference is regressed on
that noise: at the same point, where the answer may depend on the policy's inputs, and in the mean
over all points. A lag, or an input, is used only if the data bear it out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, lfilter

from rain.rollouts.description import Description
from rain.scoring.sums import Weighting
from rain.support.arrays import Array

_LOCAL, _REMOTE, _BY_INPUTS, _SQUARED = range(4)  # the kinds of term
_KNOT_RATIO = 1.5  # between the lags at which the response is free to bend
_TIME_SCALE_RATIO = 4  # between the parts of the noise
_MOST_TERMS = 700  # in the regression
_SAMPLES_A_TERM = 3  # at least
_RIDGE = 1e-9
_EXACT = 1e-10  # the share of a difference's variance below which a better fit means nothing
_SETTLED = 0.05  # the share of a response that may be still to come
_LARGEST_INPUT = 3.0  # standard deviations, beyond which the response is not extrapolated


def has_remote_effects(about: Description) -> bool:
    """Return whether a model's points can act on each other."""
    return about.point_count > 1 and not about.sites


def exploring_noise(about: Description, steps: int, random: np.random.Generator) -> Iterator[Array]:
    """Yield each step's (point, parameter) noise. It has every time scale, and is within 2 of zero.

    Part of it is shared by all the points, since only that can show a response of the whole.
    """
    time_scales = [1]
    while _TIME_SCALE_RATIO * time_scales[-1] <= steps / _TIME_SCALE_RATIO:
        time_scales.append(_TIME_SCALE_RATIO * time_scales[-1])
    kept = 1 - 1 / np.array([*time_scales, np.inf])[:, None, None]
    shape = len(kept), about.point_count + 1, len(about.actions)
    parts = random.normal(size=shape) * (kept == 1)
    for _ in range(steps):
        parts = kept * parts + np.sqrt(1 - kept**2) * random.normal(size=shape)
        noise = parts.sum(0) / np.sqrt(len(parts))
        own, shared = noise[1:], noise[:1]
        yield 2 * np.tanh((0.8 * own + 0.6 * shared if has_remote_effects(about) else own) / 2)


class LaggedResponse(NamedTuple):
    """The change in each value, some steps after a change in each parameter for one step.

    Attributes:
        local: That at the same point, as (lag, value, term, parameter). The first term is the mean
            response. Each other is multiplied by one pattern of the inputs.
        remote: That to a change in the mean over all points, as (lag, value, parameter).
        centre: The inputs' mean.
        patterns: Their leading patterns, as (input, pattern), each with a variance of 1.
        signal_to_noise: How far the response stands out from the weather, in standard errors.
    """

    local: Array
    remote: Array
    centre: Array
    patterns: Array
    signal_to_noise: float = 0.0

    def terms(self, observations: Array) -> Array:
        """Return what multiplies each term of the local response, for some inputs."""
        amounts = (observations - self.centre) @ self.patterns
        amounts = amounts.clip(-_LARGEST_INPUT, _LARGEST_INPUT)
        return np.concatenate([np.ones((*amounts.shape[:-1], 1)), amounts], -1)

    def in_blocks(self, stride: int) -> "LaggedResponse":
        """Return the response of the mean over a block of steps, to a change that lasts a block."""
        if stride == 1:
            return self
        lags = np.arange(len(self.local)) / stride
        blocks = np.arange(np.ceil(lags[-1]) + 1)[:, None]
        shares = np.maximum(1 - abs(lags - blocks), 0.0)
        local, remote = (np.tensordot(shares, each, 1) for each in (self.local, self.remote))
        return self._replace(local=local, remote=remote)

    def settling_steps(self, about: Description) -> int:
        """Return the steps after which a lasting change has had nearly all of its effect."""
        weights = Weighting.of(about).of_errors.reshape(-1, self.local.shape[1]).mean(0)
        local = self.local[:, :, 0]
        so_far = np.cumsum([local, local + self.remote], 1) * np.sqrt(weights)[:, None]
        to_come = np.sum((so_far - so_far[:, -1:]) ** 2, (0, 2, 3))
        is_unsettled = to_come > _SETTLED**2 * np.sum(so_far**2, (0, 2, 3)).max()
        return int(np.flatnonzero(is_unsettled).max(initial=-1)) + 1


def leading_patterns(samples: Array, most: int) -> Array:
    """Return the (input, pattern) matrix that gives centred samples' patterns a variance of 1."""
    _, sizes, directions = np.linalg.svd(samples / np.sqrt(len(samples)), full_matrices=False)
    count = min(most, int((sizes > 1e-4 * max(sizes[0], 1e-2)).sum()))
    return directions[:count].T / sizes[:count]


def _lag_shapes(steps: int) -> Array:
    """Return (lag, shape) triangles, which grow wider with the lag and each add up to 1."""
    powers = _KNOT_RATIO ** np.arange(np.log(steps) / np.log(_KNOT_RATIO) - 1)
    knots = np.unique([0, *np.ceil(powers), steps])
    shapes = np.array(
        [np.interp(np.arange(steps), knots, each) for each in np.eye(len(knots))[:-1]]
    )
    return (shapes / shapes.sum(1, keepdims=True)).T


def _lagged(series: Array, shapes: Array) -> Array:
    """Return (step, point, ...) series as (step, point, shape, ...), after each shape's lags."""
    kernels = shapes.reshape(len(shapes), 1, -1, *[1] * (series.ndim - 2))
    return fftconvolve(series[:, :, None], kernels, axes=0)[: len(series)]


class _Regression:
    """Least squares of (step, point, value) answers on any choice of (step, point, term) terms."""

    def __init__(self, terms: Array, answers: Array) -> None:
        self._terms = terms.reshape(-1, terms.shape[-1])
        self._shape = answers.shape
        self._answers = answers.reshape(len(self._terms), -1)
        self.samples = len(self._terms)
        self._gram = self._terms.T @ self._terms
        self._gram += _RIDGE * np.diag(self._gram.diagonal() + 1e-12)
        self._moments = self._terms.T @ self._answers
        self._totals = np.sum(self._answers**2, 0) + np.finfo(float).tiny

    def solved(self, is_used: Array) -> Array:
        """Return the (term, value) coefficients, which are 0 for the terms that are not used."""
        found = np.zeros_like(self._moments)
        found[is_used] = np.linalg.solve(
            self._gram[np.ix_(is_used, is_used)], self._moments[is_used]
        )
        return found

    def misses(self, is_used: Array) -> Array:
        """Return what the terms leave unexplained, as a share of each value's size."""
        misses = self._answers - self._terms @ self.solved(is_used)
        return (misses / np.sqrt(self._totals)).reshape(self._shape)

    def log_unexplained(self, is_used: Array) -> float:
        """Return the logarithm of the share that the terms miss, averaged over the values."""
        explained = np.sum(self.solved(is_used) * self._moments, 0) / self._totals
        return float(np.log(np.maximum(1 - explained, _EXACT)).mean())


def _best_terms(regression: _Regression, kinds: Array, lags: Array, costs: Array) -> Array:
    """Choose the longest lag of each kind of term, by the Bayesian information criterion."""

    def criterion(longest: Array) -> float:
        is_used = lags <= longest[kinds]
        if is_used.sum() > max(regression.samples / _SAMPLES_A_TERM, (lags <= 0).sum()):
            return np.inf
        charge = np.log(regression.samples) * costs[is_used].sum()
        return regression.samples * regression.log_unexplained(is_used) + charge

    longest = np.full(kinds.max() + 1, -1)
    for kind in [*np.unique(kinds)] * 3:
        options = np.tile(longest, (lags.max() + 2, 1))
        options[:, kind] = np.arange(-1, lags.max() + 1)
        longest = min(options, key=criterion)
    return lags <= longest[kinds]


def _coefficients(terms: Array, answers: Array, kinds: Array, lags: Array) -> tuple[Array, float]:
    """Return the (term, value) regression on the terms that are borne out, and its z score."""
    steps, points, _ = answers.shape
    is_affordable = np.argsort(np.argsort(lags, kind="stable")) < steps * points / _SAMPLES_A_TERM
    misses = _Regression(terms, answers).misses(is_affordable)
    size = np.sum(misses**2) + np.finfo(float).tiny
    # What is left is weather. Its memory is taken out, or it would pass for many samples.
    memory = np.clip(np.sum(misses[1:] * misses[:-1]) / size, 0.0, 1.0)
    whitened = [lfilter([1, -memory], [1], each, 0) for each in (terms, answers)]
    regression = _Regression(*whitened)
    # Likewise, weather that the points share is only one sample of a response that they share.
    points_alike = max(points**2 * np.sum(misses.mean(1) ** 2) / size, 1.0)
    costs = np.where(kinds == _REMOTE, points_alike, 1.0)
    is_used = _best_terms(regression, kinds, lags, costs)
    evidence = -regression.samples * regression.log_unexplained(is_used) - costs[is_used].sum()
    return regression.solved(is_used), float(np.sqrt(max(evidence, 0.0)))


def measured_response(
    noise: Array, observations: Array, answers: Array, about: Description
) -> LaggedResponse:
    """Return the response that some noise brought.

    Args:
        noise: What was added to the parameters, as (step, point, parameter).
        observations: The policy's inputs, as (step, point, input).
        answers: The states less those of the run without noise, as (step, point, value).
        about: The model's description.
    """
    steps, points, parameters = noise.shape
    shapes = _lag_shapes(steps)
    lag_count = shapes.shape[1]
    inputs = observations.reshape(-1, observations.shape[-1]).astype(float)
    centre = inputs.mean(0)
    spread = about.observation_spread
    most_patterns = max(_MOST_TERMS // (parameters * lag_count) - 3, 0)
    patterns = leading_patterns((inputs - centre) / spread, most_patterns) / spread[:, None]
    response = LaggedResponse(np.zeros(0), np.zeros(0), centre, patterns)

    # The terms are laid out as (lag, kind, parameter), with the remote and the squared ones last.
    local = response.terms(observations)[..., None] * noise[:, :, None]
    remote = noise.mean(1)[:, None, None] * has_remote_effects(about) * np.ones((points, 1, 1))
    # The square of the noise has a lasting mean, so a curved response would pass for a slow one.
    terms = _lagged(np.concatenate([local, remote, noise[:, :, None] ** 2], 2), shapes)
    layout = terms.shape[2:]
    lags, kinds, _ = np.indices(layout).reshape(3, -1)
    kinds = np.array([_LOCAL, *[_BY_INPUTS] * patterns.shape[1], _REMOTE, _SQUARED])[kinds]
    terms = terms.reshape(steps, points, -1)
    found, signal_to_noise = _coefficients(terms, answers, kinds, lags)
    by_lag = np.einsum("ls,skpv->lvkp", shapes, found.reshape(*layout, -1))
    return LaggedResponse(by_lag[:, :, :-2], by_lag[:, :, -2], centre, patterns, signal_to_noise)
