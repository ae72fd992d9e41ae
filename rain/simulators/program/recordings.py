"""Runs of a program, kept in the cache and with a run so that none has to be made twice."""

import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rain.simulators.program import run_storage
from rain.simulators.program.run import Ending, ProgramError
from rain.support.arrays import Array
from rain.support.files import cache_folder, digest, file_versions

FORMAT = 2
LARGEST_BYTES = 2e9  # of one recording, which is in memory until its run ends
CACHE_BYTES = 20e9  # of all; beyond it, those that have gone unused for longest are removed
_INDEX = "index.json"
_UNFINISHED = ".partial"


@dataclass
class Tape:
    """A run so far, as a list of stretches, each of some model steps under one action."""

    calls: list[Array]  # what the first call sent, then the last call of each stretch
    stretches: list[str] = field(default_factory=list)  # a digest of each one's action and length
    totals: list[Array] = field(default_factory=list)  # the sum of what the calls in each sent
    ending: Ending = field(default_factory=Ending)
    failure: ProgramError | None = None  # of the last stretch, which then has no total
    seconds: float = 0.0
    executables: Sequence[Path] = ()


def _compact(values: Sequence[Array]) -> Array:
    """Return the values in single precision, if that loses nothing."""
    double = np.array(values)
    with np.errstate(over="ignore"):
        single = double.astype(np.float32)
    return single if np.array_equal(single, double, equal_nan=True) else double


def _write(tape: Tape, folder: Path) -> None:
    np.save(folder / "calls.npy", _compact(tape.calls))
    pairs = zip(tape.totals, tape.calls[1:], strict=True)
    if any(total is not last for total, last in pairs):
        np.save(folder / "totals.npy", _compact(tape.totals))
    for number, contents in enumerate(tape.ending.restart_files.values()):
        (folder / f"restart{number}").write_bytes(contents)
    index = {
        "format": FORMAT,
        "stretches": tape.stretches,
        "files": list(tape.ending.restart_files),
        "called_again": tape.ending.called_again,
        "failure": tape.failure and [str(tape.failure), tape.failure.ended_well],
        "seconds": tape.seconds,
        "executables": file_versions(tape.executables),
        "sizes": {file.name: file.stat().st_size for file in folder.iterdir()},
    }
    (folder / _INDEX).write_text(json.dumps(index), encoding="utf-8")


class Recording:
    """A tape on disk. Its arrays are read only when they are needed."""

    def __init__(self, folder: Path) -> None:
        """Raise if it is damaged, or if a program that it ran has changed."""
        self.folder = folder
        self._index: dict[str, Any] = json.loads((folder / _INDEX).read_text(encoding="utf-8"))
        if self._index["format"] != FORMAT:
            raise ValueError(folder)
        sizes = self._index["sizes"]
        executables = [tuple(each) for each in self._index["executables"]]
        is_whole = all((folder / name).stat().st_size == sizes[name] for name in sizes)
        if not is_whole or [*file_versions(Path(each[0]) for each in executables)] != executables:
            raise ValueError(folder)
        self.stretches: list[str] = self._index["stretches"]
        self.seconds: float = self._index["seconds"]
        self.failure = ProgramError(*self._index["failure"]) if self._index["failure"] else None

    def _array(self, name: str) -> Array:
        return np.load(self.folder / name, mmap_mode="r", allow_pickle=False)

    @cached_property
    def _calls(self) -> Array:
        return self._array("calls.npy")

    @cached_property
    def _totals(self) -> Array:
        has_own = "totals.npy" in self._index["sizes"]
        return self._array("totals.npy") if has_own else self._calls[1:]

    def call(self, stretches: int) -> Array:
        """Return what was sent after some stretches."""
        return np.array(self._calls[stretches], float)

    def total(self, stretch: int) -> Array:
        """Return the sum of what was sent in a stretch, or raise as the program did there."""
        if self.failure and stretch == len(self.stretches) - 1:
            raise self.failure
        return np.array(self._totals[stretch], float)

    def ending(self) -> Ending:
        """Return what the program did after its last call."""
        names = enumerate(self._index["files"])
        files = {name: (self.folder / f"restart{number}").read_bytes() for number, name in names}
        return Ending(files, self._index["called_again"])


def _make_room() -> None:
    folders = sorted(cache_folder("recordings").iterdir(), key=lambda each: -each.stat().st_mtime)
    size = 0
    for folder in folders:
        size += sum(file.stat().st_size for file in folder.iterdir())
        if size > CACHE_BYTES:
            shutil.rmtree(folder)


@dataclass(frozen=True, eq=False)
class Shelf:
    """The recordings that began alike: from one program, with the same files, options and seed."""

    key: str
    #: Whether the key shows that the program still behaves as it did. If not, the shelf holds
    #: only the latest recording, and only a command that trusts a run's own will use it.
    is_checked: bool = True
    #: Whether it also serves runs that were cut short or failed, as trials of a program may be.
    is_for_trials: bool = False
    can_add: bool = True
    used: set[Path] = field(default_factory=set)  # it gains each folder that is used or added

    def recordings(self) -> list[Recording]:
        """Return those that can be used, the longest first."""
        homes = [cache_folder("recordings")] if self.is_checked else []
        if own := run_storage.recordings_folder(trusted_only=not self.is_checked):
            homes.append(own)
        folders = {each.name: each for home in homes for each in home.glob(f"{self.key}-*")}
        found = []
        for name in sorted(folders):
            with suppress(OSError, ValueError, KeyError):  # it can be made again
                found.append(Recording(folders[name]))
        usable = (each for each in found if self.is_for_trials or not each.failure)
        return sorted(usable, key=lambda each: -len(each.stretches))

    def note_use(self, folder: Path) -> None:
        """Keep a recording with the run, and put it last in line to be removed from the cache."""
        self.used.add(folder)
        with suppress(OSError):
            os.utime(folder)
        run_storage.keep(folder)

    def add(self, tape: Tape) -> None:
        """Keep a recording if there is room. Nothing is lost but time if there is not."""
        home = cache_folder("recordings")
        folder = home / f"{self.key}-{digest(tape.stretches) if self.is_checked else 'latest'}"
        with suppress(OSError), tempfile.TemporaryDirectory(_UNFINISHED, dir=home) as scratch:
            _write(tape, Path(scratch))
            shutil.rmtree(folder, ignore_errors=True)
            Path(scratch).rename(folder)
            self.note_use(folder)
        with suppress(OSError):
            _make_room()
