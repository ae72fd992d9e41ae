"""Correct a forecast by what it missed in the trials so far.

The lagged response cannot see every effect, such as one that arrives downstream. But each trial
measures the whole effect of one change of policy. The misses are taken to be the sum of a linear
function of that change, a part that grows as its square, and weather. This is a Gaussian process,
whose variances are those that make the misses most likely.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from rain.support.arrays import Array

_MOST_SAMPLES = 8  # that the misses of one trial count as, since they are far from independent
_PRIOR_WIDTH = 4.0  # of the logarithm of each variance, about an equal share for each
_LOGARITHMS = -15, 10  # the least and the most of those logarithms
_UNSHARED = 0.02  # of the weather's variance, at least, since any feedback alters the weather
_JITTER = 1e-9


class Correction(NamedTuple):
    """What to add to a forecast, for a change d whose products with the trials' changes are q.

    The addition is `offset + q @ slopes`. Its variance is `variance * |d|^2 - q @ explained @ q`.
    """

    offset: Array
    slopes: Array
    variance: float
    explained: Array
    weather: Array  # what the weather added to each trial's values, as far as can be told


def _likeliest_variances(covariances: Array, most: Array, scatter: Array, samples: int) -> Array:
    """Return the factor on each covariance matrix, up to `most`, that best explains a scatter."""
    size = scatter.trace() / len(scatter)
    traces = covariances.trace(axis1=1, axis2=2)
    is_present = traces > _JITTER**2
    if not size > 0 or not is_present.any():
        return np.zeros(len(covariances))
    units = len(scatter) / is_present.sum() / traces[is_present]
    scaled = covariances[is_present] * units[:, None, None]

    def unlikelihood(logarithms: Array) -> tuple[float, Array]:
        """Return it with its gradient."""
        parts = np.exp(logarithms)[:, None, None] * scaled
        total = parts.sum(0) + _JITTER * np.eye(len(scatter))
        inverse = np.linalg.inv(total)
        relative = inverse @ scatter / size
        misfit = relative.trace() + np.linalg.slogdet(total)[1]
        slopes = np.tensordot(parts, inverse - relative @ inverse)
        prior = logarithms / _PRIOR_WIDTH**2
        return samples * misfit + prior @ logarithms, samples * slopes + 2 * prior

    highest = np.log(np.clip(most[is_present] / (size * units), *np.exp(_LOGARITHMS)))
    limits = [(_LOGARITHMS[0], each) for each in highest]
    found = minimize(unlikelihood, np.minimum(highest, 0), jac=True, bounds=limits)
    variances = np.zeros(len(covariances))
    variances[is_present] = size * units * np.exp(found.x)
    return variances


def correction_from(
    misses: Array, products: Array, weathers: Array | None, most_weather: float = np.inf
) -> Correction:
    """Return the correction that some trials support.

    Args:
        misses: Each trial's values less the change that was forecast for it, as (trial, value).
        products: The mean products of the trials' changes from the present policy.
        weathers: A number for the weather of each trial, or None if the model has no weather.
        most_weather: The most that the weather's variance can be, summed over the values. A few
            trials cannot tell it from an effect that was missed.
    """
    count = len(misses)
    no_weather = np.zeros((count, count))
    own = np.eye(count)
    covariances = np.array(
        [
            products,
            np.diag(products.diagonal() ** 2),
            no_weather if weathers is None else (weathers[:, None] == weathers) + _UNSHARED * own,
            no_weather if weathers is None else own,  # which chaos gives each trial
        ]
    )
    # Only differences between trials say anything, since the present policy's values are unknown.
    contrasts = null_space(np.ones((1, count)))
    differences = contrasts.T @ misses
    of_differences = contrasts.T @ covariances @ contrasts
    samples = min(misses.shape[1], _MOST_SAMPLES)
    most = np.array([np.inf, np.inf, most_weather, most_weather])
    variances = _likeliest_variances(of_differences, most, differences @ differences.T, samples)
    total = np.tensordot(variances, of_differences, 1)
    precision = contrasts @ np.linalg.pinv(total, hermitian=True, rtol=_JITTER) @ contrasts.T
    weights = precision @ misses
    parts = variances[:, None, None] * covariances
    return Correction(
        offset=(misses - parts.sum(0) @ weights).mean(0),
        slopes=variances[0] * weights,
        variance=float(variances[0]),
        explained=variances[0] ** 2 * precision,
        weather=parts[2:].sum(0) @ weights,
    )
