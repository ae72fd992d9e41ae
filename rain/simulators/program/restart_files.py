"""The restart files that a program writes as it ends, and that its next run reads."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rain.support.errors import RainError, SessionError

#: The modification time that RAIN gives the restart files that it hands to a program. A file that
#: still has this time afterwards was not written by the program.
HANDED_OVER = 0


def is_inside(name: Any) -> bool:
    """Whether `name` is a relative path that stays inside a program's folder."""
    if not isinstance(name, str | os.PathLike):
        return False
    path = Path(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts


def _files_written(folder: Path, pattern: str) -> list[Path]:
    """Return the files that a program wrote under a name, a folder or a pattern, sorted by name."""
    matches = [folder / pattern] if (folder / pattern).exists() else folder.glob(pattern)
    files = []
    for match in matches:
        for path in (match, *match.rglob("*")):
            if path.is_file() and path.stat().st_mtime != HANDED_OVER:
                files.append(path)
    return sorted(files)


@dataclass(frozen=True)
class RestartFiles:
    """The names of a program's restart files.

    Attributes:
        pairs: For each file, the name that the next run reads, and the name or pattern that this
            run writes. The first is "" if the file keeps its name.
    """

    pairs: tuple[tuple[str, str], ...]

    @classmethod
    def named(cls, given: Any) -> "RestartFiles":
        """Check a user's `restart`, which is a name, a list or a dict, and return what it names."""
        if isinstance(given, Mapping):
            names = [*given.keys(), *given.values()]
            pairs = list(given.items())
        else:
            names = list(given) if isinstance(given, list | tuple) else [given]
            pairs = [("", name) for name in names]
        if not names or not all(map(is_inside, names)):
            raise RainError(
                "'restart' must name files inside the program's folder: as ['restart.nc'], or as "
                "{'name it reads': 'name it writes'}."
            )
        return cls(tuple((str(read), str(written)) for read, written in pairs))

    def written_in(self, folder: Path) -> dict[str, bytes]:
        """Return the contents of a finished run's files, by the names that the next run reads."""
        contents: dict[str, bytes] = {}
        for new_name, pattern in self.pairs:
            files = _files_written(folder, pattern)
            if not files:
                raise SessionError(
                    f"it wrote no restart file {pattern}. It must write one after its last call, "
                    "and take its number of steps from rain_steps"
                )
            if not new_name:
                for file in files:
                    contents[str(file.relative_to(folder))] = file.read_bytes()
            elif (folder / pattern).is_dir():
                for file in files:
                    contents[str(new_name / file.relative_to(folder / pattern))] = file.read_bytes()
            else:  # several files are usually named by their dates, so the last is the latest
                contents[new_name] = files[-1].read_bytes()
        return contents
