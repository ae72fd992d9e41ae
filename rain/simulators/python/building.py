"""Make a model's processes, so that they share nothing."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rain.simulators.python.paths import Place
from rain.simulators.python.randomness import OwnRandomness
from rain.support.errors import RainError
from rain.support.user_code import describe_failure

_TRIAL_STEPS = 3


def _held(process: Any, prefix: str = "") -> dict[str, Any]:
    """Return what a step changes in place, by path: the state, and the subprocesses."""
    state = getattr(process, "state", None)
    variables = state if isinstance(state, Mapping) else {"state": state}
    found = {prefix + k: value for k, value in variables.items() if isinstance(value, np.ndarray)}
    for name, child in getattr(process, "subprocess", {}).items():
        found |= {prefix + name: child} | _held(child, f"{prefix}{name}.")
    return found


def _overlap(first: Any, second: Any) -> bool:
    arrays = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
    return np.may_share_memory(first, second) if arrays else first is second


def copies_faithfully(process: Any) -> bool:
    """Whether a deep copy steps as its original does. One that holds views of arrays may not."""
    arrays = {path: held for path, held in _held(process).items() if isinstance(held, np.ndarray)}
    start = copy.deepcopy(arrays)
    try:
        twin = copy.deepcopy(process)
        for each in (process, twin):
            with OwnRandomness(0), np.errstate(all="ignore"):
                for _ in range(_TRIAL_STEPS):
                    each.step_forward()
        ours, theirs = _held(process), _held(twin)
        return all(np.array_equal(ours[path], theirs[path], equal_nan=True) for path in arrays)
    except Exception:
        return False
    finally:
        for path, array in arrays.items():  # they may be the user's own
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


def _shared_path(processes: Sequence[Any], parameter_paths: Sequence[str]) -> str | None:
    """Return a path to something that two processes would overwrite for each other."""
    first, second = (
        {path: Place(process, path).holder for path in parameter_paths} | _held(process)
        for process in processes
    )
    return next((path for path in first if _overlap(first[path], second.get(path))), None)


def separate_builder(
    build: Callable[..., Any], options: Mapping[str, Any], parameter_paths: Sequence[str]
) -> Builder:
    """Return a builder whose processes share nothing, or raise if there can be none."""
    builder = Builder(build, dict(options), "seed" in inspect.signature(build).parameters)
    with OwnRandomness(0):
        first, second = builder(0), builder(0)
        if first is second:
            raise RainError(
                "'build' returned the same model twice. Make a new one inside the function."
            )
        shared = _shared_path([first, second], parameter_paths)
        if shared and copies_faithfully(first):
            builder = replace(builder, must_copy=True)
            shared = _shared_path([builder(0), builder(0)], parameter_paths)
    if shared:
        raise RainError(
            f"{shared!r} leads into an object that every copy of the model shares, and RAIN cannot "
            "give each its own. Make that object inside 'build'."
        )
    return builder
