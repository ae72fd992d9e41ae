"""Share a machine's cores among the runs on it, so that together they never oversubscribe."""

import os
import socket
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

from rain.support.files import cache_folder


def usable_cores() -> list[int]:
    """Return the cores that this process may run on, as set by taskset or a scheduler."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def memory_available() -> float:
    """Return the bytes that this process could take, under any container limit."""
    available = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(available, int(text)) if text.isdecimal() else available


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep NumPy's matrix routines serial: on small arrays, their threads only fight for cores."""
    return _thread_pools().limit(limits=1)


class CoreShare:
    """A run's claim on cores: an empty file, named after its process, that other runs count."""

    def __init__(self) -> None:
        self._cores = usable_cores()
        folder = cache_folder(f"running/{socket.gethostname()}")
        self._claim = folder / str(os.getpid())
        self._claim.touch()

    def threads(self) -> int:
        """Return this run's fair share now."""
        rivals = sum(map(self._competes, self._claim.parent.iterdir()))
        share = len(self._cores) // max(rivals, 1)
        limit = os.environ.get("OMP_NUM_THREADS", "")
        return max(1, min(share, int(limit)) if limit.isdecimal() else share)

    def _competes(self, claim: Path) -> bool:
        try:
            process = psutil.Process(int(claim.name))
            # A run that was killed leaves its claim, and its number may have been reused.
            alive = process.status() != psutil.STATUS_ZOMBIE
            if alive and process.create_time() <= claim.stat().st_mtime + 2:
                cores = process.cpu_affinity() if hasattr(process, "cpu_affinity") else self._cores
                return not set(cores).isdisjoint(self._cores)
        except (psutil.Error, OSError, ValueError):
            pass
        claim.unlink(missing_ok=True)
        return False

    def release(self) -> None:
        """Give the cores back."""
        self._claim.unlink(missing_ok=True)
