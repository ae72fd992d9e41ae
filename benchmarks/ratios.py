"""Compare the speed of two ways of training, in steady state. Needs Linux and two idle cores.

Each side of a comparison is a process that runs stepper.py. The sides take turns, so that a drift
in the machine's speed touches both alike.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parent / "examples"
CORES = sorted(os.sched_getaffinity(0))[:2]
ONE_CORE = CORES[-1:]
ROUNDS = 7
TEN_SEEDS = {"seeds": "1-10"}


class Round(NamedTuple):
    """What a stepper reports after one round."""

    seconds: float
    checksum: Any  # of the actor's weights


def start_side(
    request: dict[str, Any], cores: list[int] = ONE_CORE, python: str = sys.executable, **env: str
) -> subprocess.Popen:
    """Start a stepper, and wait for its first round, which may compile."""
    pinned = ["taskset", "-c", ",".join(map(str, cores))]
    process = subprocess.Popen(
        [*pinned, python, HERE / "stepper.py", json.dumps(request)],
        env=os.environ | env,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    run_round(process)
    return process


def run_round(*processes: subprocess.Popen) -> Round:
    """Have some steppers start a round at once, and return the slowest one's report."""
    for process in processes:
        print(file=process.stdin, flush=True)
    return max(Round(*json.loads(process.stdout.readline())) for process in processes)


def median_and_range(values: list[float]) -> str:
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def compare(title: str, steps: int, first: subprocess.Popen, *second: subprocess.Popen) -> None:
    """Time two sides, and print a row of the table. The second may be several processes at once."""
    first_ms, second_ms = [], []
    same_weights = "yes"
    for _ in range(ROUNDS):
        first_round = run_round(first)
        second_round = run_round(*second)
        first_ms.append(1e3 * first_round.seconds / steps)
        second_ms.append(1e3 * second_round.seconds / steps)
        if first_round.checksum != second_round.checksum:
            same_weights = "no"
    for process in (first, *second):
        process.communicate()
    pairs = list(zip(first_ms, second_ms, strict=True))
    cells = [
        title,
        f"{statistics.median(first_ms):.3g}",
        f"{statistics.median(second_ms):.3g}",
        median_and_range([a / b for a, b in pairs]),
        median_and_range([a - b for a, b in pairs]),
        same_weights,
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def compare_cores() -> None:
    """Compare ten seeds on one core with the same on two."""
    workloads = {
        "ppo_rce": {"config": "ppo_rce", "steps": 500},
        "tqc_rce": {"config": "tqc_rce", "steps": 250},
        "A climlab model": {
            "config": str(EXAMPLES / "my_model.yaml"),
            "steps": 120,
            "preserve_response": False,
        },
    }
    is_plasim_built = Path(os.environ.get("PLASIM_WORK", EXAMPLES / "plasim/work"), "run").exists()
    if is_plasim_built:
        workloads["PlaSim"] = {
            "config": str(EXAMPLES / "plasim/sac.yaml"),
            "algorithm.learning_starts": 1,
            "steps": 32,
        }
    for title, work in workloads.items():
        on_one_core = start_side(work | TEN_SEEDS)
        on_two_cores = start_side(work | TEN_SEEDS, CORES)
        compare(title, work["steps"], on_one_core, on_two_cores)

    work = workloads["ppo_rce"]
    first_half = start_side(work | {"seeds": "1-5"}, CORES[:1])
    second_half = start_side(work | {"seeds": "6-10"})
    whole = start_side(work | TEN_SEEDS)
    compare("ppo_rce, as two separate runs", work["steps"], whole, first_half, second_half)


def compare_coupler() -> None:
    """Compare SCBC as a coupled Fortran program with the built-in one."""
    subprocess.run([sys.executable, "-m", "rain.export", "--format", "coupler"], check=True)
    sources = ["rain_coupler.f90", EXAMPLES / "fortran/scbc.f90"]
    subprocess.run(["gfortran", "-O2", *sources, "-o", "scbc"], check=True)
    Path("scbc.py").write_text((EXAMPLES / "fortran/scbc.py").read_text())
    work = {"config": "tqc_scbc", "steps": 1000}
    coupled = start_side(work | {"env": "scbc.py:problem"})
    compare("SCBC in Fortran", work["steps"], coupled, start_side(work))


def compare_release(checkout: str) -> None:
    """Compare an earlier release with this one."""
    work = {"config": "sac_ebm", "steps": 100} | TEN_SEEDS
    for cores in (ONE_CORE, CORES):
        earlier = start_side(work, cores, PYTHONPATH=checkout)
        current = start_side(work, cores)
        compare(f"Ten seeds of sac_ebm, {len(cores)} core(s)", work["steps"], earlier, current)


def compare_rejax(python: str) -> None:
    """Compare rejax's SAC with RAIN's."""
    config = {"env": "Pendulum-v1", "algorithm": "sac"}
    for seeds, steps in ((1, 2000), (10, 400)):
        theirs = start_side({"steps": steps, "seeds": seeds}, python=python)
        ours = start_side({"config": config, "seeds": f"1-{seeds}", "steps": steps})
        compare(f"SAC, {seeds} seed(s)", steps, theirs, ours)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", action="store_true", help="one core against two")
    parser.add_argument("--coupler", action="store_true", help="a Fortran model against a built-in")
    parser.add_argument("--release", type=os.path.abspath, help="a checkout of an earlier RAIN")
    parser.add_argument("--rejax", type=os.path.abspath, help="a Python with rejax and gymnax")
    options = parser.parse_args()
    print("| Work | First, ms | Second, ms | Ratio | Difference, ms | Same weights |")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        if options.cores:
            compare_cores()
        if options.coupler:
            compare_coupler()
        if options.release:
            compare_release(options.release)
        if options.rejax:
            compare_rejax(options.rejax)


if __name__ == "__main__":
    main()
