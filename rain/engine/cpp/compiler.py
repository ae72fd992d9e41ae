"""The C++ compiler: finding it, asking what it is, and running it."""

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
    commands = [shlex.split(os.environ["CXX"])] if os.environ.get("CXX") else None
    return next((c for c in commands or [["g++"], ["clang++"]] if c and shutil.which(c[0])), None)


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
            raise UnsupportedError(f"{self.command[0]} failed on {source}. {''.join(errors[:1])}")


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
    flags = [*_FLAGS.split(), *native.split(), "-fopenmp-simd", "-pthread"]
    return Compiler((*command, *flags), _call(*command, "--version").stdout)
