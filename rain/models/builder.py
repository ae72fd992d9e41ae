"""Make a problem's processes, so that they share nothing and repeat from a seed if they can."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from rain.models.paths import Place
from rain.models.problem import Problem
from rain.models.randomness import OwnRandomness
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


class Builder:
    """Calls a problem's `build`, with the `env_options` and, if it takes one, a seed."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        self.problem, self.options = problem, dict(options)
        self.takes_seed = "seed" in inspect.signature(problem.build).parameters
        problem.check_options(options)
        self.generators: frozenset[str] | None = None  # the global ones that it uses, once known
        self.draws: dict[int, Any] = {}  # processes kept by seed, where a seed cannot remake them
        self.kept_seeds: set[int] = set()
        self.shared = ""  # a path that processes would share, were they not copied
        with OwnRandomness(0):
            first, second = self.build(0), self.build(0)
            if first is second:
                raise RainError(
                    "'build' returned the same model twice. Make a new one inside the function."
                )
            self.shared = self._shared_path(first, second)
            if self.shared and not copies_faithfully(first):
                raise self.cannot_separate(self.shared)
            if self.shared and (path := self._shared_path(self.build(0), self.build(0))):
                raise self.cannot_separate(path)

    def _shared_path(self, *processes: Any) -> str:
        first, second = (
            {p.path: Place(each, p.path).holder for p in self.problem.parameters} | _held(each)
            for each in processes
        )
        return next((path for path in first if _overlap(first[path], second.get(path))), "")

    def cannot_separate(self, path: str) -> RainError:
        """Return the error for something that copies would overwrite for each other."""
        return RainError(
            f"{path!r} leads into an object that every copy of the model shares, and RAIN cannot "
            "give each its own. Make that object inside 'build'."
        )

    place = Place

    def first(self) -> Any:
        """Return a process from which to read the shapes of things."""
        return self.build(0)

    def is_local(self) -> bool:
        """Whether a policy acts at each of many points."""
        return self.problem.local

    def build(self, seed: int, start: int = 0, decisions: int | None = None) -> Any:
        """Return a new process in its initial state. Only a program needs telling the rest."""
        if seed not in self.kept_seeds:
            return self._new(seed)
        if seed not in self.draws:
            self.draws[seed] = self._new(seed)
        return copy.deepcopy(self.draws[seed])

    def _new(self, seed: int) -> Any:
        try:
            process = self.problem.build(
                **self.options, **{"seed": seed} if self.takes_seed else {}
            )
        except RainError:
            raise
        except Exception as error:
            raise RainError(f"Building the model failed with {describe_failure(error)}.") from error
        if not hasattr(process, "step_forward"):
            raise RainError(
                "'build' must return a climlab process, or an object with a step_forward method."
            )
        return copy.deepcopy(process) if self.shared else process
