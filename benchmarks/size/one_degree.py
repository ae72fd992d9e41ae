"""Measure each command's peak memory on a large model, beside its own estimate.

    python benchmarks/size/one_degree.py FOLDER [--rows 57] [--only fit evaluate]

180 rows are one degree, or 64,800 points, and 57 rows are a tenth of that. Each command has ten
daily years. The peak is that of the command with any workers.
"""

import argparse
import contextlib
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import psutil

ENV = ["--env", f"{Path(__file__).resolve().with_name('model.py')}:problem"]
TRAINING = [*ENV, "--steps", "10 years", "--eval_episodes", "1", "--episode_budget", "10"]
COMMANDS = {
    "check": ["check", *ENV, "--out", "check"],
    "calibrate": ["calibrate", *ENV, "--episode_budget", "10", "--out", "constants"],
    "fit": ["fit", *TRAINING, "--out", "run"],
    "evaluate": ["evaluate", "run", "--length", "10 years"],
    "verify": ["verify", "run"],
    "report": ["report", "run", "--out", "report"],
    "distil": ["distil", "run"],
    "tmac": ["fit", *TRAINING, "--algorithm", "tmac", "--out", "tmac"],
}
# The commands give their estimate only if it is large, unless their log is set to say more.
VERBOSE = (
    "import logging, rain.__main__; logging.getLogger('rain.support.cores').setLevel('DEBUG'); "
    "rain.__main__.run()"
)


def peak_of(process: subprocess.Popen) -> float:
    """Wait for a process, and return the most GB that it held with its children."""
    peak = 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        with contextlib.suppress(psutil.Error):
            own = psutil.Process(process.pid)
            peak = max(peak, sum(each.memory_info().rss for each in [own, *own.children(True)]))
        time.sleep(0.5)
    process.returncode = os.waitstatus_to_exitcode(ended[1])
    return max(peak, 1024 * ended[2].ru_maxrss) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", default="180")
    parser.add_argument("--only", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    variables = os.environ | {"ROWS": options.rows}
    print("| Command | Estimate, GB | Peak, GB | Seconds | Exit code |")
    for name in options.only:
        log = options.folder / f"{name}.log"
        command = [sys.executable, "-c", VERBOSE, *COMMANDS[name]]
        began = time.perf_counter()
        with log.open("w") as file:
            process = subprocess.Popen(
                command, cwd=options.folder, env=variables, stdout=file, stderr=file
            )
            peak = peak_of(process)
        estimate = max(
            re.findall(r"needs about ([\d.]+) GB", log.read_text()), default="", key=float
        )
        seconds = time.perf_counter() - began
        print(
            f"| {name} | {estimate} | {peak:.2f} | {seconds:.0f} | {process.returncode} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
