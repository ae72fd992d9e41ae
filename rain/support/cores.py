"""Find the cores and memory that a run may use, and share the cores among runs on one machine."""

import logging
import os
import socket
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil
from threadpoolctl import ThreadpoolController

from rain.support.cgroups import cpu_quotas, memory_limits
from rain.support.errors import RainError
from rain.support.files import cache_folder

logger = logging.getLogger(__name__)

_WORTH_TELLING_BYTES = 1e9
NEGLIGIBLE_BYTES = 1e8  # a need below this is not worth reading the system's limits for
_CLOCK_TOLERANCE = 2  # s by which a process's start and a file's time may disagree


def _allowed_cores() -> list[int]:
    """Return the cores that this process may run on, as set by taskset or a scheduler."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def core_count() -> int:
    """Return how many cores this process can keep busy, under any container's or job's quota."""
    limits = [len(_allowed_cores()), *cpu_quotas().values()]
    return max(1, int(min(limits)))


def memory_available() -> float:
    """Return the bytes that this process could hold in all, under a container's or job's limit."""
    process = psutil.Process()
    held_here = process.memory_info().rss
    available = psutil.virtual_memory().available + held_here
    if hasattr(process, "rlimit"):  # as `ulimit -v` sets it
        addresses, _ = process.rlimit(psutil.RLIMIT_AS)
        if addresses != psutil.RLIM_INFINITY:
            available = min(available, addresses - process.memory_info().vms + held_here)
    for limit, held_by_group in memory_limits():
        held_by_others = max(0, held_by_group - held_here)
        available = min(available, max(0, limit - held_by_others))
    return available


def require_memory(
    more: float, what: str = "This run", remedy: str = "Use fewer seeds or points"
) -> None:
    """Raise if some memory is not free. If it is much, say so.

    Args:
        more: The bytes that will be added to what this process holds now.
        what: What needs them, in the singular.
        remedy: How the user could make it need less.
    """
    needed = psutil.Process().memory_info().rss + more
    message = f"{what} needs about {needed / 1e9:,.2f} GB of memory"
    if more > NEGLIGIBLE_BYTES and needed > (available := memory_available()):
        raise RainError(f"{message}, and {available / 1e9:.2f} GB is free. {remedy}.")
    logger.log(logging.INFO if more > _WORTH_TELLING_BYTES else logging.DEBUG, "%s.", message)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context in which NumPy's matrix routines use one thread.

    On small arrays, more threads only compete for the cores.
    """
    return _thread_pools().limit(limits=1)


class _Claim(NamedTuple):
    """What a running run draws on."""

    cores: set[int]
    groups: list[str]  # the control groups whose CPU quotas it counts against


class CoreShare:
    """A run's claim on the machine's cores, so that runs together never ask for more than exist.

    The claim is a file in the cache, which other runs count. It is named after the run's process
    id, and lists the control groups whose CPU quotas the run draws on.
    """

    def __init__(self) -> None:
        self._cores = _allowed_cores()
        self._quotas = cpu_quotas()
        folder = cache_folder(f"running/{socket.gethostname()}")
        self._claim = folder / str(os.getpid())
        self._claim.write_text("\n".join(self._quotas))

    def threads(self) -> int:
        """Return this run's fair share now: the least of its shares of the cores and each quota."""
        found = [self._read_claim(file) for file in self._claim.parent.iterdir()]
        claims = [claim for claim in found if claim is not None]  # this run's own is among them
        runs_on_these_cores = sum(not claim.cores.isdisjoint(self._cores) for claim in claims)
        shares = [len(self._cores) // max(runs_on_these_cores, 1)]
        for group, quota in self._quotas.items():
            runs_in_group = sum(group in claim.groups for claim in claims)
            shares.append(int(quota / max(runs_in_group, 1)))
        users_limit = os.environ.get("OMP_NUM_THREADS", "")
        if users_limit.isdecimal():
            shares.append(int(users_limit))
        return max(1, min(shares))

    def _read_claim(self, file: Path) -> _Claim | None:
        """Return the claim in a file. If its run has ended, delete the file and return None."""
        try:
            process = psutil.Process(int(file.name))
            # A run that was killed leaves its file, and a later process may have been given its id.
            is_alive = process.status() != psutil.STATUS_ZOMBIE
            if is_alive and process.create_time() <= file.stat().st_mtime + _CLOCK_TOLERANCE:
                cores = process.cpu_affinity() if hasattr(process, "cpu_affinity") else self._cores
                return _Claim(set(cores), file.read_text().splitlines())
        except (psutil.Error, OSError, ValueError):
            pass
        file.unlink(missing_ok=True)
        return None

    def release(self) -> None:
        """Give the cores back."""
        self._claim.unlink(missing_ok=True)
