"""Call a user's `build`, and make sure that the models it returns share no state."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rain.simulators.python.paths import Place
from rain.simulators.python.randomness import PrivateRandomState
from rain.support.errors import RainError
from rain.support.user_code import describe_failure

_TRIAL_STEPS = 3  # for which a model and its deep copy must agree


def _mutable_parts(process: Any, prefix: str = "") -> dict[str, Any]:
    """Return what a step changes in place, by path: the state arrays, and the subprocesses."""
    state = getattr(process, "state", None)
    variables = state if isinstance(state, Mapping) else {"state": state}
    parts = {
        prefix + name: value for name, value in variables.items() if isinstance(value, np.ndarray)
    }
    for name, child in getattr(process, "subprocess", {}).items():
        parts[prefix + name] = child
        parts.update(_mutable_parts(child, f"{prefix}{name}."))
    return parts


def _overlap(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.may_share_memory(first, second)
    return first is second


def copies_faithfully(process: Any) -> bool:
    """Whether a deep copy steps as its original does. One that holds views of arrays may not."""
    parts = _mutable_parts(process)
    arrays = {path: part for path, part in parts.items() if isinstance(part, np.ndarray)}
    start = copy.deepcopy(arrays)
    try:
        twin = copy.deepcopy(process)
        for each in (process, twin):
            with PrivateRandomState(0), np.errstate(all="ignore"):
                for _ in range(_TRIAL_STEPS):
                    each.step_forward()
        original = _mutable_parts(process)
        copied = _mutable_parts(twin)
        return all(np.array_equal(original[path], copied[path], equal_nan=True) for path in arrays)
    except Exception:
        return False
    finally:
        for path, array in arrays.items():  # undo the steps, since these may be the user's own
            array[...] = start[path]


@dataclass(frozen=True)
class Builder:
    """Calls a user's `build`, with the `env_options` and, if it takes one, a seed."""

    build: Callable[..., Any]
    options: Mapping[str, Any]
    takes_seed: bool
    must_copy: bool = False  # whether the processes that `build` returns share something

    def __call__(self, seed: int) -> Any:
        """Return a new process in its initial state."""
        seeding = {"seed": seed} if self.takes_seed else {}
        try:
            process = self.build(**self.options, **seeding)
        except RainError:
            raise
        except Exception as error:
            raise RainError(f"Building the model failed with {describe_failure(error)}.") from error
        if not hasattr(process, "step_forward"):
            raise RainError(
                "'build' must return a climlab process, or an object with a step_forward method."
            )
        return copy.deepcopy(process) if self.must_copy else process


def _written_objects(process: Any, parameter_paths: Sequence[str]) -> dict[str, Any]:
    """Return the objects that change when a process is stepped or its parameters are set."""
    holders = {path: Place(process, path).holder for path in parameter_paths}
    return holders | _mutable_parts(process)


def _shared_path(first: Any, second: Any, parameter_paths: Sequence[str]) -> str | None:
    """Return a path to something that two processes would overwrite for each other, or None."""
    in_first = _written_objects(first, parameter_paths)
    in_second = _written_objects(second, parameter_paths)
    for path, written in in_first.items():
        if _overlap(written, in_second.get(path)):
            return path
    return None


def separate_builder(
    build: Callable[..., Any], options: Mapping[str, Any], parameter_paths: Sequence[str]
) -> Builder:
    """Return a builder whose processes share nothing, or raise if there can be none."""
    takes_seed = "seed" in inspect.signature(build).parameters
    builder = Builder(build, dict(options), takes_seed)
    with PrivateRandomState(0):
        first = builder(0)
        second = builder(0)
        if first is second:
            raise RainError(
                "'build' returned the same model twice. Make a new one inside the function."
            )
        shared = _shared_path(first, second, parameter_paths)
        if shared and copies_faithfully(first):
            builder = replace(builder, must_copy=True)
            shared = _shared_path(builder(0), builder(0), parameter_paths)
    if shared:
        raise RainError(
            f"{shared!r} leads into an object that every copy of the model shares, and RAIN cannot "
            "give each its own. Make that object inside 'build'."
        )
    return builder
