"""What RAIN started is cleared away, even by a scheduler that kills all of its children."""

import subprocess
import sys
import time
from pathlib import Path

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


def test_it_outlives_the_killing_of_the_whole_tree():
    with subprocess.Popen([sys.executable, "-c", OWNER], stdin=-1, stdout=-1, text=True) as owner:
        pid, root = owner.stdout.readline().split(maxsplit=1)
        stray, root = psutil.Process(int(pid)), Path(root.strip())
        assert root.is_dir()
        kill_tree(owner)
    stray.wait(30)
    deadline = time.monotonic() + 30
    while root.exists():
        assert time.monotonic() < deadline
        time.sleep(0.02)
