"""How to start a program: its command, its input files and its environment variables."""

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
ANY_START = "*"
_OPTION = "RAIN_OPTION_"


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
            if found := sorted(glob(str(Path(escape(str(folder))) / given))):  # noqa: PTH207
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

    def absolute_words(self, inputs: Mapping[str, Path]) -> list[str]:
        """Return the command with its relative paths made absolute, since it will run elsewhere."""
        words = [str(word) for word in self.words]
        for index, (word, given) in enumerate(zip(words, self.words, strict=True)):
            is_path = isinstance(given, os.PathLike) or word.startswith(("./", "../", "~/"))
            if index == 0 and "/" not in word and not is_path and (on_path := shutil.which(word)):
                words[0] = str(Path(on_path).absolute())
            elif index == 0 or (is_path and os.path.normpath(word) not in inputs):
                there = (folder / Path(word).expanduser() for folder in self.folders)
                words[index] = str(next((path for path in there if path.exists()), word))
        if not (Path(words[0]).is_file() and os.access(words[0], os.X_OK)):
            raise RainError(
                f"There is no program {words[0]} that can be run, in {self.folders[0]} or on the "
                "PATH. Build it, or correct 'command', which has one word in each entry."
            )
        return words

    def files(self) -> list[Path]:
        """Return every file that the command or its inputs name."""
        inputs = self.input_files(ANY_START)
        named = [Path(word) for word in self.absolute_words(inputs) if word.startswith("/")]
        inside = [file for folder in inputs.values() for file in folder.rglob("*")]
        return [*named, *inputs.values(), *inside]


def _text(value: Any) -> str:
    whole = isinstance(value, Real) and float(value).is_integer()
    return str(int(value) if whole else value)  # so that it can be read as an integer too


def option_variables(options: Mapping[str, Any]) -> dict[str, str]:
    """Return the environment variables that give a program its options."""
    return {_OPTION + name.upper(): _text(value) for name, value in options.items()}
