"""Steady-state training, as ratios from alternating rounds. Needs Linux and two idle cores.

--release takes a checkout of an earlier RAIN, and --rejax a Python with rejax and gymnax.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parent / "examples"
CORES = sorted(os.sched_getaffinity(0))[:2]
LAST = CORES[-1:]
ROUNDS = 7
TEN = {"seeds": "1-10"}


def side(
    request: dict[str, Any], cores: Any = LAST, python: str = sys.executable, **env: str
) -> Any:
    """Start a stepper, and wait for its first round, which may compile."""
    pinned = ["taskset", "-c", ",".join(map(str, cores))]
    process = subprocess.Popen(
        [*pinned, python, HERE / "stepper.py", json.dumps(request)],
        env=os.environ | env,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    timed(process)
    return process


def timed(*processes: Any) -> tuple[float, Any]:
    """Return the seconds of a round that they all start at once, and a sum of the weights."""
    for process in processes:
        print(file=process.stdin, flush=True)
    return max(json.loads(process.stdout.readline()) for process in processes)


def compare(title: str, steps: int, slow: Any, *fast: Any) -> None:
    """Print a row: ms a step on each side, their ratio and difference, and if they agree."""
    rounds = [(timed(slow), timed(*fast)) for _ in range(ROUNDS)]
    for process in (slow, *fast):
        process.communicate()
    ms = [[1e3 * each[0] / steps for each in pair] for pair in rounds]
    cells = [f"{statistics.median(each):.3g}" for each in zip(*ms, strict=True)]
    for values in ([a / b for a, b in ms], [a - b for a, b in ms]):
        cells.append(f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})")
    same = "yes" if all(first[1] == second[1] for first, second in rounds) else "no"
    print(f"| {title} | {' | '.join(cells)} | {same} |", flush=True)


def cores() -> None:
    """Ten seeds on one core, then on two."""
    works = {
        "ppo_rce": {"config": "ppo_rce", "steps": 500},
        "tqc_rce": {"config": "tqc_rce", "steps": 250},
        "A climlab model": {
            "config": str(EXAMPLES / "my_model.yaml"),
            "steps": 120,
            "preserve_response": False,
        },
    }
    if Path(os.environ.get("PLASIM_WORK", EXAMPLES / "plasim/work"), "run").exists():
        plasim = {"config": str(EXAMPLES / "plasim/sac.yaml"), "algorithm.learning_starts": 1}
        works["PlaSim"] = plasim | {"steps": 32}
    for title, work in works.items():
        compare(title, work["steps"], side(work | TEN), side(work | TEN, CORES))
    work = works["ppo_rce"]
    halves = side(work | {"seeds": "1-5"}, CORES[:1]), side(work | {"seeds": "6-10"})
    compare("ppo_rce, as two separate runs", work["steps"], side(work | TEN), *halves)


def coupler() -> None:
    """SCBC in Fortran, then built in."""
    subprocess.run([sys.executable, "-m", "rain.export", "--format", "coupler"], check=True)
    sources = ["rain_coupler.f90", EXAMPLES / "fortran/scbc.f90"]
    subprocess.run(["gfortran", "-O2", *sources, "-o", "scbc"], check=True)
    Path("scbc.py").write_text((EXAMPLES / "fortran/scbc.py").read_text())
    work = {"config": "tqc_scbc", "steps": 1000}
    compare("SCBC in Fortran", 1000, side(work | {"env": "scbc.py:problem"}), side(work))


def release(checkout: str) -> None:
    """An earlier release, then this one."""
    work = {"config": "sac_ebm", "steps": 100} | TEN
    for given in (LAST, CORES):
        sides = side(work, given, PYTHONPATH=checkout), side(work, given)
        compare(f"Ten seeds of sac_ebm, {len(given)} core(s)", 100, *sides)


def rejax(python: str) -> None:
    """rejax, then RAIN."""
    for seeds, steps in ((1, 2000), (10, 400)):
        ours = {"config": {"env": "Pendulum-v1", "algorithm": "sac"}, "seeds": f"1-{seeds}"}
        theirs = side({"steps": steps, "seeds": seeds}, python=python)
        compare(f"SAC, {seeds} seed(s)", steps, theirs, side(ours | {"steps": steps}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", action="store_true")
    parser.add_argument("--coupler", action="store_true")
    parser.add_argument("--release", type=os.path.abspath)
    parser.add_argument("--rejax", type=os.path.abspath)
    chosen = {name: value for name, value in vars(parser.parse_args()).items() if value}
    print("| Work | First, ms | Second, ms | Ratio | Difference, ms | Same weights |")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, value in chosen.items():
            globals()[name](*[value] * (value is not True))
