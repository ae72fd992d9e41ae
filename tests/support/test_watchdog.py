"""What RAIN started is cleared away, even by a scheduler that kills all of its children."""

import sys
import time
from pathlib import Path
from subprocess import PIPE, Popen

import psutil

from tests.servers import kill_tree

OWNER = """
import os, subprocess, sys
from rain.support.watchdog import MARK, scratch_root
root = scratch_root()
os.wait()  # for the watchdog to start
script = "sleep 600 > /dev/null & echo $!"  # leaves a process that is nobody's child
marked = {"env": os.environ | {MARK: str(root)}, "start_new_session": True}
print(int(subprocess.check_output(["sh", "-c", script], **marked)), root, flush=True)
sys.stdin.read()
"""


def test_the_watchdog_outlives_the_killing_of_the_whole_tree():
    with Popen([sys.executable, "-c", OWNER], stdin=PIPE, stdout=PIPE, text=True) as owner:
        pid, folder = owner.stdout.readline().split(maxsplit=1)
        stray = psutil.Process(int(pid))
        root = Path(folder.strip())
        assert root.is_dir()
        kill_tree(owner)
    stray.wait(30)
    deadline = time.monotonic() + 30
    while root.exists():
        assert time.monotonic() < deadline
        time.sleep(0.02)
