"""Small programs that call rain_step, and a way to build them."""

import shutil
import subprocess
from pathlib import Path

import pytest

from rain.policies.exporters import coupler

HERE = Path(__file__).parent
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
needs_gfortran = pytest.mark.skipif(
    not shutil.which("gfortran"), reason="gfortran is not installed"
)
needs_mpi = pytest.mark.skipif(not shutil.which("mpif90"), reason="Open MPI is not installed")
needs_mpich = pytest.mark.skipif(not shutil.which("mpif90.mpich"), reason="MPICH is not installed")


def build(source, folder, *flags, compiler="gfortran", module=None, mpi=False):
    """Compile a program, with the coupler for training unless a `module` is given."""
    folder = Path(folder).resolve()
    folder.mkdir(exist_ok=True)
    is_c = source.endswith(".c")
    if module is None:
        module = folder / ("rain_coupler.h" if is_c else "rain_coupler.f90")
        coupler.write_for_training(module, mpi)
    files = [HERE / source, "-I.", "-lm"] if is_c else [module, HERE / source]
    command = [compiler, *flags, *files, "-o", "model"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return folder / "model"
