"""The array type, and small functions on arrays that several packages need."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
ZERO_CELSIUS = 273.15  # K


def converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """Return a copy of nested containers, with `convert` applied to each item of the type `kind`.

    Tuples become lists.
    """
    if isinstance(value, dict):
        return {key: converted(item, kind, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value


def all_finite(values: Array) -> bool:
    """Return whether an array is free of NaN and infinity."""
    # On small arrays, counting takes half the time that `all` does.
    return np.count_nonzero(np.isfinite(values)) == values.size


def as_floats(values: Any) -> Array:
    """Return a new plain array of floats, with NaN wherever a value was masked."""
    if type(values) is np.ndarray:  # the usual case; isinstance would let masked arrays through
        return np.array(values, float)
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack([np.ma.asarray(value, float) for value in values])
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.array(values, float)


def mean_of_present(values: Array) -> Array:
    """Return `np.nanmean` along the first axis, but with no warning where every value is NaN."""
    is_present = ~np.isnan(values)
    counts = is_present.sum(0)
    return np.where(is_present, values, 0.0).sum(0) / np.where(counts, counts, np.nan)
