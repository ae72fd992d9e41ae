"""How a user describes a program that calls `rain_step`."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from rain.problems.problem import Problem
from rain.simulators.program.command import Command, File
from rain.simulators.program.pipes import USE_CHUNKS
from rain.simulators.program.restart_files import RestartFiles
from rain.simulators.program.simulator import program_simulator
from rain.simulators.simulator import Simulator
from rain.support.errors import RainError, require_count, unknown


@dataclass(frozen=True, eq=False)
class _FirstArgument:
    command: Sequence[File]  # in a base of its own, so that it is the first argument


@dataclass(frozen=True, eq=False)
class Program(Problem, _FirstArgument):
    """A Fortran, C or C++ program to steer towards a target. It takes `Problem`'s keywords too.

    Args:
        command: A list of words, which no shell reads. Each episode runs it in a new folder.
        parameters: What the agent sets, in the order in which `rain_step` returns them.
        target: What to aim for.
        episode_steps: The decisions in an episode.
        observe: Positions, from 0, or slices of what it sends. The default is all of it.
        score: The same, or a function of what it sends.
        inputs: Files, folders or patterns to copy into each episode's folder.
        options: The defaults of what it reads with `rain_option`.
        timeout: The seconds that it may take between two calls.
        ranks: How many MPI ranks call with points. The default is all of them.
        restart: The files that it writes as it ends, and from which it can go on: a list of names
            or patterns, or {"name it reads": "name it writes"}. Training is then one long run.

    Example:
        >>> rcrit = rain.Parameter("rcrit", low=0.6, high=0.95, default=0.85)
        >>> rain.Program(["./model"], [rcrit], target=observed_cloud, episode_steps=200)
    """

    build: Any = field(default=None, init=False, repr=False)
    observe: Any = field(default_factory=lambda: slice(None), kw_only=True)
    inputs: Sequence[File] | Mapping[str, File] = field(default=(), kw_only=True)
    options: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    timeout: float = field(default=120.0, kw_only=True)
    ranks: int | None = field(default=None, kw_only=True)
    restart: Sequence[str] | Mapping[str, str] | None = field(default=None, kw_only=True)

    size_advice = f"If the program sends its columns in several calls, that is why. {USE_CHUNKS}."

    @property
    def continues(self) -> bool:
        return self.restart is not None

    def _check_model(self) -> None:
        self._restart_files  # noqa: B018  # so that a mistake in them is raised here
        if self.continuing and self.restart is None:
            raise RainError(
                "A program continues through its restart files. Name them, as "
                "restart={'name it reads': 'name it writes'}."
            )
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

    def _default_name(self, source: Any, role: str, number: int | None) -> str:
        is_position = isinstance(source, Integral) and not isinstance(source, bool)
        if not (
            is_position or isinstance(source, slice) or (callable(source) and role != "observation")
        ):
            raise RainError(
                "For a program, 'observe' and 'score' are positions or slices of what it sends, "
                f"as 0 or slice(0, 3), not {source!r:.60}. Only 'score' may be a function of it."
            )
        if number is None:
            return role
        return f"{role}_{source}" if is_position else f"{role}{number}"

    @property
    def _restart_files(self) -> RestartFiles | None:
        return None if self.restart is None else RestartFiles.named(self.restart)

    @property
    def _launch(self) -> Command:
        return Command(self.command, self.inputs, self.folders, self.timeout, self.ranks)

    def simulator(self, options: Mapping[str, Any]) -> Simulator:
        return program_simulator(
            self._launch,
            {**self.options, **options},
            self.variables,
            self._restart_files,
            int(self.spin_up),
            self.model_steps(self.episode_steps),
            has_starts=bool(self.hindcast),
        )

    def model_files(self) -> list[Path]:
        return self._launch.files()
