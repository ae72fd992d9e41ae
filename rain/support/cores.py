"""Share a machine's cores among the runs on it, so that together they never oversubscribe."""

import os
import socket
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

from rain.support.cgroups import cpu_quotas, memory_limits
from rain.support.errors import RainError
from rain.support.files import cache_folder


def _allowed_cores() -> list[int]:
    """Return the cores that this process may run on, as set by taskset or a scheduler."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def core_count() -> int:
    """Return how many cores this process can keep busy, under any container's or job's quota."""
    return max(1, int(min([len(_allowed_cores()), *cpu_quotas().values()])))


def memory_available() -> float:
    """Return the bytes that this process could take, under any container's or job's limit."""
    own = psutil.Process().memory_info().rss
    left = (max(0, limit - max(0, held - own)) for limit, held in memory_limits())
    return min([psutil.virtual_memory().available + own, *left])


def require_memory(needed: float, what: str) -> None:
    """Raise if something, which is named in the plural, would take more bytes than are free."""
    if needed > 1e8 and needed > (available := memory_available()):
        raise RainError(
            f"{what} need about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB is "
            "free. Shorten the episodes or the record, or use fewer points."
        )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep NumPy's matrix routines serial: on small arrays, their threads only fight for cores."""
    return _thread_pools().limit(limits=1)


class CoreShare:
    """A run's claim on cores: a file that other runs count.

    It is named after the run's process, and lists the CPU quotas that the run draws on.
    """

    def __init__(self) -> None:
        self._cores, self._quotas = _allowed_cores(), cpu_quotas()
        folder = cache_folder(f"running/{socket.gethostname()}")
        self._claim = folder / str(os.getpid())
        self._claim.write_text("\n".join(self._quotas))

    def threads(self) -> int:
        """Return this run's fair share now: the least of its shares of the cores and each quota."""
        runs = [run for run in map(self._claimed, self._claim.parent.iterdir()) if run]
        rivals = sum(not cores.isdisjoint(self._cores) for cores, _ in runs)
        shares = [len(self._cores) // max(rivals, 1)]
        for group, quota in self._quotas.items():
            shares.append(int(quota / max(sum(group in groups for _, groups in runs), 1)))
        if (limit := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
            shares.append(int(limit))
        return max(1, min(shares))

    def _claimed(self, claim: Path) -> tuple[set[int], list[str]] | None:
        """Return the cores and the quotas that a run draws on, or None if it has ended."""
        try:
            process = psutil.Process(int(claim.name))
            # A run that was killed leaves its claim, and its number may have been reused.
            alive = process.status() != psutil.STATUS_ZOMBIE
            if alive and process.create_time() <= claim.stat().st_mtime + 2:
                cores = process.cpu_affinity() if hasattr(process, "cpu_affinity") else self._cores
                return set(cores), claim.read_text().splitlines()
        except (psutil.Error, OSError, ValueError):
            pass
        claim.unlink(missing_ok=True)
        return None

    def release(self) -> None:
        """Give the cores back."""
        self._claim.unlink(missing_ok=True)
