"""The files that a program writes as it ends, and reads to go on."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rain.support.errors import RainError, SessionError

#: The time of last change that RAIN gives the restart files that it hands to a program.
HANDED_OVER = 0


def is_inside(name: Any) -> bool:
    """Whether a name is that of something in a program's folder."""
    if not isinstance(name, str | os.PathLike):
        return False
    path = Path(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts


@dataclass(frozen=True)
class RestartFiles:
    """Pairs of the name to give a file, or "" for its own, and the name or pattern written."""

    pairs: tuple[tuple[str, str], ...]

    @classmethod
    def named(cls, given: Any) -> "RestartFiles":
        """Return what a user's `restart` names."""
        listed = given if isinstance(given, list | tuple) else [given]
        is_renamed = isinstance(given, Mapping)
        names = [*given, *given.values()] if is_renamed else listed
        if not names or not all(map(is_inside, names)):
            raise RainError(
                "'restart' must name files inside the program's folder: as ['restart.nc'], or as "
                "{'name it reads': 'name it writes'}."
            )
        pairs = given.items() if is_renamed else (("", name) for name in listed)
        return cls(tuple((str(read), str(written)) for read, written in pairs))

    def written_in(self, folder: Path) -> dict[str, bytes]:
        """Return what a finished program left, by the names that its next run is to find."""
        found: dict[str, bytes] = {}
        for new_name, pattern in self.pairs:
            matches = [folder / pattern] if (folder / pattern).exists() else folder.glob(pattern)
            inside = (file for match in matches for file in (match, *match.rglob("*")))
            files = sorted(f for f in inside if f.is_file() and f.stat().st_mtime != HANDED_OVER)
            if not files:
                raise SessionError(
                    f"it wrote no restart file {pattern}. It must write one after its last call, "
                    "and take its number of steps from rain_steps"
                )
            if not new_name:
                found |= {str(file.relative_to(folder)): file.read_bytes() for file in files}
            elif (folder / pattern).is_dir():
                for file in files:
                    found[str(new_name / file.relative_to(folder / pattern))] = file.read_bytes()
            else:  # of several that are named by their dates, the latest
                found[new_name] = files[-1].read_bytes()
        return found
