"""Finished runs of a program, kept in the cache so that none has to be made twice."""

import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rain.support.arrays import Array
from rain.support.files import cache_folder

FORMAT = 1
LARGEST_BYTES = 2e9  # of one recording, which is in memory until its run ends
CACHE_BYTES = 20e9  # of all; beyond it, those that have gone unused for longest are removed
_INDEX = "index.json"
_UNFINISHED = ".partial"


@dataclass(frozen=True)
class Recording:
    """A run as a list of stretches, each of some model steps under one action."""

    stretches: Sequence[str]  # a digest of each one's action and length
    totals: Sequence[Array]  # the sum of what the calls in each sent
    calls: Sequence[Array]  # what the first call sent, then the last call of each stretch
    restart_files: dict[str, bytes]


def _read(folder: Path) -> Recording:
    index = json.loads((folder / _INDEX).read_text(encoding="utf-8"))
    if index["format"] != FORMAT:
        raise ValueError(folder)
    totals = np.load(folder / "totals.npy", mmap_mode="r", allow_pickle=False)
    calls = np.load(folder / "calls.npy", mmap_mode="r", allow_pickle=False)
    files = {name: (folder / f"restart{n}").read_bytes() for n, name in enumerate(index["files"])}
    return Recording(index["stretches"], totals, calls, files)


def _write(recording: Recording, folder: Path) -> None:
    calls = np.array(recording.calls)
    with np.errstate(over="ignore"):
        single = calls.astype(np.float32)
    is_single = np.array_equal(single, calls, equal_nan=True)
    np.save(folder / "calls.npy", single if is_single else calls)
    np.save(folder / "totals.npy", np.array(recording.totals))
    for number, contents in enumerate(recording.restart_files.values()):
        (folder / f"restart{number}").write_bytes(contents)
    index = {
        "format": FORMAT,
        "stretches": recording.stretches,
        "files": list(recording.restart_files),
    }
    (folder / _INDEX).write_text(json.dumps(index), encoding="utf-8")


def _make_room() -> None:
    folders = sorted(cache_folder("recordings").iterdir(), key=lambda each: -each.stat().st_mtime)
    size = 0
    for folder in folders:
        size += sum(file.stat().st_size for file in folder.iterdir())
        if size > CACHE_BYTES:
            shutil.rmtree(folder)


@dataclass(frozen=True)
class Shelf:
    """The recordings that began alike: from one program, with the same files, options and seed."""

    key: str

    def recordings(self) -> dict[Path, Recording]:
        """Return those that can be read, by their folders."""
        found = {}
        for folder in sorted(cache_folder("recordings").glob(f"{self.key}-*")):
            with suppress(OSError, ValueError, KeyError, EOFError):  # it can be made again
                found[folder] = _read(folder)
        return found

    @staticmethod
    def note_use(folder: Path) -> None:
        """Put a recording last in line to be removed."""
        with suppress(OSError):
            os.utime(folder)

    def add(self, name: str, recording: Recording) -> None:
        """Keep a recording if there is room. Nothing is lost but time if there is not."""
        home = cache_folder("recordings")
        with suppress(OSError), tempfile.TemporaryDirectory(_UNFINISHED, dir=home) as scratch:
            _write(recording, Path(scratch))
            shutil.rmtree(home / f"{self.key}-{name}", ignore_errors=True)
            Path(scratch).rename(home / f"{self.key}-{name}")
        with suppress(OSError):
            _make_room()
