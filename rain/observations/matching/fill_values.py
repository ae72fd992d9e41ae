"""Notice fill values, such as -999 or 1e20, that a file uses without declaring them."""

import numpy as np

from rain.observations.matching.findings import Findings
from rain.observations.tables.numbers import is_missing_temperature
from rain.support.arrays import Array
from rain.support.errors import RainError

HUGE = 1e19  # just below 1e20, the least of the usual fill values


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
