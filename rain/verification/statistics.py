"""Statistics over seeds: a robust mean, its 95% interval, and whether it beats a baseline.

Each seed is a separate training of the same algorithm. A seed that failed has a return of NaN, and
counts as worse than every other.
"""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from rain.support.arrays import Array

FEWEST_SEEDS = 3  # fewer say next to nothing about the spread
# Yuen's interval is approximate: with the usual 0.975 it covers 93 to 94% of small normal samples.
_QUANTILE = 0.98
# Policies act in float32, so returns that agree this closely differ by rounding alone.
ROUNDING = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% interval. A limit is NaN where there are too few seeds to set it."""

    value: float
    low: float
    high: float


class Verdict(StrEnum):
    """How a policy compares with a baseline, as a table shows it. The best verdict comes first."""

    BEATS = "beats"
    UNRESOLVED = "unresolved"
    LOSES = "loses"


def _sorted_and_middle(returns: Array) -> tuple[Array, Array]:
    """Sort the seeds along the last axis, worst first, and return them with their middle half."""
    ordered = np.sort(np.where(np.isfinite(returns), returns, -np.inf))
    seeds = ordered.shape[-1]
    quarter = seeds // 4
    return ordered, ordered[..., quarter : seeds - quarter]


def interquartile_mean(returns: Array) -> Array:
    """Return the mean of the middle half along the last axis (Agarwal et al. 2021)."""
    return _sorted_and_middle(returns)[1].mean(-1)


def estimate(returns: Array) -> Estimate:
    """Return the interquartile mean, with Yuen's trimmed t interval."""
    from scipy.special import stdtrit

    ordered, middle = _sorted_and_middle(returns)
    value = float(middle.mean())
    kept = len(middle)
    if len(returns) < FEWEST_SEEDS:
        return Estimate(value, math.nan, math.nan)
    if value == -math.inf:
        # Failures reach the middle half. They only lower it, so the other seeds bound it above.
        survivors = ordered[np.isfinite(ordered)]
        high = estimate(survivors).high if len(survivors) else value
        return Estimate(value, value, high)
    winsorised = np.clip(ordered, middle[0], middle[-1])
    error = math.sqrt(len(returns) * winsorised.var() / (kept * (kept - 1)))
    half_width = float(stdtrit(kept - 1, _QUANTILE)) * error
    return Estimate(value, value - half_width, value + half_width)


def exceeds(first: float, second: float) -> bool:
    """Return whether the first return is above the second by more than rounding."""
    return first > second and not math.isclose(first, second, rel_tol=ROUNDING)


def resolved(first: Array, second: Array) -> bool:
    """Return whether two algorithms' seeds show a difference between them.

    They do if the 95% interval of the difference of their interquartile means excludes zero.
    """
    worse, better = sorted(map(estimate, (first, second)), key=lambda found: found.value)
    if worse.value == -math.inf:
        return exceeds(better.low, worse.high)
    # Half-widths add in quadrature. Welch's pooled degrees of freedom would give a narrower
    # interval, which is wrong up to 13% of the time when the numbers of seeds differ.
    half_width = math.hypot(better.value - better.low, worse.high - worse.value)
    return exceeds(better.value - half_width, worse.value)


def verdict(returns: Array, baseline: float) -> Verdict:
    """Compare seeds with a baseline. They beat it only if their whole interval lies above it."""
    interval = estimate(returns)
    if exceeds(interval.low, baseline):
        return Verdict.BEATS
    if exceeds(baseline, interval.high):
        return Verdict.LOSES
    return Verdict.UNRESOLVED


def mean_band(curves: Array) -> tuple[Array, Array]:
    """Return the mean over seeds of (seed, point) curves, and its 95% half-width (Student's t).

    Failed seeds are left out. The half-width is NaN where only one seed remains.
    """
    from scipy.special import stdtrit

    masked = np.ma.masked_invalid(curves)
    freedom = np.ma.masked_less(masked.count(0) - 1, 1)
    error = np.ma.sqrt(masked.var(0) / freedom).filled(np.nan)
    return masked.mean(0).filled(np.nan), error * stdtrit(freedom.filled(1), 0.975)
