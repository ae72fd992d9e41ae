"""Small Fortran programs that call rain_step, and a way to build them."""

import shutil
import subprocess
from pathlib import Path

import pytest

from rain.policies.exporters import coupler

HERE = Path(__file__).parent
needs_gfortran = pytest.mark.skipif(
    not shutil.which("gfortran"), reason="gfortran is not installed"
)


def build(source, folder, *flags, compiler="gfortran", module=None):
    """Compile a program, with the coupler for training unless a `module` is given."""
    folder = Path(folder).resolve()
    if module is None:
        suffix = ".h" if source.endswith(".c") else ".f90"
        coupler.write_for_training(module := folder / f"rain_coupler{suffix}")
    with_it = ["-I.", "-lm"] if source.endswith(".c") else []
    files = [*[module] * (not with_it), HERE / source]
    command = [compiler, *flags, *files, *with_it, "-o", "model"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return folder / "model"
