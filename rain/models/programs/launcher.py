"""Starts a program's episodes: what `Builder` is to a Python model."""

import os
import shutil
from collections.abc import Mapping
from functools import partial
from glob import escape, glob
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from rain.models.programs.pipes import RANK_VARIABLES, ProgramError
from rain.models.programs.program import Program
from rain.models.programs.running import RunningProgram
from rain.support.errors import RainError

START = "{start}"  # in an input's path, the row of the trajectory that a hindcast starts from
_OPTION = "RAIN_OPTION_"


def _matches(program: Program, pattern: str) -> list[Path]:
    """Return the files of a path or a pattern, from the first of the folders that has any."""
    given = Path(pattern).expanduser()
    for folder in program.folders:
        if (folder / given).exists():
            return [folder / given]
        if found := sorted(glob(str(Path(escape(str(folder))) / given))):  # noqa: PTH207
            return list(map(Path, found))
    raise RainError(
        f"The program's input {pattern} is not in {program.folders[0]}. Correct 'inputs'."
    )


def _inputs(program: Program, start: str) -> dict[str, Path]:
    given = program.inputs
    found: dict[str, Path] = {}
    for name, pattern in given.items() if isinstance(given, Mapping) else (("", x) for x in given):
        for file in _matches(program, str(pattern).replace(START, start)):
            key = str(name or file.name) + f" {file.name}" * (start == "*")
            if found.setdefault(key, file) != file:
                raise RainError(
                    f"Two inputs would be called {key!r}. Name them, as {{'new name': 'path'}}."
                )
    return found


def _command(program: Program, inputs: Mapping[str, Path]) -> list[str]:
    """Make absolute the words that are relative paths, since it will run elsewhere."""
    words = [str(word) for word in program.command]
    for index, (word, given) in enumerate(zip(words, program.command, strict=True)):
        is_path = isinstance(given, os.PathLike) or word.startswith(("./", "../", "~/"))
        if index == 0 and "/" not in word and not is_path and shutil.which(word):
            words[0] = str(Path(shutil.which(word) or "").absolute())
        elif index == 0 or (is_path and os.path.normpath(word) not in inputs):
            there = (folder / Path(word).expanduser() for folder in program.folders)
            words[index] = str(next((path for path in there if path.exists()), word))
    if not (Path(words[0]).is_file() and os.access(words[0], os.X_OK)):
        raise RainError(
            f"There is no program {words[0]} that can be run, in {program.folders[0]} or on the "
            "PATH. Build it, or correct 'command', which has one word in each entry."
        )
    return words


def file_versions(program: Program) -> list[tuple[str, int, int]]:
    """Return what changes when a program is rebuilt, or one of its inputs is edited."""
    inputs = _inputs(program, "*")
    named = [Path(word) for word in _command(program, inputs) if word.startswith("/")]
    files = [*named, *inputs.values(), *(f for each in inputs.values() for f in each.rglob("*"))]
    return [(str(f), f.stat().st_mtime_ns, f.stat().st_size) for f in files if os.path.isfile(f)]  # noqa: PTH113


def _text(value: Any) -> str:
    whole = isinstance(value, Real) and float(value).is_integer()
    return str(int(value) if whole else value)  # so that it can be read as an integer too


class Launcher:
    """A program is told its seed, start, steps and options in environment variables."""

    takes_seed = True

    def __init__(self, program: Program, options: Mapping[str, Any]) -> None:
        program.check_options(options)
        self.program, self.generators = program, frozenset[str]()
        self.command = _command(program, _inputs(program, "*" if program.hindcast else "0"))
        self.shape: tuple[int, ...] | None = None  # of what the first episode's first call sent
        # If RAIN itself runs as one of a job's ranks, the program is not that rank.
        foreign = (_OPTION, *(name for pair in RANK_VARIABLES for name in pair))
        self._variables = {
            "GFORTRAN_UNBUFFERED_PRECONNECTED": "y",  # or a crash would lose its last lines
            **{name: value for name, value in os.environ.items() if not name.startswith(foreign)},
            **{_OPTION + k.upper(): _text(v) for k, v in {**program.options, **options}.items()},
        }

    def build(self, seed: int, start: int = 0, decisions: int | None = None) -> RunningProgram:
        """Start the program, without waiting for it."""
        program = self.program
        steps = program.spin_up + program.substeps * (decisions or program.episode_steps)
        told = {"RAIN_SEED": str(seed % 2**31), "RAIN_START": str(start), "RAIN_STEPS": str(steps)}
        inputs = _inputs(program, str(start))
        return RunningProgram(
            program, self.command, inputs, self._variables | told, steps, self.shape
        )

    def first(self) -> Any:
        """Return a process that has made its first call, whose size all others must send."""
        try:
            process = self.build(0)
            self.shape = process.observation.shape
        except ProgramError as error:
            raise RainError(
                f"The program failed at its start ({error}). It must be built with the file from "
                "'rain export --format coupler', and find what it reads among its 'inputs'."
            ) from None
        process.close()
        if self.program.local and len(self.shape) == 1:
            raise RainError(
                "The program is local, and sends one vector. Call rain_step with (inputs, points) "
                "and (parameters, points), or leave out 'local'."
            )
        return process

    def is_local(self) -> bool:
        """Whether a policy acts at each of many points, which the call itself shows."""
        return len(self.shape or ()) == 2

    @staticmethod
    def place(process: RunningProgram, path: str) -> Any:
        """Return where a parameter is kept. Its path is only a name."""
        held = process.parameters
        return SimpleNamespace(get=partial(held.get, path), set=partial(held.__setitem__, path))
