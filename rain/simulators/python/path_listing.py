"""List the paths to the numbers in a model, and test which of them affect its state."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rain.simulators.python.paths import Place, numeric_paths
from rain.simulators.python.randomness import PrivateRandomState
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError

STEPS = 5  # model steps that a change is given in which to show an effect
COLUMNS = ("path", "value", "shape", "acts")
_CHANGES = (0.5, -0.5, 2, -2)  # that are tried, as shares of a value's own size
_ROUNDING = 1e-12  # a smaller relative difference is no effect
# What climlab computes at every step, and so is no parameter.
_RESULTS = ("state", "diagnostics", "tendencies", "timeave", "adjustment", "input")


def _is_result(process: Any, path: str) -> bool:
    """Whether a path leads to something that the model computes, rather than to a parameter."""
    parents = path.split(".")[:-1]
    if any(parent in _RESULTS for parent in parents):
        return True
    place = Place(process, path)
    for kind in ("state", "diagnostics"):
        computed = getattr(place.holder, kind, None)
        if isinstance(computed, Mapping) and place.name in computed:
            return True
    return False


def _outcome(process: Any, watched: list[str], path: str = "", change: float = 0.0) -> Array:
    """Run a process for a few steps, and return the values at the `watched` paths as one vector.

    After the first step, any value at `path` grows by `change` times its own size. A value of zero
    becomes `change`.
    """
    with PrivateRandomState(0), np.errstate(all="ignore"):
        process.step_forward()  # first, to catch a value that the model reads only once
        if path:
            place = Place(process, path)
            old = as_floats(place.get())
            size = abs(old) if old.any() else 1
            new = old + change * size
            place.set(new[()])  # [()] turns an array with no axes into a number
        for _ in range(STEPS):
            process.step_forward()
    return np.concatenate([as_floats(Place(process, each).get()).ravel() for each in watched])


def _has_effect(build: Callable[[], Any], path: str, watched: list[str], control: Array) -> bool:
    """Whether any change to the value at `path` makes the `watched` values leave the control's."""
    for change in _CHANGES:
        try:
            outcome = _outcome(build(), watched, path, change)
            if not np.allclose(outcome, control, rtol=_ROUNDING, atol=0):
                return True
        except Exception:  # the model cannot take this value, so an agent could not use it either
            continue
    return False


def list_path_effects(build: Callable[[], Any]) -> Iterator[dict[str, Any]]:
    """Yield a row with the `COLUMNS` for each path that could be a parameter.

    `build` must return processes that share nothing.
    """
    process = build()
    paths = list(numeric_paths(process))
    state = getattr(process, "state", None)
    watched = [f"state.{name}" for name in state] if isinstance(state, Mapping) else paths
    full_control = _outcome(build(), watched)
    if not np.array_equal(full_control, _outcome(build(), watched), equal_nan=True):
        raise RainError(
            "Two runs of the model differ, which hides what acts on it. Let 'build' take a seed, "
            "and draw any random numbers from that."
        )
    for path in paths:
        if _is_result(process, path):
            continue
        value = as_floats(Place(process, path).get())
        others = [each for each in watched if each != path]  # a change to itself is no effect
        control = full_control if others == watched else _outcome(build(), others)
        acts = _has_effect(build, path, others, control)
        yield {"path": path, "value": float(value.mean()), "shape": value.shape, "acts": acts}
