"""Find the files that were asked for, unpack them, and tell their kind by their contents."""

import bz2
import glob
import gzip
import lzma
import os
import re
import shlex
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
from rain.support.files import is_zarr

MAX_TABLE_BYTES = 5_000_000
MAX_WORKBOOK_BYTES = 50_000_000  # as XML
MAX_UNPACKED_BYTES = 20_000_000_000
#: Real data shrink by far less. A file that is small even unpacked may shrink by any ratio.
MAX_UNPACKING_RATIO = 100
SMALL_BYTES = 100_000_000
MAX_MEMBERS = 5_000
MAX_DEPTH = 3  # archives within archives

_HEAD_BYTES = 512  # enough to hold any of the signatures
_COPY_BYTES = 1 << 20  # unpacked at a time
#: How each kind of file begins. The name of a kind that RAIN cannot read is shown to the user.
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
_DAMAGED_ARCHIVE_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    UnicodeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)


@dataclass(frozen=True)
class Source:
    """A file ready to read, and what to call it in messages."""

    path: Path
    name: str
    kind: str  # "netcdf", "workbook" or "text", if it can be read
    from_archive: bool  # whether it was one of the members of a zip or tar file


def expand(paths: Sequence[Path]) -> list[Path]:
    """Return the files that some paths and glob patterns name, each only once."""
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


def _holds_data(path: Path) -> bool:
    return path.is_file() or is_zarr(path)


def _matches(pattern: Path) -> list[Path]:
    """Return the files that match a glob pattern, in order."""
    # A folder that exists is meant literally, even with brackets in its name.
    folder = next(p for p in pattern.parents if os.path.lexists(p))
    found = glob.glob(str(pattern.relative_to(folder)), root_dir=folder, recursive=True)  # noqa: PTH207
    return sorted(folder / name for name in found if _holds_data(folder / name))


@contextmanager
def unpacked(files: list[Path]) -> Iterator[list[Source]]:
    """Yield the readable contents of files. What had to be unpacked is deleted afterwards."""
    with tempfile.TemporaryDirectory(prefix="rain-observations-") as folder:
        yield [source for file in files for source in _contents(file, Path(folder))]


def _grib_advice(file: Path, is_packed: bool) -> str:
    source = file.absolute()
    if is_packed or shlex.quote(str(source)) != str(source):  # CDO takes no space in a path
        return "Copy or unpack it to in.grib, and convert it with: cdo -f nc4 copy in.grib out.nc"
    return f"Convert it with: cdo -f nc4 copy {source} {source.with_suffix('')}_converted.nc"


def _contents(file: Path, scratch: Path) -> list[Source]:
    """Return the readable files that one file is or holds, unpacking them into `scratch`."""
    found = _Unpacker(scratch, file).sources(file, str(file), depth=0)
    netcdf = [source for source in found if source.kind == "netcdf"]
    if netcdf:
        return netcdf  # any text beside it in an archive is a licence or a manifest
    readable = [source for source in found if source.kind in _READABLE]
    if not readable:
        what = found[0].kind if found else "an empty archive"
        advice = "Convert it to NetCDF, CSV or xlsx."
        if what == "GRIB":
            advice = _grib_advice(file, is_packed=found[0].path != file)
        raise RainError(f"Observations in {file}: it is {what}. {advice}")
    return readable


def _kind(head: bytes) -> str:
    """Return the kind of a file from its first bytes. A file with no known signature is text."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    return "text"


def _members(path: Path, kind: str) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name and contents of each file in an archive. A gzip's one file has no name."""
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
    """Tell a plain zip archive from a workbook or another office document, which are zips too."""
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


def _kind_of_file(path: Path, name: str) -> str:
    """Return the kind of a file on disk, or raise with advice if it cannot be opened."""
    if is_zarr(path):
        return "netcdf"  # which it is read as
    try:
        with path.open("rb") as file:
            return _kind(file.read(_HEAD_BYTES))
    except OSError as error:
        if isinstance(error, IsADirectoryError):
            advice = f"Name its files, as in '{path}/*.nc'."
        else:
            advice = "Check the path."
        raise RainError(
            f"Cannot read the observations {name}: {error.strerror}. {advice}"
        ) from error


class _Unpacker:
    """Unpacks one file within fixed limits, and never under a name that the archive chose."""

    def __init__(self, scratch: Path, file: Path) -> None:
        self.scratch = scratch
        self.members_seen = 0
        packed_bytes = file.stat().st_size if file.is_file() else 0
        plausible_bytes = max(SMALL_BYTES, MAX_UNPACKING_RATIO * packed_bytes)
        spare_disk_bytes = shutil.disk_usage(scratch).free * 9 // 10
        self.bytes_left = min(MAX_UNPACKED_BYTES, plausible_bytes, spare_disk_bytes)

    def sources(self, path: Path, name: str, depth: int, is_member: bool = False) -> list[Source]:
        """Return the file itself, or everything inside it if it is an archive.

        Args:
            path: Where the file is on disk.
            name: What to call the file in messages.
            depth: The number of archives and compressions that were around the file.
            is_member: Whether any of those was a zip or tar file.
        """
        kind = _kind_of_file(path, name)
        if kind == "text" and path.stat().st_size > MAX_TABLE_BYTES:
            raise _too_large(name, MAX_TABLE_BYTES)
        try:
            if kind == "zip":
                kind = _zip_kind(path, name)
            if kind not in _ARCHIVES:
                return [Source(path, name, kind, is_member)]
            found = []
            for member, stream in _members(path, kind):
                self.members_seen += 1
                if depth == MAX_DEPTH or self.members_seen > MAX_MEMBERS:
                    raise RainError(
                        f"Observations in {name}: it holds too many files or layers. Unpack it."
                    )
                if PurePosixPath(member).name.startswith("."):  # such as macOS's metadata
                    continue
                member_name = f"{name} ({member!r:.100})" if member else name
                copy = self._copy(stream, member_name)
                found += self.sources(copy, member_name, depth + 1, is_member or bool(member))
            return found
        except _DAMAGED_ARCHIVE_ERRORS as error:
            raise RainError(
                f"Observations in {name}: the {kind} file is damaged or locked ({error}). "
                "Fetch it again, or unpack it yourself."
            ) from error

    def _copy(self, stream: IO[bytes], name: str) -> Path:
        """Write a member to a scratch file, and raise as soon as it passes a limit on size."""
        block = stream.read(_HEAD_BYTES)
        limit = self.bytes_left
        if _kind(block) == "text":
            limit = min(limit, MAX_TABLE_BYTES)
        with tempfile.NamedTemporaryFile(dir=self.scratch, delete=False) as copy:
            while block:
                if copy.tell() + len(block) > limit:
                    raise _too_large(name, limit)
                copy.write(block)
                block = stream.read(_COPY_BYTES)
            self.bytes_left -= copy.tell()
        return Path(copy.name)
