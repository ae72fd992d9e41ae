"""The twin experiment: python examples/plasim/run.py [--seeds N]. Run again, it carries on.

It needs gfortran and make, and works in examples/plasim/work, or in $PLASIM_WORK.
"""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from maps import draw
from plasim_build import (
    COLUMN_AREAS,
    COLUMNS,
    DAY,
    HERE,
    WORK,
    YEAR,
    Patch,
    build_coupled,
    build_untouched,
    fetch,
    run_alone,
)
from stages import command, on_one_core, parser_with_seeds, run_stages, seconds_of, start_or_resume

import rain

SPIN_UP = 60  # days
SPACING = 10  # days between the starts of two forecasts
STARTS = [n * (DAY + 1) for n in range(YEAR // SPACING)]  # rows of the target
HELD_OUT = STARTS[-7:]  # the last fifth, which RAIN keeps from training and from the constant
CLOUD = 3
INSERTIONS = {
    ("plasim.f90", "master"): {
        r"use pumamod": "use rain_twin",
        r"nhcstp = 1": "call twin_start(nscd)",
        r"call stability_check.*": "call twin_step",
    },
    ("rainmod.f90", "mkclouds"): {
        r"use rainmod": "use rain_twin",
        r"zrcrit\(:\)=rcrit.*": "zrcrit = zrcrit - shift",
    },
}
PATCH = Patch(HERE / "rain_twin.f90", INSERTIONS)


def restart(start):
    return (WORK / f"truth/restart_{start}").read_bytes()


def run_from(name, state, steps, **options):
    """Run a build with no Python. Return its restart file, and any (time, column, 5) record."""
    left = run_alone(WORK, name, {"plasim_restart": state} if state else {}, steps, **options)
    record = np.frombuffer(left.get("twin_record", b""), np.float32)
    return left["plasim_status"], record.reshape(-1, COLUMNS, 5)


def build():
    if not (WORK / "source").exists():
        fetch(WORK)
    build_untouched(WORK, PATCH)
    command(WORK, "export", "--format", "coupler", "--out", "rain_coupler.f90")
    build_coupled(WORK, PATCH, WORK / "rain_coupler.f90", "coupled")


def make_truth():
    """Run a year with the true physics. Keep a restart file, and the next day, every ten days."""
    (WORK / "truth").mkdir(exist_ok=True)
    state, _ = run_from("coupled", None, SPIN_UP * DAY, truth=1)
    days = []
    means = []
    for start in STARTS:
        (WORK / f"truth/restart_{start}").write_bytes(state)
        state, record = run_from("coupled", state, SPACING * DAY, truth=1, record_every=1)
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
    untouched, _ = run_from("untouched", restart(0), DAY + 1)
    alone, _ = run_from("coupled", restart(0), DAY + 1)
    return {"under RAIN": (WORK / "status").read_bytes() == untouched, "alone": alone == untouched}


def train():
    start_or_resume(WORK, "fit", RUN, "--config", HERE / "sac.yaml", "--seeds", f"1-{len(SEEDS)}")
    for seed in SEEDS:
        source = WORK / "rain_trained.f90"
        command(WORK, "export", RUN, "--seed", seed, "--format", "coupler", "--out", source)
        build_coupled(WORK, PATCH, source, f"trained_{seed}")


def controllers():
    """Return the build and the options of each. The policy is that of the first seed."""
    best = json.loads((WORK / RUN / "baselines.json").read_text())["constant_action"]
    return {
        "default": ("coupled", {}),
        "constant": ("coupled", {"constant": best["rcrit_shift"]}),
        "policy": (f"trained_{SEEDS[0]}", {}),
        **{f"seed_{seed}": (f"trained_{seed}", {}) for seed in SEEDS[1:]},
    }


def forecast():
    """Return the root mean square error of cloud cover on the held-out days, with no Python."""
    target = np.load(WORK / "truth/cloud_cover.npy")
    errors = {}
    for name, (program, options) in controllers().items():
        runs = (run_from(program, restart(s), DAY + 1, record_every=1, **options) for s in HELD_OUT)
        cloud = np.array([record[1:, :, CLOUD] for _, record in runs])
        squares = ((cloud - [target[s + 1 : s + DAY + 1] for s in HELD_OUT]) ** 2).mean((0, 1))
        np.save(WORK / f"forecast_{name}.npy", np.sqrt(squares))
        errors[name] = float(np.sqrt(np.average(squares, weights=COLUMN_AREAS)))
    return errors


def run_years():
    """Return the root mean square error of a free year's mean cloud cover, with no Python."""

    def year(name):
        program, options = controllers()[name]
        if not (path := WORK / f"year_{name}.npy").exists():
            _, record = run_from(program, restart(0), YEAR * DAY + 1, record_every=DAY, **options)
            days = record[1:]
            if len(days) != YEAR or not np.isfinite(days).all():
                sys.exit(f"With the {name}, PlaSim did not last the year.")
            np.save(path, days.mean(0))
        bias = (np.load(path) - np.load(WORK / "year_truth.npy"))[:, CLOUD]
        return name, float(np.sqrt(np.average(bias**2, weights=COLUMN_AREAS)))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return dict(pool.map(year, ["policy", "constant", "default"]))


def time_rain():
    """On one core, return the time of training's episodes over PlaSim's time for them alone."""
    with on_one_core():
        module = rain.build(HERE / "sac.yaml")
        module.take_steps(3 * DAY)  # past the start of learning
        ratios = [
            seconds_of(module.take_steps, DAY)
            / seconds_of(run_from, "untouched", restart(0), DAY + 1)
            for _ in range(15)
        ]
        module.close()
    return {"median": float(np.median(ratios)), "least": min(ratios), "most": max(ratios)}


if __name__ == "__main__":
    SEEDS = list(range(1, 1 + parser_with_seeds(__doc__).parse_args().seeds))
    RUN = f"run_{len(SEEDS)}"
    stages = {
        "Build": build,
        "Make the truth": make_truth,
        "Restart files equal the untouched model's": compare_restart_files,
        f"Train {RUN}": train,
        f"Error of one-day forecasts by {RUN}": forecast,
        "Error of a free year's mean": run_years,
        "Time with RAIN, over the time without": time_rain,
    }
    run_stages(WORK, stages)
    print(f"Maps: {draw(WORK)}")
