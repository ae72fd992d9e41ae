"""Build generated C++ into a shared library, keep it in the cache, and call it."""

import ctypes
import logging
import platform
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from numpy.typing import NDArray

from rain.engine.cpp.compiler import Compiler, current_compiler
from rain.engine.cpp.program import Program
from rain.engine.cpp.values import UnsupportedError
from rain.engine.state import SeedState
from rain.support.files import atomic_write, cache_folder, digest, source_digest, write_text

logger = logging.getLogger(__name__)

#: In operations for each call. Below this, waking a thread costs more than it saves.
_LEAST_WORK_FOR_THREADS = 20_000


@cache
def _processor() -> str:
    """Return a digest of the processor's features, since a cluster's nodes may share one cache."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return digest(platform.machine(), platform.system(), features)


def _intact(library: Path) -> bool:
    """Whether a library matches its checksum. Loading a cut-off one would crash the process."""
    checksum = library.with_suffix(".sum")
    built = library.exists() and checksum.exists()
    return built and checksum.read_bytes() == source_digest([library]).encode()


def _built(program: Program, compiler: Compiler) -> Path:
    """Return the path of a program's library, which also exports its scratch size and its work."""
    text, scratch = program.source()
    sizes = f'extern "C" {{ long scratch = {scratch}, work = {program.work}; }}\n'
    return _library(text + sizes, compiler)


def _library(text: str, compiler: Compiler) -> Path:
    """Build C++ source unless it is cached. The file is named by its source, so is never stale."""
    library = cache_folder("kernels") / f"{digest(text, compiler, _processor())}.so"
    with FileLock(library.with_suffix(".lock")):
        if not _intact(library):
            write_text(library.with_suffix(".cpp"), text)
            with atomic_write(library) as output:
                compiler.build(library.with_suffix(".cpp"), output)
            write_text(library.with_suffix(".sum"), source_digest([library]))
    return library


def _remembered(generate: Callable[[], Program], compiler: Compiler, recipe: str) -> Path:
    """Return the library that a recipe led to before, or else build it and note its name."""
    note = cache_folder("kernels") / f"{digest(recipe, compiler, _processor())}.recipe"
    with FileLock(note.with_suffix(".lock")):
        name = note.read_text(errors="replace") if note.exists() else ""
        if name.isalnum():
            library = note.with_name(f"{name}.so")
            if _intact(library):
                return library
        library = _built(generate(), compiler)
        write_text(note, library.stem)
    return library


def load(generate: Callable[[], Program], recipe: str | None = None) -> ctypes.CDLL:
    """Return a program's library. With a `recipe` seen before, it is not even generated."""
    try:
        compiler = current_compiler()
        path = _remembered(generate, compiler, recipe) if recipe else _built(generate(), compiler)
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise UnsupportedError(f"cannot use the cache ({error}); set RAIN_CACHE_DIR") from error


@cache
def _pool() -> int | None:
    """Return the address of the function that shares seeds among threads, if it can be built."""
    try:
        source = (Path(__file__).parent / "pool.cpp").read_text()
        library = ctypes.CDLL(str(_library(source, current_compiler())))
    except (UnsupportedError, OSError) as reason:
        logger.warning("The seeds share one core, as threads could not be built: %s", reason)
        return None
    return ctypes.cast(library.share, ctypes.c_void_p).value


class _Call(ctypes.Structure):
    """The argument of a library's `run`. It mirrors `Call` in routines.h."""

    _fields_ = (
        ("tensors", ctypes.c_void_p),
        ("scratch", ctypes.c_void_p),
        ("active", ctypes.c_void_p),
        ("taken", ctypes.c_void_p),
        ("share", ctypes.c_void_p),
        ("seeds", ctypes.c_int),
        ("threads", ctypes.c_int),
    )


class CompiledStep:
    """A built library, bound to the memory of a run's state."""

    def __init__(self, library: ctypes.CDLL, state: SeedState, threads: Callable[[], int]) -> None:
        self._run = library.run
        self._run.restype = None
        self._threads = threads
        self._scratch_size = ctypes.c_long.in_dll(library, "scratch").value
        work = ctypes.c_long.in_dll(library, "work").value
        self._parallel = state.seeds > 1 and work * state.seeds > _LEAST_WORK_FOR_THREADS
        # These attributes keep alive the memory that the call points to.
        self._state = state
        addresses = [tensor.data_ptr() for tensor in state.tensors.values()]
        self._addresses = np.array(addresses, np.uintp)
        self._active = np.ones(state.seeds, bool)
        self._taken = np.ones(state.seeds, bool)  # the seeds that a thread has claimed
        self._call = _Call(
            tensors=self._addresses.ctypes.data,
            active=self._active.ctypes.data,
            taken=self._taken.ctypes.data,
            seeds=state.seeds,
        )
        self._argument = ctypes.byref(self._call)
        self._use_threads(1)

    def _use_threads(self, count: int) -> None:
        self._scratch = torch.zeros(count, self._scratch_size, dtype=torch.float32)
        self._call.scratch = self._scratch.data_ptr()
        self._call.threads = count

    def __call__(self, active: NDArray[np.bool_]) -> None:
        if self._parallel and self._threads() != self._call.threads:
            self._call.share = _pool()
            self._parallel = bool(self._call.share)
            self._use_threads(self._threads() if self._parallel else 1)
        self._active[:] = active
        self._run(self._argument)
