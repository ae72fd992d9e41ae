"""How a user describes a program that calls `rain_step`."""

import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from rain.models.problem import Problem, Quantity, require_count
from rain.support.arrays import Array
from rain.support.errors import RainError, unknown

File = str | os.PathLike[str]
_OWN_CODE = Path(__file__).parents[2]


@dataclass(frozen=True)
class Part:
    """Reads one position, or a slice, of what a program sends."""

    at: int | slice

    def positions(self, size: int) -> Array:
        """Return the positions, among `size`."""
        every = range(size)
        found = every[self.at] if isinstance(self.at, slice) else every[self.at :][:1]
        if not found or (isinstance(self.at, int) and self.at < -size):
            raise RainError(
                f"The program sends {size} value(s), so there is none at {self.at}. "
                "'observe' and 'score' count from 0."
            )
        return np.arange(found.start, found.stop, found.step)

    @cached_property
    def _found(self) -> Callable[[int], Array]:
        return cache(self.positions)

    def __call__(self, process: Any) -> Array:
        sent = process.observation
        return sent.take(self._found(sent.shape[-1]), -1)


def _of_sent(function: Any, process: Any) -> Any:
    return function(process.observation.copy())


def _defining_folders() -> tuple[Path, ...]:
    """Return where relative paths are looked for: beside the user's file, then the working one."""
    frame = inspect.currentframe()
    while frame:
        file = Path(frame.f_code.co_filename)
        if file.is_file() and not file.is_relative_to(_OWN_CODE) and file.name != "dataclasses.py":
            return file.resolve().parent, Path.cwd()
        frame = frame.f_back
    return (Path.cwd(),)


@dataclass(frozen=True, eq=False)
class _Command:
    command: Sequence[File]  # in a base of its own, so that it is the first argument


@dataclass(frozen=True, eq=False)
class Program(Problem, _Command):
    """A program to steer towards a target. It takes `Problem`'s keywords too.

    `observe` and `score` are positions, from 0, or slices of what it sends. Each episode runs
    `command` in a new folder that holds copies of `inputs`. `options` are the defaults of what
    it reads with `rain_option`, and `timeout` is the seconds that it may take between two calls.
    """

    build: Any = field(default=None, init=False, repr=False)
    observe: Any = field(default_factory=lambda: slice(None), kw_only=True)
    inputs: Sequence[File] | Mapping[str, File] = field(default=(), kw_only=True)
    options: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    timeout: float = field(default=120.0, kw_only=True)
    ranks: int | None = field(default=None, kw_only=True)
    folders: tuple[Path, ...] = field(default_factory=_defining_folders, kw_only=True, repr=False)

    def _check_model(self) -> None:
        words = self.command if isinstance(self.command, list | tuple) else []
        if not words or not all(isinstance(word, str | os.PathLike | Real) for word in words):
            raise RainError(
                "'command' must be a list of words, as ['./model', '--fast']. No shell reads it."
            )
        named = isinstance(self.inputs, Mapping)
        files = list(self.inputs.values()) if isinstance(self.inputs, Mapping) else self.inputs
        if not isinstance(files, list | tuple) or not all(
            isinstance(file, str | os.PathLike) for file in files
        ):
            raise RainError("'inputs' must list files or folders, or map new names to them.")
        for name in map(Path, self.inputs if named else ()):
            if name.is_absolute() or ".." in name.parts or not name.parts:
                raise RainError(f"The input name {str(name)!r} must lie inside the scratch folder.")
        if not (isinstance(self.timeout, Real) and 0 < self.timeout < np.inf):
            raise RainError("'timeout' must be a number of seconds above zero.")
        if self.ranks is not None:
            require_count("ranks", self.ranks, 1)
        if not isinstance(self.options, Mapping):
            raise RainError("'options' gives each option's default, as {'forcing': 0}.")

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise for an option that the program is not known to read, or cannot be told."""
        known = {*self.options, *(key for each in (self.scenarios or {}).values() for key in each)}
        for name, value in {**self.options, **options}.items():
            if not known:
                raise RainError(
                    f"The program declares no options. If it reads {name!r}, say so, as in "
                    f"rain.Program(..., options={{{name!r}: 0}})."
                )
            if name not in known:
                raise unknown("option of the program", name, known)
            plain = isinstance(value, Real | os.PathLike | str) and "\0" not in str(value)
            if not (plain and re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII)):
                raise RainError(
                    f"The option {name!r} needs a name of letters, digits and '_', and a number "
                    "or text as its value."
                )

    def _quantity(self, given: Any, unnamed: str, alone: bool) -> Quantity:
        quantity = given if isinstance(given, Quantity) else None
        source = given if quantity is None else quantity.source
        if isinstance(source, Integral | slice) and not isinstance(source, bool):
            whole = isinstance(source, slice)
            read: Any = Part(source if isinstance(source, slice) else int(source))
            unnamed = unnamed if whole or alone else f"{unnamed.rstrip('0123456789')}_{source}"
        elif callable(source) and unnamed.startswith("state"):
            read = partial(_of_sent, source)
        else:
            raise RainError(
                "For a program, 'observe' and 'score' are positions or slices of what it sends, "
                f"as 0 or slice(0, 3), not {source!r:.60}. Only 'score' may be a function of it."
            )
        found = Quantity(read) if quantity is None else replace(quantity, source=read)
        return super()._quantity(found, unnamed, alone)
