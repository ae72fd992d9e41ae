"""Clear away the processes and scratch folders that RAIN made, even if RAIN itself is killed.

`scratch_root` makes a folder, and runs this file as a script to watch over it. That watchdog waits
until its standard input closes, which happens however RAIN ends. It then ends every process that is
marked with the folder, and deletes the folder.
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

#: The environment variable that marks a process with a folder. Its children inherit the mark.
MARK = "RAIN_WATCHED"
#: The time between SIGTERM and SIGKILL, in which an MPI launcher ends its ranks on other nodes.
SECONDS_TO_TIDY = 5.0
_PAUSE = 0.05  # s between searches, in which a program that was just starting shows its mark
_MOST_KILL_ROUNDS = 100


@cache
def scratch_root(parent: Path | None = None) -> Path:
    """Return this process's private folder, by default in TMPDIR. It is watched from now on."""
    if parent:
        parent.mkdir(parents=True, exist_ok=True)
    root = tempfile.mkdtemp(prefix=".rain-" if parent else "rain-", dir=parent)
    watchdog = subprocess.Popen(
        [sys.executable, "-P", __file__, root],  # -P keeps this folder's modules off sys.path
        env={name: value for name, value in os.environ.items() if name != MARK},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,  # this closes when the watchdog has finished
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
    """Yield this node's processes that are marked with a folder, or with one inside it."""
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if Path(process.environ().get(MARK, "")).is_relative_to(folder):
                yield process


def _signal_marked(folder: Path, signal_number: int) -> bool:
    """Signal the process group of each marked process, and return whether there were any."""
    groups = set()
    for process in marked(folder):
        with suppress(OSError):
            groups.add(os.getpgid(process.pid))
    for group in groups:
        with suppress(OSError):
            os.killpg(group, signal_number)
    return bool(groups)


def end_marked(folder: Path) -> None:
    """Ask the processes that are marked with a folder to end, then kill those that have not."""
    if not _signal_marked(folder, signal.SIGTERM):
        return
    deadline = time.monotonic() + SECONDS_TO_TIDY
    while any(marked(folder)) and time.monotonic() < deadline:
        time.sleep(_PAUSE)
    for _ in range(_MOST_KILL_ROUNDS):
        if not _signal_marked(folder, signal.SIGKILL):
            break
        time.sleep(_PAUSE)


if __name__ == "__main__":
    if os.fork():  # Ray kills a worker's children, so the watchdog must not be one
        os._exit(0)
    sys.stdin.buffer.read()  # returns when RAIN has ended
    watched = Path(sys.argv[1])
    time.sleep(_PAUSE)
    end_marked(watched)
    shutil.rmtree(watched, ignore_errors=True)
