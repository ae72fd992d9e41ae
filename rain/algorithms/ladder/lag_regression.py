"""Regress series on the past of others, back to the longest lag that the data bear out."""

import numpy as np
from scipy.signal import fftconvolve, lfilter

from rain.support.arrays import Array

LOCAL, REMOTE, BY_INPUTS, SQUARED = range(4)  # the kinds of term
_KNOT_RATIO = 1.5  # between the lags at which the response is free to bend
_SAMPLES_A_TERM = 3  # at least
_RIDGE = 1e-9
_GROUPS = 24  # of neighbouring points
_CLEAR = 4.0  # standard errors, which hardly one of many lags will reach by chance
_EXACT = 1e-10  # the share of a difference's variance below which a better fit means nothing


def lag_shapes(steps: int) -> Array:
    """Return (lag, shape) triangles, which grow wider with the lag and each add up to 1."""
    powers = _KNOT_RATIO ** np.arange(np.log(steps) / np.log(_KNOT_RATIO) - 1)
    knots = np.unique([0, *np.ceil(powers), steps])
    shapes = np.array(
        [np.interp(np.arange(steps), knots, each) for each in np.eye(len(knots))[:-1]]
    )
    return (shapes / shapes.sum(1, keepdims=True)).T


def lagged(series: Array, shapes: Array) -> Array:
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


def coefficients(terms: Array, answers: Array, kinds: Array, lags: Array) -> tuple[Array, float]:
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
    costs = np.where(kinds == REMOTE, points_alike, 1.0)
    is_used = _best_terms(regression, kinds, lags, costs)
    evidence = -regression.samples * regression.log_unexplained(is_used) - costs[is_used].sum()
    return regression.solved(is_used), float(np.sqrt(max(evidence, 0.0)))


def _by_groups(terms: Array, answers: Array) -> Array:
    """Return the (fit, lags used, term) coefficients, without each group of points in turn."""
    count = terms.shape[-1]
    both = np.concatenate([terms, answers[..., None]], -1)
    groups = [each.reshape(-1, count + 1) for each in np.array_split(both, _GROUPS, 1)]
    products = np.array([each.T @ each for each in groups])
    rest = products.sum(0) - products
    found = np.zeros((_GROUPS, count, count))
    for used in range(1, count + 1):
        inverse = np.linalg.pinv(rest[:, :used, :used], hermitian=True)
        found[:, used - 1, :used] = (inverse @ rest[:, :used, -1:])[..., 0]
    return found


def _z_score(left_out: Array) -> float:
    """Return an estimate over its standard error, by the jackknife."""
    error = np.sqrt((len(left_out) - 1) * left_out.var()) + np.finfo(float).tiny
    return float(abs(left_out.mean()) / error)


def lags_that_points_agree_on(terms: Array, answers: Array) -> tuple[Array, float]:
    """Return the coefficients of (step, point, lag) terms in a large model, and their z score.

    A longer lag is used only if groups of points agree that it changes the lasting effect. Unlike
    a likelihood, that cannot be misled by slow weather, of which a run has few samples.
    """
    memory = np.sum(answers[1:] * answers[:-1]) / (np.sum(answers**2) + np.finfo(float).tiny)
    found = _by_groups(*(lfilter([1, -memory], [1], each, 0) for each in (terms, answers)))
    totals = found.sum(-1)
    longest = 0
    for candidate in range(1, terms.shape[-1]):
        if _z_score(totals[:, candidate] - totals[:, longest]) > _CLEAR:
            longest = candidate
    return found[:, longest].mean(0), _z_score(found[:, longest, 0])
