"""Build generated C++ into a shared library, keep it in the cache, and call it."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from numpy.typing import NDArray

from rain.engine.cpp.program import Program
from rain.engine.cpp.values import UnsupportedError
from rain.engine.state import SeedState
from rain.support.files import cache_folder, digest, replacing, source_digest, write_text

# No -ffast-math: NaN must spread, so that a diverged seed is noticed.
_FLAGS = "-std=c++17 -O2 -shared -fPIC -fno-math-errno -fno-trapping-math -ffp-contract=fast"
_NATIVE = {"x86_64": "-march=native -mprefer-vector-width=512"}
_THREADING = ("-fopenmp", "-fopenmp-simd")  # Apple's compiler has only the second
_WORTH_THREADS = 20_000  # operations a call; below this, waking a thread costs more than it saves


def find_compiler() -> list[str] | None:
    """Return the command of the C++ compiler: $CXX, or the first usual one on the PATH."""
    commands = [shlex.split(os.environ["CXX"])] if os.environ.get("CXX") else None
    return next((c for c in commands or [["g++"], ["clang++"]] if shutil.which(c[0])), None)


@cache
def _fingerprint() -> str:
    """Identify the generator and the processor: a cluster's nodes may share one cache."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    engine = Path(__file__).parents[1]
    sources = source_digest([*engine.rglob("*.py"), *engine.rglob("*.h")])
    return digest(platform.machine(), platform.system(), features, sources, torch.__version__)


def _build(program: Program, library: Path) -> None:
    compiler = find_compiler()
    if compiler is None:
        raise UnsupportedError("no C++ compiler was found (install g++ or clang++, or set CXX)")
    text, scratch = program.source()
    source = library.with_suffix(".cpp")
    write_text(source, f'{text}extern "C" {{ long scratch = {scratch}, work = {program.work}; }}\n')
    flags = f"{_FLAGS} {_NATIVE.get(platform.machine(), '')}".split()
    with replacing(library) as output:
        for threading in _THREADING:
            command = [*compiler, *flags, threading, str(source), "-o", str(output)]
            # Its own session keeps Ctrl-C from failing the build, which would change the engine.
            result = subprocess.run(
                command, capture_output=True, text=True, check=False, start_new_session=True
            )
            if result.returncode == 0:
                break
        else:
            errors = [line for line in result.stderr.splitlines() if "error" in line]
            raise UnsupportedError(f"{compiler[0]} failed on {source}. {''.join(errors[:1])}")
    write_text(library.with_suffix(".sum"), source_digest([library]))


def load(key: str, generate: Callable[[], Program]) -> ctypes.CDLL:
    """Return the library for `key`. It is generated only if no process has built it before."""
    library = cache_folder("kernels") / f"{digest(key, _fingerprint())}.so"
    checksum = library.with_suffix(".sum")
    try:
        with FileLock(library.with_suffix(".lock")):
            # Loading a cut-off library would crash the process rather than raise.
            built = library.exists() and checksum.exists()
            if not built or checksum.read_bytes() != source_digest([library]).encode():
                _build(generate(), library)
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise UnsupportedError(f"cannot use the cache ({error}); set RAIN_CACHE_DIR") from error


class _Call(ctypes.Structure):
    _fields_ = (
        ("tensors", ctypes.c_void_p),
        ("scratch", ctypes.c_void_p),
        ("active", ctypes.c_void_p),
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
        self._active = np.ones(state.seeds, bool)
        self._call = _Call(self._addresses.ctypes.data, 0, self._active.ctypes.data, state.seeds)
        self._argument = ctypes.byref(self._call)
        self._use_threads(1)

    def _use_threads(self, count: int) -> None:
        self._scratch = torch.zeros(count, self._scratch_size, dtype=torch.float32)
        self._call.scratch, self._call.threads = self._scratch.data_ptr(), count

    def __call__(self, active: NDArray[np.bool_]) -> None:
        if self._parallel and self._threads() != self._call.threads:
            self._use_threads(self._threads())
        self._active[:] = active
        self._run(self._argument)
