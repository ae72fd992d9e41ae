"""Statistics over seeds. A failed seed is NaN, and counts as worse than every other."""

from dataclasses import dataclass

import numpy as np

from rain.support.arrays import Array

RESAMPLES = 10_000
FEWEST_SEEDS = 3  # a bootstrap of fewer says nothing about the spread


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% interval, which is NaN where there are too few seeds."""

    value: float
    low: float
    high: float


def interquartile_mean(returns: Array) -> Array:
    """Return the mean of the middle half along the last axis (Agarwal et al. 2021)."""
    ordered = np.sort(np.where(np.isnan(returns), -np.inf, returns))
    cut = ordered.shape[-1] // 4
    return ordered[..., cut : ordered.shape[-1] - cut].mean(-1)


def _resampled(returns: Array, stream: int) -> Array:
    random = np.random.default_rng(stream)
    return interquartile_mean(random.choice(np.sort(returns), (RESAMPLES, len(returns))))


def _interval(samples: Array) -> tuple[float, float]:
    low, high = np.percentile(samples, [2.5, 97.5], method="nearest")
    return float(low), float(high)


def estimate(returns: Array) -> Estimate:
    """Return the interquartile mean, with a percentile bootstrap interval."""
    enough = len(returns) >= FEWEST_SEEDS
    interval = _interval(_resampled(returns, 0)) if enough else (np.nan, np.nan)
    return Estimate(float(interquartile_mean(returns)), *interval)


def resolved(first: Array, second: Array) -> bool:
    """Whether the 95% interval of the difference of two interquartile means excludes zero."""
    if min(len(first), len(second)) < FEWEST_SEEDS:
        return False
    a, b = _resampled(first, 0), _resampled(second, 1)
    return bool(max((a > b).mean(), (a < b).mean()) >= 0.975)


def verdict(returns: Array, baseline: float) -> str:
    """Say whether an agent "beats", "loses to" or "is not resolved from" a baseline."""
    found = estimate(returns)
    if found.low > baseline:
        return "beats"
    return "loses to" if found.high < baseline else "is not resolved from"


def mean_band(curves: Array) -> tuple[Array, Array]:
    """Return the mean over seeds of (seed, point) curves, and its 95% half-width (Student's t)."""
    from scipy.special import stdtrit

    masked = np.ma.masked_invalid(curves)
    count = masked.count(0)
    error = (masked.std(0, ddof=1) / np.sqrt(count)).filled(0.0) if len(curves) > 1 else 0.0
    return masked.mean(0).filled(np.nan), error * stdtrit(np.maximum(count - 1, 1), 0.975)
