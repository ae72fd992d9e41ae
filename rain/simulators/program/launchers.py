"""Prepare a program's environment and folder for MPI launchers such as mpirun and srun."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

#: For each launcher: the variable that holds a process's rank, the variable that holds the number
#: of ranks, and whether the first alone shows that the launcher is in use. Under Slurm it does
#: not, because a plain batch script has a rank too.
RANK_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", True),
    ("PMI_RANK", "PMI_SIZE", True),
    ("PALS_RANKID", "PALS_LOCAL_SIZE", True),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", False),
)
#: Open MPI passes a variable to other nodes only if its name begins with this.
FORWARDED = "OMPI_"
NODE_FILE = "/proc/sys/kernel/hostname"  # standard Fortran has no other way to read the name

# The variables that a launcher gives to each rank. If RAIN was itself started by a launcher, it
# must not pass these on, or a new MPI program would take itself for RAIN's rank.
_RANK_PREFIXES = (
    "OMPI_",
    "PMIX_",
    "PMI_",
    "PALS_",
    "PRTE_",
    "HYDI_",
    "MPI_LOCAL",
    "SLURM_PROCID",
    "SLURM_LOCALID",
    "SLURM_STEP",
    "SLURM_PMI",
    "SLURM_CPU_BIND",
    "SLURM_MEM_BIND",
    "SLURM_SRUN_",
    "SLURM_MPI_TYPE",
    "SLURM_DISTRIBUTION",
)
# The user's own settings, which have the same prefixes.
_USERS_SETTINGS = ("OMPI_MCA_", "OMPI_ALLOW_", "PMIX_MCA_", "PRTE_MCA_", "PRTE_ALLOW_")
# These look like the user's settings, but the launcher sets them.
_LAUNCHERS_SETTINGS = (
    "OMPI_MCA_ess",
    "OMPI_MCA_orte_",
    "OMPI_MCA_pmix",
    "OMPI_MCA_initial_wdir",
    "OMPI_MCA_num_procs",
    "OMPI_MCA_shmem_RUNTIME",
    "OMPI_MCA_mpi_oversubscribe",
)
_SLURM_DEFAULTS = {
    "SLURM_OVERLAP": "1",  # or srun would wait for CPUs that RAIN, or another copy, holds
    "SLURM_KILL_BAD_EXIT": "1",  # or the other ranks would wait for one that has died
}


def _is_set_by_launcher(name: str) -> bool:
    is_users = name.startswith(_USERS_SETTINGS) and not name.startswith(_LAUNCHERS_SETTINGS)
    return name.startswith(_RANK_PREFIXES) and not is_users


def _node_name() -> str:
    with suppress(OSError):
        return Path(NODE_FILE).read_text().strip()
    return ""


def _is_under_launcher(environment: Mapping[str, str]) -> bool:
    """Whether an environment is that of a rank which a launcher has started."""
    for rank_variable, size_variable, rank_is_enough in RANK_VARIABLES:
        evidence = rank_variable if rank_is_enough else size_variable
        if evidence in environment:
            return True
    return "PMIX_RANK" in environment


def environment_for(rain_variables: Mapping[str, str]) -> dict[str, str]:
    """Return a program's whole environment: RAIN's own, cleaned, with `rain_variables` added."""
    inherited = dict(os.environ)
    if _is_under_launcher(inherited):
        inherited = {
            name: value for name, value in inherited.items() if not _is_set_by_launcher(name)
        }
    stale_prefixes = ("RAIN_OPTION_", f"{FORWARDED}RAIN_")

    environment = {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}  # or a crash would lose its last lines
    if "SLURM_JOB_ID" in inherited:
        environment.update(_SLURM_DEFAULTS)
    for name, value in inherited.items():
        if not name.startswith(stale_prefixes):
            environment[name] = value
    for name, value in {"RAIN_NODE": _node_name(), **rain_variables}.items():
        environment[name] = value
        environment[FORWARDED + name] = value
    return environment


def shared_scratch() -> Path | None:
    """Return a scratch folder that every node can see, or None if TMPDIR will do."""
    chosen = os.environ.get("RAIN_SCRATCH_DIR")
    if chosen:
        return Path(chosen).expanduser().resolve()
    spans_nodes = os.environ.get("SLURM_JOB_NUM_NODES", "1") != "1" or "PBS_NODEFILE" in os.environ
    return Path.cwd() if spans_nodes else None
