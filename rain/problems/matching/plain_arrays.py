"""Numbers with no labels, which go by position."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rain.simulators.layout import Layout
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError, unknown


def plain_rows(value: Any, size: int, what: str) -> Array:
    """Return (time, value), with one time for what does not vary."""
    try:
        array = as_floats(value)
        if array.size in (1, size):
            return np.broadcast_to(array.ravel(), (1, size))
        if array.ndim == 1 and size > 1:
            raise ValueError  # more likely another grid than a time series
        return np.broadcast_to(array.reshape(len(array), -1), (len(array), size))
    except (ValueError, TypeError) as error:
        in_time = f" To vary in time, give an array of shape (times, {size})."
        raise RainError(
            f"'{what}' must be one number, or {size}: one for each scored value."
            + (in_time if what == "target" else "")
        ) from error


def by_quantity(given: Any, layout: Layout, what: str) -> list[Any] | None:
    """Return what is given for each scored quantity, or None if one array covers them all."""
    names = [field.name for field in layout.scored]
    if hasattr(given, "data_vars"):  # a Dataset, from which each takes its own variable
        return [given] * len(names)
    if not isinstance(given, Mapping):
        return [given] if len(names) == 1 else None
    if isinstance(given, dict) and (stray := given.keys() - set(names)):
        raise unknown(f"quantity in '{what}'", stray.pop(), names)
    if missing := [name for name in names if name not in given]:
        raise RainError(f"'{what}' lacks {missing[0]!r}. Add it, or leave it out of 'score'.")
    return [given[name] for name in names]
