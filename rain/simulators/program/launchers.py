"""What RAIN must know of mpirun, srun and their like, and of the variables that they set."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

#: Where launchers tell a process its rank, and how many there are; and whether the first alone
#: shows that the launcher is in use. Slurm gives a rank to a mere batch script too.
RANK_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", True),
    ("PMI_RANK", "PMI_SIZE", True),
    ("PALS_RANKID", "PALS_LOCAL_SIZE", True),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", False),
)
#: Open MPI passes a variable to other nodes only if its name begins with this.
FORWARDED = "OMPI_"
NODE_FILE = "/proc/sys/kernel/hostname"  # standard Fortran has no other way to read the name

# What a launcher gives to one of its ranks. A new MPI program would take it for its own.
_OF_A_RANK = (
    *("OMPI_", "PMIX_", "PMI_", "PALS_", "PRTE_", "HYDI_", "MPI_LOCAL"),
    *("SLURM_PROCID", "SLURM_LOCALID", "SLURM_STEP", "SLURM_PMI", "SLURM_CPU_BIND"),
    *("SLURM_MEM_BIND", "SLURM_SRUN_", "SLURM_MPI_TYPE", "SLURM_DISTRIBUTION"),
)
# The user's own settings, which have the same prefixes.
_USERS_SETTINGS = ("OMPI_MCA_", "OMPI_ALLOW_", "PMIX_MCA_", "PRTE_MCA_", "PRTE_ALLOW_")
_LAUNCHERS_SETTINGS = (
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix", "OMPI_MCA_initial_wdir"),
    *("OMPI_MCA_num_procs", "OMPI_MCA_shmem_RUNTIME", "OMPI_MCA_mpi_oversubscribe"),
)
_SLURM_DEFAULTS = {
    "SLURM_OVERLAP": "1",  # or srun would wait for CPUs that RAIN, or another copy, holds
    "SLURM_KILL_BAD_EXIT": "1",  # or the other ranks would wait for one that has died
}


def _is_launchers(name: str) -> bool:
    is_users = name.startswith(_USERS_SETTINGS) and not name.startswith(_LAUNCHERS_SETTINGS)
    return name.startswith(_OF_A_RANK) and not is_users


def _node_name() -> str:
    with suppress(OSError):
        return Path(NODE_FILE).read_text().strip()
    return ""


def environment_for(told: Mapping[str, str]) -> dict[str, str]:
    """Return all of a program's environment, given the variables that RAIN tells it."""
    inherited = dict(os.environ)
    has_pmix_rank = "PMIX_RANK" in inherited
    if has_pmix_rank or any(
        (rank if is_sure else ranks) in inherited for rank, ranks, is_sure in RANK_VARIABLES
    ):
        inherited = {name: value for name, value in inherited.items() if not _is_launchers(name)}
    stale = ("RAIN_OPTION_", f"{FORWARDED}RAIN_")
    told = {"RAIN_NODE": _node_name(), **told}
    return {
        "GFORTRAN_UNBUFFERED_PRECONNECTED": "y",  # or a crash would lose its last lines
        **(_SLURM_DEFAULTS if "SLURM_JOB_ID" in inherited else {}),
        **{name: value for name, value in inherited.items() if not name.startswith(stale)},
        **told,
        **{FORWARDED + name: value for name, value in told.items()},
    }


def shared_scratch() -> Path | None:
    """Return where every node can see a program's folder, if TMPDIR will not do."""
    if chosen := os.environ.get("RAIN_SCRATCH_DIR"):
        return Path(chosen).expanduser().resolve()
    spans_nodes = os.environ.get("SLURM_JOB_NUM_NODES", "1") != "1" or "PBS_NODEFILE" in os.environ
    return Path.cwd() if spans_nodes else None
