"""How a program's step and memory grow with its columns, on one MPI rank and on two.

It needs mpif90 and mpirun. MPI opens ports, so give it a network of its own:

    unshare -rn sh -c 'ip link set lo up && python benchmarks/columns.py'
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import rain
from rain import export

COLUMNS = (2048, 50_000, 500_000)
MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n"]
EPISODE_STEPS = 20
WARM_UP = 5  # steps, after which every step learns
TIMED_STEPS = 12


def measure(columns: int, ranks: int) -> tuple[float, float]:
    """Return the median ms of a step of SAC, and the peak GB of RAIN's process."""
    problem = rain.Program(
        [*MPIRUN, str(ranks), Path("model").resolve()],
        [rain.Parameter("forcing", -1, 1, 0)],
        target=0.5,
        episode_steps=EPISODE_STEPS,
        score=0,
        options={"columns": columns},
    )
    module = rain.build(env=problem, algorithm={"name": "sac", "learning_starts": 2}, device="cpu")
    module.take_steps(WARM_UP)
    seconds = []
    for _ in range(TIMED_STEPS):
        began = time.perf_counter()
        module.take_steps(1)
        seconds.append(time.perf_counter() - began)
    assert module.state.read("critic_updates").min() >= TIMED_STEPS
    module.close()
    return 1e3 * float(np.median(seconds)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    """Print a table. Each figure has its own process."""
    script = Path(__file__).resolve()
    export.main(["--format", "coupler", "--mpi", "--out", "rain_coupler.f90"])
    sources = "rain_coupler.f90", script.with_suffix(".f90")
    subprocess.run(["mpif90", "-O2", *sources, "-o", "model"], check=True)
    print(f"| Columns | {' | '.join(f'{count:,}' for count in COLUMNS)} |")
    print("|---" * (len(COLUMNS) + 1) + "|")
    for ranks in (1, 2):
        cells = []
        for count in COLUMNS:
            command = [sys.executable, script, str(count), str(ranks)]
            ms, gb = json.loads(subprocess.check_output(command))
            cells.append(f"{ms:.1f} ms, {gb:.2f} GB")
        print(f"| {ranks} rank(s) | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(int(sys.argv[1]), int(sys.argv[2]))))
    else:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["RAIN_CACHE_DIR"] = folder  # its recordings take gigabytes
            os.chdir(folder)
            main()
