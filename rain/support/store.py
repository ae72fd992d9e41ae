"""Keep results that are slow to find, each under a key that changes when it stops being true."""

import json
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from rain.support.errors import RainError
from rain.support.files import atomic_write, cache_folder, read_record, require_format, write_record

FORMAT = 1
#: Names with arrays, or with values that JSON can hold.
Record = dict[str, Any]


def write_arrays(path: Path, version: int, record: Mapping[str, Any]) -> None:
    """Write a record atomically as an .npz file, stamped with its format's version."""
    arrays = {name: value for name, value in record.items() if isinstance(value, np.ndarray)}
    plain = {name: value for name, value in record.items() if name not in arrays}
    header = np.array(json.dumps({"format": version, **plain}))
    with atomic_write(path) as scratch:
        np.savez(scratch, allow_pickle=False, header=header, **arrays)


def read_arrays(path: Path, version: int) -> Record | None:
    """Return the record that `write_arrays` wrote, or None if the file is absent or damaged."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            arrays = dict(saved)
        plain = json.loads(str(arrays.pop("header")))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    require_format(plain.pop("format", None), version, str(path))
    return plain | arrays


@dataclass(frozen=True)
class Store:
    """A folder of records. Several processes may share it."""

    folder: Path

    @classmethod
    def in_cache(cls, kind: str) -> "Store":
        """Return the part of the user's cache that holds one kind of result."""
        return cls(cache_folder(kind))

    def get(self, key: str) -> Record | None:
        """Return the record under a key, if there is one."""
        path = self.folder / f"{key}.json"
        with suppress(RainError):  # it is absent or damaged
            return read_record(path, FORMAT)
        return read_arrays(path.with_suffix(".npz"), FORMAT)

    def put(self, key: str, record: Record) -> None:
        """Keep a record, in place of any that had its key. One with no arrays stays readable."""
        if any(isinstance(value, np.ndarray) for value in record.values()):
            write_arrays(self.folder / f"{key}.npz", FORMAT, record)
        else:
            write_record(self.folder / f"{key}.json", FORMAT, record)

    def get_or_make(self, key: str, make: Callable[[], Record]) -> Record:
        """Return the record under a key, after making it if need be. Other processes wait."""
        with FileLock(self.folder / f"{key}.lock"):
            record = self.get(key)
            if record is None:
                record = make()
                self.put(key, record)
        return record
