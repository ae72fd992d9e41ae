"""Find the C++ compiler, identify its version, and run it."""

import os
import platform
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from rain.engine.cpp.values import UnsupportedError

# No -ffast-math: NaN must spread, so that a diverged seed is noticed.
_FLAGS = "-std=c++17 -O2 -shared -fPIC -fno-math-errno -fno-trapping-math -ffp-contract=fast"
NATIVE = {"x86_64": "-march=native -mprefer-vector-width=512"}


def find_compiler() -> list[str] | None:
    """Return the command of the C++ compiler: $CXX, or the first usual one on the PATH."""
    chosen = os.environ.get("CXX")
    candidates = [shlex.split(chosen)] if chosen else [["g++"], ["clang++"]]
    for command in candidates:
        if command and shutil.which(command[0]):
            return command
    return None


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    # Its own session keeps Ctrl-C from failing the build, which would change the engine.
    return subprocess.run(
        command, input="", capture_output=True, text=True, check=False, start_new_session=True
    )


@dataclass(frozen=True)
class Compiler:
    """Everything about a compiler that the code it builds depends on."""

    command: tuple[str, ...]  # with the flags
    version: str

    def build(self, source: Path, library: Path) -> None:
        """Compile a file into a shared library."""
        result = _call(*self.command, str(source), "-o", str(library))
        if result.returncode:
            errors = [line for line in result.stderr.splitlines() if "error" in line]
            first_error = errors[0] if errors else ""
            raise UnsupportedError(f"{self.command[0]} failed on {source}. {first_error}")


def current_compiler() -> Compiler:
    """Return the compiler that this process is set to use."""
    command = find_compiler()
    if command is None:
        raise UnsupportedError("no C++ compiler was found (install g++ or clang++, or set CXX)")
    program = Path(shutil.which(command[0]) or "").resolve()
    native = NATIVE.get(platform.machine(), "")
    return _examine(tuple(command), native, (program, program.stat().st_mtime_ns))


@cache
def _examine(command: tuple[str, ...], native: str, installed: object) -> Compiler:
    """Ask a compiler its version. `installed` only makes the cache miss after an upgrade."""
    flags = [*_FLAGS.split(), *native.split(), "-fopenmp-simd", "-pthread"]
    version = _call(*command, "--version").stdout
    return Compiler((*command, *flags), version)
