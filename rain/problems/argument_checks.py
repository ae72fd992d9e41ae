"""Check what a problem says of held-out data, the true response and the observed weather."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from rain.support.errors import RainError, unknown

_STATISTICS = {"spread": (0.0, math.inf), "lag1": (-1.0, 1.0)}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_boolean(mask: Any) -> bool:
    if isinstance(mask, Mapping | str) or hasattr(mask, "columns"):
        return False
    try:
        values = np.asarray(mask)
    except ValueError:
        return False
    return values.ndim > 0 and values.dtype.kind in "biuf" and bool(np.isin(values, (0, 1)).all())


def check_hold_out(given: Any, names: Sequence[str], has_target: bool) -> None:
    """Raise unless it is None, a boolean array, or a dict of those for some of the quantities."""
    if given is None:
        return
    if not has_target:
        raise RainError("'hold_out' keeps part of the 'target' from training. Give one.")
    by_name = given if isinstance(given, dict) else {names[0]: given}
    for name, mask in by_name.items():
        if name not in names:
            raise unknown("quantity in 'hold_out'", name, names)
        if not _is_boolean(mask):
            raise RainError(
                "'hold_out' must be an array of True and False, such as (target.lon > 90) & "
                "(target.lon < 135), or a dict with one for each of some quantities."
            )


def check_true_response(given: Any) -> None:
    """Raise unless it is None, or a number for each of some scenarios."""
    is_valid = isinstance(given, Mapping) and all(map(_is_number, given.values()))
    if given is not None and not is_valid:
        raise RainError("'true_response' gives a number for each scenario, as {'warmer': 3.0}.")


def check_variability(given: Any, names: Sequence[str]) -> None:
    """Raise unless it is None, or the spread and lag-1 correlation of some quantities."""
    if given is None:
        return
    example = f"as {{{names[0]!r}: {{'spread': 1.0, 'lag1': 0.8}}}}"
    if not (isinstance(given, Mapping) and all(isinstance(x, Mapping) for x in given.values())):
        raise RainError(f"'variability' gives each quantity's statistics, {example}.")
    for name, statistics in given.items():
        if name not in names:
            raise unknown("quantity in 'variability'", name, names)
        for statistic, value in statistics.items():
            if statistic not in _STATISTICS:
                raise unknown("statistic in 'variability'", statistic, _STATISTICS)
            low, high = _STATISTICS[statistic]
            if not (_is_number(value) and low < value < high):
                raise RainError(
                    f"The {statistic} of {name!r} must be one number between {low:g} and {high:g}, "
                    f"{example}."
                )
