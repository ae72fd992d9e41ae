"""Find the files that were asked for, unpack them, and tell their kind by their contents."""

import bz2
import glob
import gzip
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from rain.support.errors import RainError

MAX_TABLE_BYTES = 5_000_000
MAX_WORKBOOK_BYTES = 50_000_000  # as XML
MAX_UNPACKED_BYTES = 20_000_000_000
#: Real data shrink by far less. A file that is small even unpacked may shrink by any ratio.
MAX_UNPACKING_RATIO, SMALL_BYTES = 100, 100_000_000
MAX_MEMBERS = 5_000
MAX_DEPTH = 3

_HEAD_BYTES = 512
_SIGNATURES = {
    "netcdf": rb"CDF[\x01\x02\x05]|\x89HDF",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "tar": rb".{257}ustar(\x00| {2}\x00)",
    "GRIB": rb"GRIB.{3}[\x01\x02]|GRIB\s*$",
    "BUFR": rb"BUFR.{3}[\x02-\x04]",
    "HDF4": rb"\x0e\x03\x13\x01",
    "an old or encrypted Excel workbook": rb"\xd0\xcf\x11\xe0",
    "PDF": rb"%PDF",
    "Parquet": rb"PAR1",
    "a 7z, RAR or Zstandard archive": rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd",
}
_STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_ARCHIVES = (*_STREAMS, "zip", "tar")
_READABLE = ("netcdf", "workbook", "text")
# zipfile raises RuntimeError for a password, or for a compression that it lacks.
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, UnicodeError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)


@dataclass(frozen=True)
class Source:
    """A file ready to read, and what to call it in messages."""

    path: Path
    name: str
    kind: str
    from_archive: bool


def expand(paths: Sequence[Path]) -> list[Path]:
    """Return each file once, with patterns replaced by what they match."""
    files: dict[Path, Path] = {}
    for path in map(Path, paths):
        matches = [path]
        if re.search(r"[*?\[]", str(path)) and not os.path.lexists(path):
            matches = _matches(path)
            if not matches:
                raise RainError(f"No file matches the observations {path}. Check the pattern.")
        for match in matches:
            files.setdefault(match.resolve(), match)
    if not files:
        raise RainError("'observations' is empty. Name at least one file.")
    return list(files.values())


def _matches(pattern: Path) -> list[Path]:
    # A folder that exists is meant literally, even with brackets in its name.
    folder = next(p for p in pattern.parents if os.path.lexists(p))
    found = glob.glob(str(pattern.relative_to(folder)), root_dir=folder, recursive=True)  # noqa: PTH207
    return sorted(folder / name for name in found if (folder / name).is_file())


@contextmanager
def unpacked(files: list[Path]) -> Iterator[list[Source]]:
    """Yield the readable contents of files. What had to be unpacked is deleted afterwards."""
    with tempfile.TemporaryDirectory(prefix="rain-observations-") as folder:
        yield [source for file in files for source in _contents(file, Path(folder))]


def _contents(file: Path, scratch: Path) -> list[Source]:
    found = _Unpacker(scratch, file).sources(file, str(file), depth=0)
    # Text beside NetCDF in an archive is a licence or a manifest.
    usable = [s for s in found if s.kind == "netcdf"] or [s for s in found if s.kind in _READABLE]
    if not usable:
        what = found[0].kind if found else "an empty archive"
        raise RainError(f"Observations in {file}: it is {what}. Convert it to NetCDF, CSV or xlsx.")
    return usable


def _kind(head: bytes) -> str:
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, head, re.S)), "text")


def _members(path: Path, kind: str) -> Iterator[tuple[str, IO[bytes]]]:
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                if not entry.is_dir():
                    with archive.open(entry) as stream:
                        yield entry.filename, stream
    elif kind == "tar":
        with tarfile.open(path, "r:") as tar:
            for member in tar:
                if member.isfile() and (contents := tar.extractfile(member)):
                    yield member.name, contents
    else:
        with _STREAMS[kind](path) as stream:
            yield "", stream


def _zip_kind(path: Path, name: str) -> str:
    with zipfile.ZipFile(path) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    if "xl/workbook.xml" in sizes:
        if sum(sizes.values()) > MAX_WORKBOOK_BYTES:
            raise _too_large(name, MAX_WORKBOOK_BYTES)
        return "workbook"
    return "an office document" if sizes.keys() & {"mimetype", "[Content_Types].xml"} else "zip"


def _too_large(name: str, limit: int) -> RainError:
    return RainError(
        f"Observations in {name}: it is over the limit of {limit:,} bytes for its kind. "
        "Keep only what is needed, or give it as uncompressed NetCDF."
    )


class _Unpacker:
    """Unpacks one file within fixed limits, and never under a name that the archive chose."""

    def __init__(self, scratch: Path, file: Path) -> None:
        self.scratch, self.members = scratch, 0
        packed = file.stat().st_size if file.is_file() else 0
        plausible = max(SMALL_BYTES, MAX_UNPACKING_RATIO * packed)
        self.room = min(MAX_UNPACKED_BYTES, plausible, shutil.disk_usage(scratch).free * 9 // 10)

    def sources(self, path: Path, name: str, depth: int, is_member: bool = False) -> list[Source]:
        try:
            with path.open("rb") as file:
                kind = _kind(file.read(_HEAD_BYTES))
        except OSError as error:
            advice = (
                f"Name its files, as in '{path}/*.nc'."
                if isinstance(error, IsADirectoryError)
                else "Check the path."
            )
            raise RainError(
                f"Cannot read the observations {name}: {error.strerror}. {advice}"
            ) from error
        if kind == "text" and path.stat().st_size > MAX_TABLE_BYTES:
            raise _too_large(name, MAX_TABLE_BYTES)
        try:
            kind = _zip_kind(path, name) if kind == "zip" else kind
            if kind not in _ARCHIVES:
                return [Source(path, name, kind, is_member)]
            found = []
            for member, stream in _members(path, kind):
                self.members += 1
                if depth == MAX_DEPTH or self.members > MAX_MEMBERS:
                    raise RainError(
                        f"Observations in {name}: it holds too many files or layers. Unpack it."
                    )
                if not PurePosixPath(member).name.startswith("."):  # such as macOS's metadata
                    inner = f"{name} ({member!r:.100})" if member else name
                    found += self.sources(
                        self._copy(stream, inner), inner, depth + 1, is_member or bool(member)
                    )
            return found
        except _DAMAGE as error:
            raise RainError(
                f"Observations in {name}: the {kind} file is damaged or locked ({error}). "
                "Fetch it again, or unpack it yourself."
            ) from error

    def _copy(self, stream: IO[bytes], name: str) -> Path:
        block = stream.read(_HEAD_BYTES)
        limit = min(self.room, MAX_TABLE_BYTES) if _kind(block) == "text" else self.room
        with tempfile.NamedTemporaryFile(dir=self.scratch, delete=False) as copy:
            while block:
                if copy.tell() + len(block) > limit:
                    raise _too_large(name, limit)
                copy.write(block)
                block = stream.read(1 << 20)
            self.room -= copy.tell()
        return Path(copy.name)
