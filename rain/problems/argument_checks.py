"""Check a problem's masks, and its `true_response`, `variability` and `keep`."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from rain.support.errors import RainError, unknown_name_error

_STATISTIC_RANGES = {"spread": (0.0, math.inf), "lag1": (-1.0, 1.0)}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_boolean_array(mask: Any) -> bool:
    """Whether a mask is an array of True and False, or of 1 and 0. A DataFrame is not one."""
    if isinstance(mask, Mapping | str) or hasattr(mask, "columns"):
        return False
    try:
        values = np.asarray(mask)
    except ValueError:
        return False
    return values.ndim > 0 and values.dtype.kind in "biuf" and bool(np.isin(values, (0, 1)).all())


def check_mask(key: str, given: Any, names: Sequence[str], has_target: bool) -> None:
    """Raise unless the argument `key` is None, a boolean array, or a dict of those by quantity."""
    if given is None:
        return
    if not has_target:
        raise RainError(f"'{key}' keeps part of the 'target' from training. Give one.")
    by_name = given if isinstance(given, dict) else {names[0]: given}
    for name, mask in by_name.items():
        if name not in names:
            raise unknown_name_error(f"quantity in '{key}'", name, names)
        if not _is_boolean_array(mask):
            raise RainError(
                f"'{key}' must be an array of True and False, such as (target.lon > 90) & "
                "(target.lon < 135), or a dict with one for each of some quantities."
            )


def check_true_response(given: Any) -> None:
    """Raise unless `true_response` is None, or a dict of finite numbers."""
    is_valid = isinstance(given, Mapping) and all(map(_is_number, given.values()))
    if given is not None and not is_valid:
        raise RainError("'true_response' gives a number for each scenario, as {'warmer': 3.0}.")


def check_variability(given: Any, names: Sequence[str]) -> None:
    """Raise unless `variability` is None, or gives valid statistics for quantities in `names`."""
    if given is None:
        return
    example = f"as {{{names[0]!r}: {{'spread': 1.0, 'lag1': 0.8}}}}"
    if not (isinstance(given, Mapping) and all(isinstance(x, Mapping) for x in given.values())):
        raise RainError(f"'variability' gives each quantity's statistics, {example}.")
    for name, statistics in given.items():
        if name not in names:
            raise unknown_name_error("quantity in 'variability'", name, names)
        for statistic, value in statistics.items():
            if statistic not in _STATISTIC_RANGES:
                raise unknown_name_error("statistic in 'variability'", statistic, _STATISTIC_RANGES)
            low, high = _STATISTIC_RANGES[statistic]
            if not (_is_number(value) and low < value < high):
                raise RainError(
                    f"The {statistic} of {name!r} must be one number between {low:g} and {high:g}, "
                    f"{example}."
                )


def _is_range(given: Any) -> bool:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    return is_pair and all(map(_is_number, given)) and given[0] < given[1]


def check_keep(given: Any, names: Sequence[str], scenarios: Sequence[str]) -> None:
    """Raise unless `keep` is None, or names only quantities in `names` and known `scenarios`."""
    if given is None:
        return
    examples = {
        "error": [names[-1]],
        "mean": {names[-1]: (0, 2)},
        "response": list(scenarios[:1]) or ["warmer"],
        "weather": False,
    }
    if not isinstance(given, Mapping):
        raise RainError(f"'keep' must be a dict, with any of the keys of {examples}.")
    for kind, entry in given.items():
        if kind not in examples:
            raise unknown_name_error("key in 'keep'", kind, examples)
        is_valid = isinstance(entry, bool if kind == "weather" else list | tuple)
        if kind == "mean":
            is_valid = isinstance(entry, Mapping) and all(map(_is_range, entry.values()))
        if not is_valid:
            raise RainError(f"Write keep={{{kind!r}: {examples[kind]}}}, not {entry!r:.60}.")
        if kind == "response" and entry and not scenarios:
            raise RainError("To keep a response, give the problem its 'scenarios'.")
        what, known = ("scenario", scenarios) if kind == "response" else ("quantity", names)
        for name in () if kind == "weather" else entry:
            if name not in known:
                raise unknown_name_error(f"{what} in 'keep'", name, known)
