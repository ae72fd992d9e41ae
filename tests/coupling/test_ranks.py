"""Programs under MPI, on one machine. test_cluster.py has two nodes."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

import rain
from rain import export
from rain.envs.factory import make_model
from rain.policies.exporters import coupler
from rain.simulators.program.launchers import environment_for
from tests.coupling.points import MPIRUN, expected, program, sent_by
from tests.programs import STRICT, build, needs_gfortran, needs_mpi, needs_mpich
from tests.servers import call_command, isolated, needs_namespace

pytestmark = needs_gfortran
BUILDS = {
    "mpi": ("chunks.F90", "mpif90", "-DMPI", "-fopenmp", "-fcheck=all"),
    "mpi_f08": ("chunks.F90", "mpif90", "-DMPI", "-DF08"),
    "c": ("chunks.c", "mpicc", "-DWITH_MPI", "-fopenmp", "-std=c11", *STRICT),
}


def built_for_mpi(name, folder="."):
    source, compiler, *flags = BUILDS[name]
    return build(source, folder, *flags, compiler=compiler, mpi=True)


def two_ranks_of_the_plain_module():
    one = sent_by(program(build("points.F90", "one")))
    executable = build("points.F90", ".", "-DMPI", compiler="mpif90")
    np.testing.assert_array_equal(sent_by(program(*MPIRUN, 2, executable)), one)
    np.testing.assert_allclose(one, expected(5), atol=1e-6)


@needs_namespace
@needs_mpi
@pytest.mark.slow
def test_two_ranks_give_what_one_does():
    isolated(two_ranks_of_the_plain_module)


def three_ranks(name, options):
    problem = program(*MPIRUN, 3, built_for_mpi(name), points=23, options=options)
    np.testing.assert_array_equal(sent_by(problem), expected(23))


@needs_namespace
@needs_mpi
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mpi", {}),
        ("mpi_f08", {"idle_ranks": 1, "numbered": 1}),
        ("c", {"idle_ranks": 1}),
    ],
)
def test_ranks_of_a_communicator_may_have_any_share_of_the_points(name, options):
    isolated(three_ranks, name, options)


def under_mpich(name):
    source, compiler, *flags = BUILDS[name]
    executable = build(source, ".", *flags, compiler=f"{compiler}.mpich", mpi=True)
    problem = program("mpiexec.mpich", "-n", 3, executable, points=23, options={"numbered": 1})
    np.testing.assert_array_equal(sent_by(problem), expected(23))


def under_mpich_with_the_plain_module():
    executable = build("points.F90", ".", "-DMPI", compiler="mpif90.mpich")
    sent = sent_by(program("mpiexec.mpich", "-n", 2, executable))
    np.testing.assert_allclose(sent, expected(5), atol=1e-6)


@needs_namespace
@needs_mpich
@pytest.mark.slow
@pytest.mark.parametrize("name", [*BUILDS, "plain"])
def test_mpich_serves_as_open_mpi_does(name):
    if name == "plain":
        isolated(under_mpich_with_the_plain_module)
    else:
        isolated(under_mpich, name)


def test_the_coupler_needs_no_mpi_f08():
    coupler.write_for_training(Path("rain_coupler.f90"), mpi=True)
    assert "use mpi\n" in Path("rain_coupler.f90").read_text()
    assert "use mpi_f08" not in Path("rain_coupler.f90").read_text()


def as_ranks(executable, rank_variable, ranks_variable="UNUSED"):
    """Return a command that starts two copies of a program, as some launcher would."""
    script = f'export {ranks_variable}=2; {rank_variable}=1 "$0" & {rank_variable}=0 "$0"; wait'
    return "sh", "-c", script, executable


def test_hpes_launcher_is_known():
    command = as_ranks(build("points.F90", "."), "PALS_RANKID", "PALS_LOCAL_SIZE")
    np.testing.assert_allclose(sent_by(program(*command)), np.tile(expected(5), (2, 1)), atol=1e-6)


def test_an_unknown_launchers_ranks_are_never_mixed():
    with pytest.raises(rain.RainError, match=r"format coupler --mpi"):
        make_model(program(*as_ranks(build("points.F90", "."), "NEW_LAUNCHER_RANK")))


def test_a_rank_passes_on_its_users_settings_and_not_its_place(monkeypatch):
    own = {"OMPI_MCA_btl": "self,tcp", "SLURM_JOB_ID": "7"}
    launchers = {"OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0", "OMPI_MCA_ess": "pmi"}
    for name, value in (own | launchers).items():
        monkeypatch.setenv(name, value)
    given = environment_for({})
    assert own.items() <= given.items()
    assert not launchers.keys() & given.keys()


def check_two_ranks(executable):
    np.testing.assert_array_equal(sent_by(program(*MPIRUN, 2, executable)), expected(5))


def rain_as_a_rank():
    command = call_command(check_two_ranks, str(built_for_mpi("mpi")))
    subprocess.run([*MPIRUN, "1", *command], check=True)


@needs_namespace
@needs_mpi
@pytest.mark.slow
def test_rain_may_itself_be_a_rank():
    isolated(rain_as_a_rank)


def test_only_the_module_for_mpi_needs_it():
    export.main(["--format", "coupler", "--out", "plain.f90"])
    export.main(["--format", "coupler", "--mpi", "--out", "ranks.f90"])
    assert "use mpi" not in Path("plain.f90").read_text()
    assert "use mpi" in Path("ranks.f90").read_text()
    with pytest.raises(rain.RainError, match="--mpi is for --format coupler"):
        export.main(["run", "--format", "fortran", "--mpi"])
