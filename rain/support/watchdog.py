"""Ends the programs and workers that RAIN started, and removes their folders, however it ends.

This file runs as a script, in a session of its own, until its standard input closes.
"""

import atexit
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

MARK = "RAIN_WATCHED"  # a folder, in a process's environment and so in its children's
_PAUSE = 0.05  # s between looks: a program that was just starting shows its mark only then
#: Between SIGTERM and SIGKILL. In that time a launcher ends its ranks on other nodes.
SECONDS_TO_TIDY = 5.0


@cache
def scratch_root(parent: Path | None = None) -> Path:
    """Return this process's private folder, by default in TMPDIR. It is watched from now on."""
    if parent:
        parent.mkdir(parents=True, exist_ok=True)
    root = tempfile.mkdtemp(prefix=".rain-" if parent else "rain-", dir=parent)
    watchdog = subprocess.Popen(
        [sys.executable, "-P", __file__, root],
        env={name: value for name, value in os.environ.items() if name != MARK},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,  # its end shows that the work is done
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    atexit.register(watchdog.communicate)

    def disown() -> None:  # a forked child must not keep the watchdog waiting
        atexit.unregister(watchdog.communicate)
        scratch_root.cache_clear()
        if watchdog.stdin:
            watchdog.stdin.close()

    os.register_at_fork(after_in_child=disown)
    return Path(root)


def marked(folder: Path) -> Iterator[psutil.Process]:
    """Yield this node's processes that were started in a folder, or below it."""
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if Path(process.environ().get(MARK, "")).is_relative_to(folder):
                yield process


def _signal_marked(folder: Path, number: int) -> bool:
    """Signal the groups of the processes that are `marked`, and say if there were any."""
    groups = set()
    for process in marked(folder):
        with suppress(OSError):
            groups.add(os.getpgid(process.pid))
    for group in groups:
        with suppress(OSError):
            os.killpg(group, number)
    return bool(groups)


def end_marked(folder: Path) -> None:
    """Ask the processes that are `marked` to end, and then kill those that have not."""
    if not _signal_marked(folder, signal.SIGTERM):
        return
    deadline = time.monotonic() + SECONDS_TO_TIDY
    while any(marked(folder)) and time.monotonic() < deadline:
        time.sleep(_PAUSE)
    for _ in range(100):
        if not _signal_marked(folder, signal.SIGKILL):
            break
        time.sleep(_PAUSE)


if __name__ == "__main__":
    if os.fork():  # Ray kills a worker's children, so the watchdog must not be one
        os._exit(0)
    sys.stdin.buffer.read()
    watched = Path(sys.argv[1])
    time.sleep(_PAUSE)
    end_marked(watched)
    shutil.rmtree(watched, ignore_errors=True)
