"""Estimate how much of a figure is chance, from the blocks into which a run is cut."""

import math

import numpy as np

from rain.support.arrays import Array

CONFIDENCE = 0.95


def student_quantile(freedom: Array | float, confidence: float = CONFIDENCE) -> Array:
    """Return the standard errors on each side of an interval, for some degrees of freedom."""
    from scipy.special import stdtrit

    return stdtrit(freedom, (1 + confidence) / 2)


def variance_of_mean(blocks: Array, order: int = 1) -> Array:
    """Return the sampling variance of the mean of some (block, ...) means, in order of time.

    It is taken from the differences between neighbours, so that a slow course is not mistaken for
    weather. Differences of the first `order` are blind to a slow drift, and those of the second to
    any smooth curve. With too few blocks for them, the result is NaN.
    """
    if len(blocks) <= order:
        return np.full(blocks.shape[1:], np.nan)
    differences = np.diff(blocks, order, axis=0)
    return (differences**2).mean(0) / math.comb(2 * order, order) / len(blocks)


def jackknife_half_width(
    left_out: Array, is_smooth: bool = False, confidence: float = CONFIDENCE
) -> float:
    """Return half of an interval, from a figure's values with each block in turn left out.

    Args:
        left_out: Those values. There must be two or more.
        is_smooth: Whether the blocks follow a smooth course in time, which is not chance.
        confidence: How often the interval should hold the true figure.
    """
    count = len(left_out)
    of_blocks = (count - 1) * left_out  # these scatter as the blocks' own figures do
    if is_smooth and count > 2:
        variance = variance_of_mean(of_blocks, order=2)
        freedom = max((count - 1) / 2, 1)  # neighbouring differences share their blocks
    else:
        variance = of_blocks.var(ddof=1) / count
        freedom = count - 1
    return float(student_quantile(freedom, confidence) * np.sqrt(variance))
