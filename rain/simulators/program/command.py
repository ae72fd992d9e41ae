"""Find a program and its input files, and turn its options into environment variables."""

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from glob import escape, glob
from numbers import Real
from pathlib import Path
from typing import Any

from rain.support.errors import RainError

File = str | os.PathLike[str]
START = "{start}"  # in an input's path, the model step that a hindcast starts from
ANY_START = "*"  # in place of a step, matches the inputs of every start
_OPTION_PREFIX = "RAIN_OPTION_"


@dataclass(frozen=True)
class Command:
    """A program as the user gave it. Relative paths are looked for in each of the `folders`."""

    words: Sequence[File]
    inputs: Sequence[File] | Mapping[str, File]
    folders: Sequence[Path]
    timeout: float  # s
    ranks: int | None

    def _matches(self, pattern: str) -> list[Path]:
        """Return the files of a path or a pattern, from the first of the folders that has any."""
        given = Path(pattern).expanduser()
        for folder in self.folders:
            if (folder / given).exists():
                return [folder / given]
            literal_folder = Path(escape(str(folder)))  # its name may hold [ or *
            found = sorted(glob(str(literal_folder / given)))  # noqa: PTH207
            if found:
                return list(map(Path, found))
        raise RainError(
            f"The program's input {pattern} is not in {self.folders[0]}. Correct 'inputs'."
        )

    def input_files(self, start: int | str) -> dict[str, Path]:
        """Return the files for an episode, by the names that they get in its folder."""
        if isinstance(self.inputs, Mapping):
            patterns = list(self.inputs.items())
        else:
            patterns = [("", pattern) for pattern in self.inputs]
        found: dict[str, Path] = {}
        for new_name, pattern in patterns:
            for file in self._matches(str(pattern).replace(START, str(start))):
                name = str(new_name or file.name)
                if start == ANY_START:  # the files of different starts may take the same name
                    name = f"{name} {file.name}"
                if found.setdefault(name, file) != file:
                    raise RainError(
                        f"Two inputs would be called {name!r}. Name them, as "
                        "{'new name': 'path'}."
                    )
        return found

    def _located(self, word: str) -> str:
        """Return a path as it is in the first of the folders that has it, or else unchanged."""
        for folder in self.folders:
            path = folder / Path(word).expanduser()
            if path.exists():
                return str(path)
        return word

    def _executable(self) -> str:
        """Return the path of the program itself. A bare name is first looked for on the PATH."""
        given = self.words[0]
        word = str(given)
        is_bare_name = "/" not in word and not isinstance(given, os.PathLike)
        on_path = shutil.which(word) if is_bare_name else None
        executable = str(Path(on_path).absolute()) if on_path else self._located(word)
        if not (Path(executable).is_file() and os.access(executable, os.X_OK)):
            raise RainError(
                f"There is no program {executable} that can be run, in {self.folders[0]} or on the "
                "PATH. Build it, or correct 'command', which has one word in each entry."
            )
        return executable

    def absolute_words(self, inputs: Mapping[str, Path]) -> list[str]:
        """Return the command with its relative paths made absolute, since it will run elsewhere.

        An argument that names one of the `inputs` stays relative, so that it means the copy.
        """
        words = [self._executable()]
        for given in self.words[1:]:
            word = str(given)
            is_path = isinstance(given, os.PathLike) or word.startswith(("./", "../", "~/"))
            if is_path and os.path.normpath(word) not in inputs:
                word = self._located(word)
            words.append(word)
        return words

    def files(self) -> list[Path]:
        """Return every file that the command or its inputs name."""
        inputs = self.input_files(ANY_START)
        named = [Path(word) for word in self.absolute_words(inputs) if word.startswith("/")]
        inside = [file for folder in inputs.values() for file in folder.rglob("*")]
        return [*named, *inputs.values(), *inside]


def _option_text(value: Any) -> str:
    """Write a whole number with no decimal point, so that it can be read as an integer too."""
    is_whole = isinstance(value, Real) and float(value).is_integer()
    return str(int(value) if is_whole else value)


def option_variables(options: Mapping[str, Any]) -> dict[str, str]:
    """Return the environment variables that give a program its options."""
    return {_OPTION_PREFIX + name.upper(): _option_text(value) for name, value in options.items()}
