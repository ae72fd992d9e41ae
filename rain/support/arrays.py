"""Small things about arrays and units that several packages need."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
ZERO_CELSIUS = 273.15  # K


def converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """Return nested dicts and lists, with `convert` applied to everything of one kind in them."""
    if isinstance(value, dict):
        return {key: converted(item, kind, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value


def all_finite(values: Array) -> bool:
    """Whether there is no NaN or infinity. On small arrays, counting takes half of `all`'s time."""
    return np.count_nonzero(np.isfinite(values)) == values.size


def as_floats(values: Any) -> Array:
    """Return a new plain array, with NaN wherever a value was masked."""
    if type(values) is np.ndarray:
        return np.array(values, float)
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack([np.ma.asarray(value, float) for value in values])
    masked = isinstance(values, np.ma.MaskedArray)
    return np.array(np.ma.filled(values.astype(float), np.nan) if masked else values, float)


def mean_of_present(values: Array) -> Array:
    """Return the mean along the first axis of what is not NaN, with no warning if all of it is."""
    is_present = ~np.isnan(values)
    counts = is_present.sum(0)
    return np.where(is_present, values, 0.0).sum(0) / np.where(counts, counts, np.nan)
