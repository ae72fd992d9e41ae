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
from rain.support.files import cache_folder, digest, replacing, source_digest, write_text

logger = logging.getLogger(__name__)

_WORTH_THREADS = 20_000  # operations a call; below this, waking a thread costs more than it saves


@cache
def _processor() -> str:
    """Identify the processor: a cluster's nodes may share one cache."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return digest(platform.machine(), platform.system(), features)


def _intact(library: Path) -> bool:
    """Loading a cut-off library would crash the process rather than raise."""
    checksum = library.with_suffix(".sum")
    built = library.exists() and checksum.exists()
    return built and checksum.read_bytes() == source_digest([library]).encode()


def _built(program: Program, compiler: Compiler) -> Path:
    text, scratch = program.source()
    sizes = f'extern "C" {{ long scratch = {scratch}, work = {program.work}; }}\n'
    return _library(text + sizes, compiler)


def _library(text: str, compiler: Compiler) -> Path:
    """Return the library of some C++. It is named after that, so it cannot be stale."""
    library = cache_folder("kernels") / f"{digest(text, compiler, _processor())}.so"
    with FileLock(library.with_suffix(".lock")):
        if not _intact(library):
            write_text(library.with_suffix(".cpp"), text)
            with replacing(library) as output:
                compiler.build(library.with_suffix(".cpp"), output)
            write_text(library.with_suffix(".sum"), source_digest([library]))
    return library


def _remembered(generate: Callable[[], Program], compiler: Compiler, recipe: str) -> Path:
    note = cache_folder("kernels") / f"{digest(recipe, compiler, _processor())}.recipe"
    with FileLock(note.with_suffix(".lock")):
        name = note.read_text(errors="replace") if note.exists() else ""
        if name.isalnum() and _intact(library := note.with_name(f"{name}.so")):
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
        self._parallel = state.seeds > 1 and work * state.seeds > _WORTH_THREADS
        # These attributes keep alive the memory that the call points to.
        self._state = state
        self._addresses = np.array([t.data_ptr() for t in state.tensors.values()], np.uintp)
        self._active, self._taken = np.ones((2, state.seeds), bool)
        flags = self._active.ctypes.data, self._taken.ctypes.data
        self._call = _Call(self._addresses.ctypes.data, 0, *flags, 0, state.seeds)
        self._argument = ctypes.byref(self._call)
        self._use_threads(1)

    def _use_threads(self, count: int) -> None:
        self._scratch = torch.zeros(count, self._scratch_size, dtype=torch.float32)
        self._call.scratch, self._call.threads = self._scratch.data_ptr(), count

    def __call__(self, active: NDArray[np.bool_]) -> None:
        if self._parallel and self._threads() != self._call.threads:
            self._call.share = _pool()
            self._parallel = bool(self._call.share)
            self._use_threads(self._threads() if self._parallel else 1)
        self._active[:] = active
        self._run(self._argument)
