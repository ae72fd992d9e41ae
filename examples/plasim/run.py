"""The whole PlaSim experiment: python examples/plasim/run.py. Run again, it carries on.

It needs gfortran and make, and works in examples/plasim/work, or in $PLASIM_WORK.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from build import DAY, HERE, LONGITUDES, build_coupled, build_untouched, fetch, run_alone
from maps import draw

import rain

WORK = Path(os.environ.get("PLASIM_WORK", HERE / "work")).resolve()
SPIN_UP, YEAR, SPACING = 60, 360, 10  # days; a forecast starts every SPACING
STARTS = [n * (DAY + 1) for n in range(YEAR // SPACING)]  # rows of the target
HELD_OUT = STARTS[-7:]  # the last fifth, which RAIN keeps from training and from the constant
CLOUD = 3
AREAS = np.polynomial.legendre.leggauss(32)[1].repeat(LONGITUDES)


def command(*words):
    subprocess.run([sys.executable, "-m", "rain", *map(str, words)], check=True, cwd=WORK)


def restart(start):
    return (WORK / f"truth/restart_{start}").read_bytes()


def build():
    if not (WORK / "source").exists():
        fetch(WORK)
    build_untouched(WORK)
    command("export", "--format", "coupler", "--out", "rain_coupler.f90")
    build_coupled(WORK, WORK / "rain_coupler.f90", "coupled")


def make_truth():
    """Run a year with the true physics. Keep a restart file, and the next day, every ten days."""
    (WORK / "truth").mkdir(exist_ok=True)
    state, days, means = run_alone(WORK, "coupled", None, SPIN_UP * DAY, truth=1)[0], [], []
    for start in STARTS:
        (WORK / f"truth/restart_{start}").write_bytes(state)
        state, record = run_alone(WORK, "coupled", state, SPACING * DAY, truth=1, record_every=1)
        days.append(record[: DAY + 1, :, CLOUD])
        means.append(record.mean(0))
    np.save(WORK / "truth/cloud_cover.npy", np.concatenate(days))
    np.save(WORK / "year_truth.npy", np.mean(means, 0))


def compare_restart_files():
    """Under RAIN with the default parameters, and alone, PlaSim must not notice the coupler."""
    from problem import problem

    keeping = ["sh", "-c", '"$0" && cp plasim_status "$1"', WORK / "coupled", WORK / "status"]
    inputs = problem.inputs | {"plasim_restart": WORK / "truth/restart_0"}
    env = rain.make_env(replace(problem, command=keeping, inputs=inputs, hindcast=None, target=0))
    (WORK / "status").unlink(missing_ok=True)
    state = env.reset().set("action", env.action_spec.zero())
    for _ in range(DAY):
        env.step(state)
    env.close()
    untouched, alone = (
        run_alone(WORK, n, restart(0), DAY + 1)[0] for n in ("untouched", "coupled")
    )
    return {"under RAIN": (WORK / "status").read_bytes() == untouched, "alone": alone == untouched}


def train():
    if (WORK / "run/config.yaml").exists():
        command("fit", "--resume", "run")
    else:
        command("fit", "--config", HERE / "sac.yaml", "--out", "run")
    command("export", "run", "--format", "coupler", "--out", "rain_trained.f90")
    build_coupled(WORK, WORK / "rain_trained.f90", "trained")


def controllers():
    """Return the build and the options of each."""
    best = json.loads((WORK / "run/baselines.json").read_text())["constant_action"]["rcrit_shift"]
    return {
        "default": ("coupled", {}),
        "constant": ("coupled", {"constant": best}),
        "policy": ("trained", {}),
    }


def forecast():
    """Return the root mean square error of cloud cover on the held-out days, with no Python."""
    target, errors = np.load(WORK / "truth/cloud_cover.npy"), {}
    for name, (program, options) in controllers().items():
        runs = (
            run_alone(WORK, program, restart(s), DAY + 1, record_every=1, **options)
            for s in HELD_OUT
        )
        cloud = np.array([record[1:, :, CLOUD] for _, record in runs])
        squares = ((cloud - [target[s + 1 : s + DAY + 1] for s in HELD_OUT]) ** 2).mean((0, 1))
        np.save(WORK / f"forecast_{name}.npy", np.sqrt(squares))
        errors[name] = float(np.sqrt(np.average(squares, weights=AREAS)))
    return errors


def run_years():
    """Return the root mean square error of a free year's mean cloud cover, with no Python."""

    def year(name):
        program, options = controllers()[name]
        if not (path := WORK / f"year_{name}.npy").exists():
            steps = YEAR * DAY + 1
            days = run_alone(WORK, program, restart(0), steps, record_every=DAY, **options)[1][1:]
            if len(days) != YEAR or not np.isfinite(days).all():
                sys.exit(f"With the {name}, PlaSim did not last the year.")
            np.save(path, days.mean(0))
        bias = (np.load(path) - np.load(WORK / "year_truth.npy"))[:, CLOUD]
        return name, float(np.sqrt(np.average(bias**2, weights=AREAS)))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return dict(pool.map(year, ["policy", "constant", "default"]))


def time_rain():
    """On one core, return the time of training's episodes over PlaSim's time for them alone."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    module, ratios, state = rain.build(HERE / "sac.yaml"), [], restart(0)
    module.take_steps(3 * DAY)  # past the start of learning
    for _ in range(9):
        began = time.perf_counter()
        module.take_steps(2 * DAY)
        middle = time.perf_counter()
        for _ in range(2):
            run_alone(WORK, "untouched", state, DAY + 1)
        ratios.append((middle - began) / (time.perf_counter() - middle))
    module.close()
    os.sched_setaffinity(0, cores)
    return {"median": statistics.median(ratios), "least": min(ratios), "most": max(ratios)}


STAGES = {
    "Build": build,
    "Make the truth": make_truth,
    "Restart files equal the untouched model's": compare_restart_files,
    "Train": train,
    "Error of one-day forecasts": forecast,
    "Error of a free year's mean": run_years,
    "Time with RAIN, over the time without": time_rain,
}

if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    notes = WORK / "results.json"
    results = json.loads(notes.read_text()) if notes.exists() else {}
    for title, stage in STAGES.items():
        if title not in results:
            print(f"{title} ...", flush=True)
            began = time.perf_counter()
            results[title] = {"found": stage(), "seconds": round(time.perf_counter() - began)}
            notes.write_text(json.dumps(results, indent=1))
    for title, result in results.items():
        figures = ", ".join(
            f"{k} {v:.3g}" if type(v) is float else f"{k} {v}"
            for k, v in (result["found"] or {}).items()
        )
        print(f"{title} ({result['seconds']} s){': ' * bool(figures)}{figures}")
    print(f"Maps: {draw(WORK)}")
