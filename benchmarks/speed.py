"""Time RAIN, Stable-Baselines3 and SBX in turn on pinned cores, and print Markdown tables.

It needs Linux, an idle machine, and `pip install -e ".[benchmark]"`. `--only headline` measures
just the README's ratio, and needs no library but Stable-Baselines3.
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
MOST_STOLEN_SHARE = 0.05  # of a measurement's time, which a virtual machine's host may take
PEERS_HEADING = "| Work | RAIN, ms | Stable-Baselines3 | SBX |\n|---|---|---|---|"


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
    """Start one measurement. `variables` holds (name, value) pairs for its environment."""
    request = json.dumps({"library": library, "algorithm": algorithm, "steps": steps, **options})
    return start(str(HERE / "timing.py"), request, cores=cores, **dict(variables))


def result(process: subprocess.Popen) -> dict[str, float]:
    """Wait for a measurement, and return its figures."""
    return json.loads(finish(process).splitlines()[-1])


@cache
def measure(*arguments: Any, **options: Any) -> dict[str, float]:
    """Make one measurement. On a virtual machine, repeat it once if the host took the cores."""
    for _ in range(2):
        stolen_before = psutil.cpu_times().steal
        began = time.perf_counter()
        figures = result(launch(*arguments, **options))
        stolen = psutil.cpu_times().steal - stolen_before
        if stolen < MOST_STOLEN_SHARE * (time.perf_counter() - began):
            return figures
    print(f"(The host disturbed {arguments}.)", file=sys.stderr)
    return figures


def print_row(work: str, ours: dict[str, float], *peers: dict[str, float] | None) -> None:
    """Print RAIN's time for a step beside its peers'. A peer that was not measured is None."""
    cells = []
    for peer in peers:
        if peer is None:
            cells.append("")
        else:
            cells.append(f"{peer['ms']:.2f} ({peer['ms'] / ours['ms']:.1f}x)")
    print(f"| {work} | {ours['ms']:.3f} | {' | '.join(cells)} |", flush=True)


def new_cache() -> str:
    """Return an empty folder to serve as RAIN's cache."""
    return str(Path(tempfile.mkdtemp(dir=".")).resolve())


# Each function from here on is a section of the output, and its docstring is the heading.


def headline() -> None:
    """Milliseconds for one seed's whole environment step, beside Stable-Baselines3 alone."""
    print("| Work | RAIN, ms | Stable-Baselines3 |\n|---|---|---|")
    for name in ("ddpg", "td3", "sac"):
        theirs = measure("sb3", name, 600)
        print_row(f"{name.upper()}, one seed", measure("rain", name, 30_000), theirs)


def off_policy() -> None:
    """Milliseconds for one seed's whole environment step."""
    print(PEERS_HEADING)
    no_compiler = (("CXX", "absent"), ("RAIN_CACHE_DIR", new_cache()))
    for name in ("ddpg", "td3", "sac"):
        peers = measure("sb3", name, 600), measure("sbx", name, 2000)
        print_row(f"{name.upper()}, one seed", measure("rain", name, 30_000), *peers)
        print_row(f"{name.upper()}, ten seeds", measure("rain", name, 6000, seeds=10), *peers)
        traced = measure("rain", name, 2500, seeds=10, variables=no_compiler)
        print_row(f"{name.upper()}, ten seeds, no compiler", traced, *peers)


def tqc() -> None:
    """Milliseconds for a step of TQC, with critics x quantiles."""
    print(PEERS_HEADING)
    for critics, quantiles, rain_steps, sb3_steps in (
        (2, 25, 20_000, 300),
        (5, 25, 9000, 150),
        (45, 15, 1800, 3),
    ):
        size = {"n_critics": critics, "n_quantiles": quantiles}
        sbx = measure("sbx", "tqc", 2000, n_quantiles=quantiles) if critics == 2 else None
        sb3 = measure("sb3", "tqc", sb3_steps, **size)
        ours = measure("rain", "tqc", rain_steps, **size)
        print_row(f"TQC {critics} x {quantiles}, one seed", ours, sb3, sbx)


def on_policy() -> None:
    """Milliseconds for a step of the algorithms without replay."""
    print(PEERS_HEADING)
    for name in ("ppo", "trpo"):
        ours = measure("rain", name, 40_000, seeds=10)
        print_row(f"{name.upper()}, ten seeds", ours, measure("sb3", name, 6400), None)
    for name in ("dpg", "reinforce"):
        one = measure("rain", name, 100_000, seeds=1)["ms"]
        ten = measure("rain", name, 100_000, seeds=10)["ms"] * 10
        print(
            f"{name.upper()}: one seed {one:.4f} ms, ten seeds {ten:.4f} ms, ratio {ten / one:.2f}"
        )


def scaling() -> None:
    """Cores, steps and seeds, for TQC as tqc_scbc sets it."""
    settings = {"policy_frequency": 2}
    print("| TQC | Time after imports, s | ms a seed and step | Peak GB |\n|---|---|---|---|")

    def print_figures(label: str, figures: dict[str, float]) -> None:
        seconds = figures["total_s"]
        print(f"| {label} | {seconds:.1f} | {figures['ms']:.3f} | {figures['peak_gb']:.2f} |")

    measure("rain", "tqc", 1200, **settings)  # warms the cache
    for seeds, steps, cores in ((1, 10_000, 1), (1, 100_000, 1), (10, 10_000, 1), (10, 10_000, 2)):
        figures = measure("rain", "tqc", steps, cores, seeds=seeds, **settings)
        print_figures(f"{seeds} seed(s), {steps:,} steps, {cores} core(s)", figures)
    processes = [launch("rain", "tqc", 10_000, 2, seeds=5, **settings) for _ in range(2)]
    first, second = map(result, processes)
    worse = {key: max(first[key], second[key]) for key in first}
    print_figures("Two runs of 5 seeds at once, 2 cores", worse)


def startup() -> None:
    """Seconds before the first update, and for a short run."""
    print("| TQC, 1,200 steps | Imports, s | To first update, s | To the end, s |")
    print("|---|---|---|---|")
    own_cache = (("RAIN_CACHE_DIR", new_cache()),)
    result(launch("rain", "tqc", 1200, variables=own_cache, engine="traced"))  # makes the baselines
    for label, engine in (
        ("Cold cache", "compiled"),
        ("Warm cache", "compiled"),
        ("Traced", "traced"),
        ("Eager", "eager"),
    ):
        figures = result(launch("rain", "tqc", 1200, variables=own_cache, engine=engine))
        cells = [f"{figures[key]:.1f}" for key in ("import_s", "first_update_s", "total_s")]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def parts() -> None:
    """An update beside its matrix products, and an RCE step beside RRTMG."""
    print(finish(start(str(HERE / "parts.py"))))


def sweep() -> None:
    """100 TD3 trials of 2,000 steps, none pruned, beside Stable-Baselines3 on every tenth."""
    trials = 100
    workers = 2
    own_cache = new_cache()
    command = f"-m rain.tune --algorithm td3 --steps 2000 --trials {trials} --prune false"
    for label in ("cold", "warm"):
        began = time.perf_counter()
        finish(start(*command.split(), "--out", label, cores=workers, RAIN_CACHE_DIR=own_cache))
        ours = time.perf_counter() - began

        with Path(label, "trials.csv").open() as file:
            sample = list(csv.DictReader(file))[4::10]
        shares = [json.dumps(sample[index::workers]) for index in range(workers)]
        peers = [start(str(HERE / "sweep_peer.py"), share, cores=workers) for share in shares]
        seconds = []
        for peer in peers:
            seconds += json.loads(finish(peer).splitlines()[-1])
        theirs = trials * sum(seconds) / len(seconds) / workers
        print(
            f"{label} cache: {ours:.0f} s; the peer {theirs:.0f} s; ratio {ours / theirs:.2f}",
            flush=True,
        )


def main() -> None:
    usual = (off_policy, tqc, on_policy, scaling, startup, parts, sweep)
    sections = {section.__name__: section for section in (headline, *usual)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=sections, default=[section.__name__ for section in usual]
    )
    chosen = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ.pop("MLFLOW_TRACKING_URI", None)
        for name in chosen:
            print(f"\n## {sections[name].__doc__}\n", flush=True)
            sections[name]()


if __name__ == "__main__":
    main()
