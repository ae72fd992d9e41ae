"""RAIN beside Stable-Baselines3 and SBX, in turn on pinned cores. Prints Markdown tables.

Needs Linux, an idle machine, and `pip install -e ".[benchmark]"`.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import psutil

HERE = Path(__file__).resolve().parent
CORES = sorted(os.sched_getaffinity(0))[:2]


def start(*arguments: str, cores: int = 1, **variables: str) -> subprocess.Popen:
    """Start Python on the first `cores` cores."""
    return subprocess.Popen(
        ["taskset", "-c", ",".join(map(str, CORES[:cores])), sys.executable, *arguments],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process: subprocess.Popen) -> str:
    """Wait for a process, and return what it printed."""
    output, errors = process.communicate()
    if process.returncode:
        sys.exit(f"{process.args} failed:\n{errors}")
    return output


def launch(
    library: str, algorithm: str, steps: int, cores: int = 1, variables: Any = (), **options: Any
) -> subprocess.Popen:
    """Start one measurement."""
    request = json.dumps({"library": library, "algorithm": algorithm, "steps": steps, **options})
    return start(str(HERE / "timing.py"), request, cores=cores, **dict(variables))


def result(process: subprocess.Popen) -> dict[str, float]:
    """Return a measurement's figures."""
    return json.loads(finish(process).splitlines()[-1])


@cache
def measure(*arguments: Any, **options: Any) -> dict[str, float]:
    """Make one measurement. On a virtual machine, repeat it once if the host took the cores."""
    for _ in range(2):
        stolen, began = psutil.cpu_times().steal, time.perf_counter()
        found = result(launch(*arguments, **options))
        if psutil.cpu_times().steal - stolen < 0.05 * (time.perf_counter() - began):
            break
    else:
        print(f"(The host disturbed {arguments}.)", file=sys.stderr)
    return found


def row(work: str, ours: dict[str, float], *peers: dict[str, float] | None) -> None:
    """Print RAIN's time a step beside its peers'."""
    cells = [f"{p['ms']:.2f} ({p['ms'] / ours['ms']:.1f}x)" if p else "" for p in peers]
    print(f"| {work} | {ours['ms']:.3f} | {' | '.join(cells)} |", flush=True)


def off_policy() -> None:
    """Milliseconds for one seed's whole environment step."""
    print("| Work | RAIN, ms | Stable-Baselines3 | SBX |\n|---|---|---|---|")
    no_compiler = (("CXX", "absent"), ("RAIN_CACHE_DIR", tempfile.mkdtemp(dir=".")))
    for name in ("ddpg", "td3", "sac"):
        peers = measure("sb3", name, 600), measure("sbx", name, 2000)
        row(f"{name.upper()}, one seed", measure("rain", name, 30_000), *peers)
        row(f"{name.upper()}, ten seeds", measure("rain", name, 6000, seeds=10), *peers)
        traced = measure("rain", name, 2500, seeds=10, variables=no_compiler)
        row(f"{name.upper()}, ten seeds, no compiler", traced, *peers)


def tqc() -> None:
    """The same, for TQC with critics x quantiles."""
    print("| Work | RAIN, ms | Stable-Baselines3 | SBX |\n|---|---|---|---|")
    for critics, quantiles, ours, theirs in (
        (2, 25, 20_000, 300),
        (5, 25, 9000, 150),
        (45, 15, 1800, 3),
    ):
        size = {"n_critics": critics, "n_quantiles": quantiles}
        sbx = measure("sbx", "tqc", 2000, n_quantiles=quantiles) if critics == 2 else None
        peers = measure("sb3", "tqc", theirs, **size), sbx
        row(f"TQC {critics} x {quantiles}, one seed", measure("rain", "tqc", ours, **size), *peers)


def on_policy() -> None:
    """The same, for the algorithms without replay."""
    print("| Work | RAIN, ms | Stable-Baselines3 | SBX |\n|---|---|---|---|")
    for name in ("ppo", "trpo"):
        row(
            f"{name.upper()}, ten seeds",
            measure("rain", name, 40_000, seeds=10),
            measure("sb3", name, 6400),
            None,
        )
    for name in ("dpg", "reinforce"):
        one, ten = (measure("rain", name, 100_000, seeds=n)["ms"] * n for n in (1, 10))
        print(
            f"{name.upper()}: one seed {one:.4f} ms, ten seeds {ten:.4f} ms, ratio {ten / one:.2f}"
        )


def scaling() -> None:
    """Cores, steps and seeds, for TQC as tqc_scbc sets it."""
    job = {"policy_frequency": 2}
    print("| TQC | Time after imports, s | ms a seed and step | Peak GB |\n|---|---|---|---|")
    measure("rain", "tqc", 1200, **job)  # warms the cache
    for seeds, count, cores in ((1, 10_000, 1), (1, 100_000, 1), (10, 10_000, 1), (10, 10_000, 2)):
        found = measure("rain", "tqc", count, cores, seeds=seeds, **job)
        label = f"{seeds} seed(s), {count:,} steps, {cores} core(s)"
        print(f"| {label} | {found['total_s']:.1f} | {found['ms']:.3f} | {found['peak_gb']:.2f} |")
    pair = [result(p) for p in [launch("rain", "tqc", 10_000, 2, seeds=5, **job) for _ in range(2)]]
    total, ms, peak = (max(each[key] for each in pair) for key in ("total_s", "ms", "peak_gb"))
    print(f"| Two runs of 5 seeds at once, 2 cores | {total:.1f} | {ms:.3f} | {peak:.2f} |")


def startup() -> None:
    """Seconds before the first update, and for a short run."""
    print(
        "| TQC, 1,200 steps | Imports, s | To first update, s | To the end, s |\n|---|---|---|---|"
    )
    kernels = Path(tempfile.mkdtemp(dir=".")).resolve()
    own_cache = (("RAIN_CACHE_DIR", str(kernels)),)
    result(launch("rain", "tqc", 1200, variables=own_cache, engine="traced"))  # makes the baselines
    for label, engine in (
        ("Cold cache", "compiled"),
        ("Warm cache", "compiled"),
        ("Traced", "traced"),
        ("Eager", "eager"),
    ):
        found = result(launch("rain", "tqc", 1200, variables=own_cache, engine=engine))
        times = " | ".join(f"{found[key]:.1f}" for key in ("import_s", "first_update_s", "total_s"))
        print(f"| {label} | {times} |", flush=True)


def parts() -> None:
    """An update beside its matrix products, and an RCE step beside RRTMG."""
    print(finish(start(str(HERE / "parts.py"))))


def sweep() -> None:
    """100 TD3 trials of 2,000 steps, none pruned, beside Stable-Baselines3 on every tenth."""
    own_cache = str(Path(tempfile.mkdtemp(dir=".")).resolve())
    for label in ("cold", "warm"):
        command = (
            f"-m rain.tune --algorithm td3 --steps 2000 --trials 100 --prune false --out {label}"
        )
        began = time.perf_counter()
        finish(start(*command.split(), cores=2, RAIN_CACHE_DIR=own_cache))
        ours = time.perf_counter() - began
        with Path(label, "trials.csv").open() as file:
            sample = list(csv.DictReader(file))[4::10]
        halves = [
            start(str(HERE / "sweep_peer.py"), json.dumps(sample[i::2]), cores=2) for i in (0, 1)
        ]
        seconds = [each for half in halves for each in json.loads(finish(half).splitlines()[-1])]
        theirs = 100 * sum(seconds) / len(seconds) / 2
        print(
            f"{label} cache: {ours:.0f} s; the peer {theirs:.0f} s; ratio {ours / theirs:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    sections = {
        each.__name__: each for each in (off_policy, tqc, on_policy, scaling, startup, parts, sweep)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    chosen = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ.pop("MLFLOW_TRACKING_URI", None)
        for name in chosen:
            print(f"\n## {sections[name].__doc__}\n", flush=True)
            sections[name]()
