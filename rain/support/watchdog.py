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
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

MARK = "RAIN_WATCHED"  # a folder, in a process's environment and so in its children's
_PAUSE = 0.05  # s between looks: a program that was just starting shows its mark only then


@cache
def scratch_root() -> Path:
    """Return this process's private folder, which is watched from now on."""
    root = tempfile.mkdtemp(prefix="rain-")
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


def kill_marked(folder: Path) -> bool:
    """Kill the processes started in a folder or below it, and their groups. Say if any were."""
    found = False
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if Path(process.environ().get(MARK, "")).is_relative_to(folder):
                found = True
                os.killpg(os.getpgid(process.pid), signal.SIGKILL)
    return found


if __name__ == "__main__":
    if os.fork():  # Ray kills a worker's children, so the watchdog must not be one
        os._exit(0)
    sys.stdin.buffer.read()
    watched = Path(sys.argv[1])
    time.sleep(_PAUSE)
    for _ in range(100):
        if not kill_marked(watched):
            break
        time.sleep(_PAUSE)
    shutil.rmtree(watched, ignore_errors=True)
