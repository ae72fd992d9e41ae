"""Notice fill values, such as -999 or 1e20, that a file uses without declaring them."""

import numpy as np

from rain.observations.matching.findings import Findings
from rain.observations.tables.numbers import is_missing_temperature
from rain.support.arrays import Array
from rain.support.errors import RainError

HUGE = 1e19  # just below 1e20, the least of the usual fill values
_STEEPER = 10  # times the step just before it, which makes a jump into a block sudden
_MOST_BLOCKS = 3  # of the commonest values, which are examined
_FEWEST_DISTINCT = 20  # values, in a field that is continuous


def outlying_ends(values: Array) -> list[float]:
    """Return whichever of the minimum and maximum lie further from the rest than their range."""
    values = values[np.isfinite(values)]
    if not values.size:
        return []
    outliers = []
    for extreme in (values.min(), values.max()):
        rest = values[values != extreme]
        if rest.size and abs(rest - extreme).min() > np.ptp(rest):
            outliers.append(float(extreme))
    return outliers


def _is_marker(value: float) -> bool:
    """Return whether a number is one that often marks missing data, such as -999 or 999.9."""
    return abs(value) < 1e9 and bool(is_missing_temperature(np.array([value]), None)[0])


def likely_fill_values(values: Array) -> list[float]:
    """Return the likes of -999 and 1e20, where they stand apart from the other values."""
    least = np.fmin.reduce(values, axis=None, initial=0)
    greatest = np.fmax.reduce(values, axis=None, initial=0)
    ends = least, greatest
    huge = [float(end) for end in ends if HUGE <= abs(end) < np.inf]
    if huge:
        rest = values[np.isfinite(values) & ~np.isin(values, huge)]
        is_apart = rest.size and abs(rest).max() < 1e-6 * min(map(abs, huge))
        return [*huge, *likely_fill_values(rest)] if is_apart else []
    if not any(_is_marker(float(end)) for end in ends):
        return []
    return [end for end in outlying_ends(values) if _is_marker(end)]


def check_values(values: Array, findings: Findings) -> None:
    """Raise for infinities and huge fill values, and warn of other likely fill values."""
    if np.isinf(values).any():
        raise RainError("it needs finite values, with NaN only where nothing is to be scored.")
    for value in likely_fill_values(values):
        remedy = "Make it NaN, or declare it as the missing_value."
        if abs(value) >= HUGE:
            raise RainError(f"it holds {value:g}, which must be a fill value. {remedy}")
        findings.cautions.append(f"it holds {value:g}, which looks like a fill value. {remedy}")


def _is_cut_off(values: Array, is_block: Array) -> bool:
    """Return whether the values beside a block jump to it, and do not tend towards it.

    Rain and sea ice fall to zero about as steeply as they fell just before. A marker does not.
    """
    jumps, steps = [], []
    for axis in range(values.ndim):
        for direction in (1, -1):
            x, marked = (np.moveaxis(each, axis, 0)[::direction] for each in (values, is_block))
            is_edge = marked[:-2] & ~marked[1:-1] & ~marked[2:] & np.isfinite(x[1:-1] + x[2:])
            jumps.append(abs(x[1:-1] - x[:-2])[is_edge])
            steps.append(abs(x[2:] - x[1:-1])[is_edge])
    jump, step = np.concatenate(jumps), np.concatenate(steps)
    return len(jump) > 0 and np.median(jump) > _STEEPER * np.median(step)


def check_blocks(values: Array, findings: Findings) -> None:
    """Warn of a block of one repeated value that has nothing to do with those around it."""
    flat = values.ravel()
    repeated, counts = np.unique(flat[1:][flat[1:] == flat[:-1]], return_counts=True)
    rest = flat[np.isfinite(flat)]
    for value in repeated[np.argsort(-counts)[:_MOST_BLOCKS]].tolist():
        others = rest[rest != value]
        if len(np.unique(others[:: len(others) // 10_000 + 1])) < _FEWEST_DISTINCT:
            continue  # a mask, or a field of a few classes
        is_apart = value == 0 or not others.min() < value < others.max()
        if is_apart and _is_cut_off(values, values == value):
            findings.cautions.append(
                f"it holds a block of {value:g}, in {np.mean(rest == value):.1%} of its values, "
                "which looks like a marker for land or a gap. If it is, make it NaN."
            )
