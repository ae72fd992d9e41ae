"""File handling that several parts share: decoding, atomic writes, the cache and CSV tables."""

import codecs
import csv
import hashlib
import io
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from rain.support.errors import RainError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_MOST_BYTES_TO_HASH = 2**28  # which takes about a second


def _likely_encodings(raw: bytes) -> list[str]:
    """Return the encodings to try on a file's bytes, in order."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return [encoding]
    if b"\0" in raw:
        # In UTF-16 each ASCII character has a zero byte, which comes second if it is little-endian.
        is_little_endian = raw[1::2].count(0) > raw[::2].count(0)
        return ["utf-16-le" if is_little_endian else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def read_text(path: Path, max_bytes: int) -> str:
    """Read a user's text file in whichever usual encoding it was saved."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise RainError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(raw) > max_bytes:
        raise RainError(f"{path} is over the limit of {max_bytes:,} bytes. Is it the right file?")
    for encoding in _likely_encodings(raw):
        try:
            return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise RainError(f"{path} is not a text file. Save it as UTF-8.")


@contextmanager
def atomic_write(path: Path, keep_old_as: Path | None = None) -> Iterator[Path]:
    """Write a file atomically, so that a crash or a full disk never leaves half of it.

    Args:
        path: The file to create or replace.
        keep_old_as: Where to move the file that is replaced, if it should be kept.

    Yields:
        A scratch path to write to. It takes the place of `path` once it is wholly on disk.
    """
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}.partial.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if keep_old_as and path.exists():
                path.replace(keep_old_as)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise RainError(
            f"Cannot write {path}: {error.strerror or error}. Earlier files are unharmed. "
            "Free some space or fix the path, then try again."
        ) from error


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a table atomically. Missing values are empty, and text cannot run as a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def _cell(value: Any) -> Any:
    """Return a value as it should stand in a CSV file that a spreadsheet may open."""
    if isinstance(value, str):
        text = value.replace("\r", " ")
        looks_like_formula = text.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{text}" if looks_like_formula else text
    if isinstance(value, float) and math.isnan(value):
        return None
    return value


def cache_folder(name: str) -> Path:
    """Return a folder for results that can be made again, creating it if need be."""
    users_caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    root = os.environ.get("RAIN_CACHE_DIR") or Path(users_caches) / "rain"
    folder = Path(root) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RainError(
            f"Cannot create the cache {folder}: {error.strerror}. "
            "Set RAIN_CACHE_DIR to a folder that you can write."
        ) from error
    return folder


def digest(*parts: object) -> str:
    """Return a short cache key for the parts' representations."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def contents_digest(contents: bytes) -> str:
    """Return a cache key for some bytes."""
    return hashlib.sha256(contents).hexdigest()


def source_digest(paths: Iterable[Path]) -> str:
    """Return a cache key for the contents of files."""
    return digest(*(contents_digest(path.read_bytes()) for path in sorted(paths)))


def is_zarr(path: Path) -> bool:
    """Return whether a path is the folder of a Zarr store."""
    return any(os.path.isfile(path / name) for name in (".zgroup", "zarr.json"))  # noqa: PTH113


def files_in(path: Path) -> list[Path]:
    """Return the files of a Zarr store, or else the path itself."""
    return sorted(each for each in path.rglob("*") if each.is_file()) if is_zarr(path) else [path]


def file_versions(paths: Iterable[Path]) -> tuple[tuple[str, int, int], ...]:
    """Return the name, time of change and size of each file that exists, for a cache key."""
    # Unlike Path.is_file, this does not raise for a word of a command that is too long for a name.
    files = [path for path in paths if os.path.isfile(path)]  # noqa: PTH113
    return tuple((str(file), file.stat().st_mtime_ns, file.stat().st_size) for file in files)


def content_versions(paths: Iterable[Path]) -> tuple[tuple[str, object], ...]:
    """Return the name and a hash of the contents of each file that exists, for a cache key.

    A file that is huge or unreadable has its time of change and its size in place of the hash.
    """
    return tuple((version[0], _contents_version(*version)) for version in file_versions(paths))


@lru_cache(maxsize=4096)
def _contents_version(name: str, modified: int, size: int) -> object:
    if size > _MOST_BYTES_TO_HASH or not os.access(name, os.R_OK):
        return modified, size
    with Path(name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def files_digest(paths: Iterable[Path]) -> str:
    """Return a key for the contents of some files, which stays the same if they are moved."""
    return digest(sorted({str(version) for _, version in content_versions(paths)}))


def require_format(found: object, newest: int, what: str) -> None:
    """Raise unless a stored format's version is one that this release reads."""
    readable = [str(version) for version in range(1, newest + 1)]
    if str(found) not in readable:
        raise RainError(
            f"{what} has format {found!r}, and this release of RAIN reads up to {newest}. "
            "If a later release wrote it, upgrade RAIN."
        )


def write_record(path: Path, version: int, contents: Mapping[str, Any]) -> None:
    """Write JSON atomically, stamped with its format's version."""
    write_text(path, json.dumps({"format": version, **contents}) + "\n")


def read_record(path: Path, version: int) -> dict[str, Any]:
    """Return the contents that `write_record` stored, in any format up to `version`."""
    try:
        contents = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise RainError(f"{path} is damaged or missing. Restore it, or delete it.") from error
    require_format(contents.pop("format", None), version, str(path))
    return contents
