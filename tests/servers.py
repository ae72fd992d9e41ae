"""A real MLflow server and real Ray nodes, on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.helpers import ROOT, wait_for

BIN = Path(sys.executable).parent
# Runs the command after it in a network namespace that has only loopback.
ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]

needs_namespace = pytest.mark.skipif(
    not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"], check=False).returncode != 0,
    reason="needs unshare and ip, and the right to make a network namespace",
)


def call_command(function, *arguments):
    """Return the command that calls one of the tests' functions in a new process."""
    code = f"from {function.__module__} import *; {function.__name__}(*{arguments!r})"
    return ["env", f"PYTHONPATH={ROOT}", sys.executable, "-c", code]


def isolated(function, *arguments, prefix=ISOLATED):
    """Call a function in a new process, which has a network of its own."""
    command = [*prefix, *call_command(function, *arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, check=False)
    assert done.returncode == 0, (done.stdout + done.stderr)[-6000:]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def kill_tree(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        for each in [process, *psutil.Process(process.pid).children(recursive=True)]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(each.pid, signal.SIGKILL)
    process.wait()


@contextlib.contextmanager
def background(arguments, **variables):
    with Path("servers.log").open("a") as log:
        process = subprocess.Popen(arguments, env=os.environ | variables, stdout=log, stderr=log)
    try:
        yield process
    finally:
        kill_tree(process)


@contextlib.contextmanager
def mlflow_server():
    port = free_port()
    options = f"--host 127.0.0.1 --port {port} --workers 1 --backend-store-uri sqlite:///server.db"
    quiet = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with background(
        [sys.executable, "-m", "mlflow", "server", *options.split()], **quiet
    ) as process:
        wait_for(lambda: listening(port), process)
        yield f"http://127.0.0.1:{port}"


def processes_marked(mark, having="RAIN_TEST_MARK"):
    """Return the live processes that inherited RAIN_TEST_MARK=mark, and the variable `having`."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            variables = process.environ()  # once, since the process may end at any moment
            if variables.get("RAIN_TEST_MARK") == mark and having in variables:
                found.append(process)
    return found
