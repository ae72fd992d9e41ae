"""Write and read a long series of arrays one at a time, so that memory holds few of them."""

import mmap
import tempfile
from pathlib import Path

import numpy as np

from rain.support.arrays import Array
from rain.support.files import cache_folder

MOST_IN_MEMORY = 10_000_000  # bytes of a series, beyond which it waits on disk


class GrowingSeries:
    """Arrays of one shape, which are saved together as an .npy file."""

    def __init__(self) -> None:
        folder = str(cache_folder("scratch"))
        self._file = tempfile.SpooledTemporaryFile(MOST_IN_MEMORY, dir=folder)  # noqa: SIM115
        self._shape: tuple[int, ...] = ()
        self._count = 0
        self._fits_single = True

    def __len__(self) -> int:
        return self._count

    @property
    def size(self) -> int:
        """The bytes that have been added."""
        return self._file.tell()

    def append(self, values: Array) -> None:
        """Add an array."""
        with np.errstate(over="ignore"):
            self._fits_single &= np.array_equal(values.astype(np.float32), values, equal_nan=True)
        self._file.write(np.asarray(values, float).tobytes())
        self._shape = values.shape
        self._count += 1

    def save(self, path: Path) -> None:
        """Write the series, in single precision if that loses nothing."""
        kind = np.dtype(np.float32 if self._fits_single else float)
        header = {"descr": kind.str, "fortran_order": False, "shape": (self._count, *self._shape)}
        self._file.seek(0)
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            while piece := self._file.read(np.dtype(float).itemsize * 2**20):
                file.write(np.frombuffer(piece).astype(kind).tobytes())

    def close(self) -> None:
        """Discard what has been added."""
        self._file.close()


class SavedSeries:
    """An .npy file, whose arrays are read one at a time."""

    def __init__(self, path: Path) -> None:
        self._mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        self._read_bytes = 0

    def __getitem__(self, index: int) -> Array:
        values = np.array(self._mapped[index], float)
        self._read_bytes += values.nbytes
        if self._read_bytes > MOST_IN_MEMORY and hasattr(mmap, "MADV_DONTNEED"):
            self._mapped.base.madvise(mmap.MADV_DONTNEED)  # or all that was read would stay
            self._read_bytes = 0
        return values
