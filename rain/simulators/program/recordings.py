"""Store recordings of a program's runs, so that no run has to be made twice.

A run is a series of *stretches*, each of which is some model steps under one action. A recording is
a folder, in the cache and perhaps also with a training run, that holds:

- `index.json`: a digest of each stretch, how the run ended, and the sizes of the other files.
- `calls.npy`: what the first call sent, and then the last call of each stretch.
- `totals.npy`: the sum of the calls in each stretch. It is left out if every stretch is one step.
- `restart0`, `restart1` and so on: any restart files that the program wrote.
"""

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

from rain.simulators.program import run_storage
from rain.simulators.program.array_files import GrowingSeries, SavedSeries
from rain.simulators.program.run import Ending, ProgramError
from rain.support.arrays import Array
from rain.support.files import cache_folder, digest, file_versions

FORMAT = 2
LARGEST_BYTES = 2e9  # of one recording
CACHE_BYTES = 20e9  # of the cache, beyond which the least recently used recordings are removed
_INDEX = "index.json"
_UNFINISHED = ".partial"


@dataclass
class DraftRecording:
    """A recording of a run that has not ended.

    Attributes:
        calls: What the first call sent, and then the last call of each stretch.
        stretches: A digest of each one's action and length.
        totals: The sum of what the calls in each sent.
        has_own_totals: Whether any stretch had several calls.
    """

    calls: GrowingSeries = field(default_factory=GrowingSeries)
    stretches: list[str] = field(default_factory=list)
    totals: GrowingSeries = field(default_factory=GrowingSeries)
    has_own_totals: bool = False
    ending: Ending = field(default_factory=Ending)
    failure: ProgramError | None = None  # of the last stretch, which then has no total
    seconds: float = 0.0
    executables: Sequence[Path] = ()

    def add(self, stretch: str, total: Array, last_call: Array) -> bool:
        """Add a stretch, and return whether there was room for it."""
        self.stretches.append(stretch)
        self.has_own_totals |= total is not last_call
        try:
            self.totals.append(total)
            self.calls.append(last_call)
        except OSError:  # the disk is full
            return False
        return self.calls.size + self.has_own_totals * self.totals.size <= LARGEST_BYTES

    def close(self) -> None:
        """Discard the arrays."""
        with suppress(OSError):
            self.calls.close()
            self.totals.close()


def _write(draft: DraftRecording, folder: Path) -> None:
    draft.calls.save(folder / "calls.npy")
    if draft.has_own_totals:
        draft.totals.save(folder / "totals.npy")
    for number, contents in enumerate(draft.ending.restart_files.values()):
        (folder / f"restart{number}").write_bytes(contents)
    failure = None
    if draft.failure:
        failure = [str(draft.failure), draft.failure.ended_well]
    index = {
        "format": FORMAT,
        "stretches": draft.stretches,
        "files": list(draft.ending.restart_files),
        "called_again": draft.ending.called_again,
        "failure": failure,
        "seconds": draft.seconds,
        "executables": file_versions(draft.executables),
        "sizes": {file.name: file.stat().st_size for file in folder.iterdir()},
    }
    (folder / _INDEX).write_text(json.dumps(index), encoding="utf-8")


class Recording:
    """A recording on disk. Its arrays are read only when they are needed."""

    def __init__(self, folder: Path) -> None:
        """Read the index. Raise if the recording is damaged, or if its program has changed."""
        self.folder = folder
        self._index: dict[str, Any] = json.loads((folder / _INDEX).read_text(encoding="utf-8"))
        if self._index["format"] != FORMAT:
            raise ValueError(f"The recording {folder} has another format.")
        sizes = self._index["sizes"]
        if any((folder / name).stat().st_size != size for name, size in sizes.items()):
            raise ValueError(f"The recording {folder} is incomplete.")
        recorded_versions = [tuple(version) for version in self._index["executables"]]
        self.executables = [Path(version[0]) for version in recorded_versions]
        if list(file_versions(self.executables)) != recorded_versions:
            raise ValueError(f"The program has changed since the recording {folder} was made.")
        self.stretches: list[str] = self._index["stretches"]
        self.seconds: float = self._index["seconds"]
        self.failure = ProgramError(*self._index["failure"]) if self._index["failure"] else None

    @cached_property
    def _calls(self) -> SavedSeries:
        return SavedSeries(self.folder / "calls.npy")

    @cached_property
    def _totals(self) -> SavedSeries | None:
        has_own = "totals.npy" in self._index["sizes"]
        return SavedSeries(self.folder / "totals.npy") if has_own else None

    def call(self, stretches: int) -> Array:
        """Return what the program last sent once it had taken `stretches` stretches."""
        return self._calls[stretches]

    def total(self, stretch: int) -> Array:
        """Return the sum of what was sent in a stretch, or raise as the program did there."""
        if self.failure and stretch == len(self.stretches) - 1:
            raise self.failure
        return self._totals[stretch] if self._totals else self._calls[stretch + 1]

    def ending(self) -> Ending:
        """Return what the program did after its last call."""
        names = enumerate(self._index["files"])
        files = {name: (self.folder / f"restart{number}").read_bytes() for number, name in names}
        return Ending(files, self._index["called_again"])


def _make_room() -> None:
    """Remove the least recently used recordings until the cache is within its limit."""
    folders = sorted(cache_folder("recordings").iterdir(), key=lambda each: -each.stat().st_mtime)
    size = 0
    for folder in folders:
        size += sum(file.stat().st_size for file in folder.iterdir())
        if size > CACHE_BYTES:
            shutil.rmtree(folder)


@dataclass(frozen=True, eq=False)
class RecordingStore:
    """The recordings of runs that began alike: with the same program, files, options and seed.

    Attributes:
        key: A digest of how the runs began, with which their folders' names start.
        is_checked: Whether the key shows that the program still behaves as it did. If not, only the
            latest recording with each first action is kept, and only a command that trusts a run's
            own folder uses it.
        is_for_trials: Whether runs that failed or were cut short are kept and replayed too.
        can_add: Whether new runs are recorded.
        used: Collects the folder of each recording that is replayed or added.
    """

    key: str
    is_checked: bool = True
    is_for_trials: bool = False
    can_add: bool = True
    used: set[Path] = field(default_factory=set)

    def recordings(self) -> list[Recording]:
        """Return the recordings that can be replayed, with the longest first."""
        homes = [cache_folder("recordings")] if self.is_checked else []
        run_home = run_storage.recordings_folder(trusted_only=not self.is_checked)
        if run_home:
            homes.append(run_home)
        folders = {each.name: each for home in homes for each in home.glob(f"{self.key}-*")}
        if len(folders) > 1:  # one that an earlier release made has been replaced
            folders.pop(f"{self.key}-latest", None)
        found = []
        for name in sorted(folders):
            with suppress(OSError, ValueError, KeyError):  # a bad recording is simply made again
                found.append(Recording(folders[name]))
        usable = (each for each in found if self.is_for_trials or not each.failure)
        return sorted(usable, key=lambda each: -len(each.stretches))

    def note_use(self, folder: Path) -> None:
        """Keep a recording with the run, and put it last in line to be removed from the cache."""
        self.used.add(folder)
        with suppress(OSError):
            os.utime(folder)
        run_storage.keep(folder)

    def add(self, draft: DraftRecording) -> None:
        """Save a recording. If that fails, as on a full disk, the run will just be made again."""
        home = cache_folder("recordings")
        suffix = digest(draft.stretches) if self.is_checked else digest(draft.stretches[:1])
        folder = home / f"{self.key}-{suffix}"
        with suppress(OSError), tempfile.TemporaryDirectory(_UNFINISHED, dir=home) as scratch:
            _write(draft, Path(scratch))
            shutil.rmtree(folder, ignore_errors=True)
            Path(scratch).rename(folder)
            self.note_use(folder)
        with suppress(OSError):
            _make_room()
