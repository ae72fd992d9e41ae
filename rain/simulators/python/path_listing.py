"""List the paths that a model offers, and find which of them act."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rain.simulators.python.paths import Place, numeric_paths
from rain.simulators.python.randomness import OwnRandomness
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError

STEPS = 5
COLUMNS = ("path", "value", "shape", "acts")
# What climlab computes at every step, and so is no parameter.
_RESULTS = ("state", "diagnostics", "tendencies", "timeave", "adjustment", "input")


def _is_result(process: Any, path: str) -> bool:
    place = Place(process, path)
    computed = (getattr(place.holder, kind, None) for kind in ("state", "diagnostics"))
    inside = set(path.split(".")[:-1]) & set(_RESULTS)
    return bool(inside) or any(
        isinstance(each, Mapping) and place.name in each for each in computed
    )


def _outcome(process: Any, watched: list[str], path: str = "", change: float = 0.0) -> Array:
    """Step, change a value by a share of itself (or of 1, if it is zero), and step on."""
    with OwnRandomness(0), np.errstate(all="ignore"):
        process.step_forward()  # first, to catch a value that the model reads only once
        if path:
            old = as_floats((place := Place(process, path)).get())
            place.set((old + change * (abs(old) if old.any() else 1))[()])
        for _ in range(STEPS):
            process.step_forward()
    return np.concatenate([as_floats(Place(process, p).get()).ravel() for p in watched])


def survey(build: Callable[[], Any]) -> Iterator[dict[str, Any]]:
    """Yield a row for each path. `build` must return processes that share nothing."""
    process = build()
    paths, state = list(numeric_paths(process)), getattr(process, "state", None)
    watched = [f"state.{name}" for name in state] if isinstance(state, Mapping) else paths
    whole = _outcome(build(), watched)
    if not np.array_equal(whole, _outcome(build(), watched), equal_nan=True):
        raise RainError(
            "Two runs of the model differ, which hides what acts. Let 'build' take a seed."
        )
    for path in (path for path in paths if not _is_result(process, path)):
        value, others = as_floats(Place(process, path).get()), [p for p in watched if p != path]
        control, acts = whole if others == watched else _outcome(build(), others), False
        for change in (0.5, -0.5, 2, -2):
            try:
                acts = acts or not np.allclose(
                    _outcome(build(), others, path, change), control, 1e-12, 0
                )
            except Exception:  # it cannot be set so, which is no use to an agent
                continue
        yield dict(zip(COLUMNS, (path, float(value.mean()), value.shape, acts), strict=True))
