"""Learn PlaSim's clouds from satellites: python examples/plasim/satellites.py [--seeds N].

It needs gfortran and make, and works in examples/plasim/work, or in $PLASIM_WORK. Run again, it
carries on. clouds.py has the problem, and tmac.yaml the learner's settings.
"""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from clouds import FOLDER, problem
from observations import fetch_observations
from plasim_build import DAY, HERE, build_coupled, build_untouched, fetch, run_alone
from satellites_patch import PATCH, PRESCRIBED_SEAS
from stages import command, fit_or_resume, on_one_core, run_stages, seconds_of, seeds_asked_for
from standalone import restart_files, run_years, scores

import rain

CONFIG = HERE / "tmac.yaml"
SPIN_UP = 330  # days, which end on 1 December
SCORED = "1 year"
WARMED = "15 months"  # a season to adjust, and a year to measure
YEARS_ALONE = 5
SEA_WARMING = 4  # K


def build():
    if not (FOLDER / "source").exists():
        fetch(FOLDER, PRESCRIBED_SEAS)
    fetch_observations(FOLDER / "observations")
    build_untouched(FOLDER, PATCH)
    command(FOLDER, "export", "--format", "coupler", "--out", "rain_coupler.f90")
    build_coupled(FOLDER, PATCH, FOLDER / "rain_coupler.f90", "coupled")


def spin_up():
    left = run_alone(FOLDER, "coupled", {}, SPIN_UP * DAY)
    (FOLDER / "start").mkdir(exist_ok=True)
    for name, contents in restart_files(left).items():
        (FOLDER / "start" / name).write_bytes(contents)


def export():
    """Write the first seed's network and its formula, each in place of the coupler."""
    for name, flags in (("policy", []), ("formula", ["--formula"])):
        out = f"{RUN}/rain_{name}.f90"
        command(FOLDER, "export", RUN, "--format", "coupler", "--out", out, *flags)


def assess():
    """Score and verify all the controllers. Meanwhile, the exported policy runs alone."""
    export()
    # Under one name, so that the same policy gives the same program whatever the other seeds.
    module = shutil.copy(FOLDER / RUN / "rain_policy.f90", FOLDER)
    build_coupled(FOLDER, PATCH, module, "trained")
    with ThreadPoolExecutor() as pool:
        alone = pool.submit(run_years, FOLDER, "trained", YEARS_ALONE)
        command(FOLDER, "evaluate", RUN, "--length", SCORED)
        command(FOLDER, "verify", RUN, "--length", WARMED)
        scores(alone.result(), problem).to_csv(FOLDER / RUN / "alone.csv")
    export()  # again, so that the files carry the verdict


def time_rain():
    """On one core, return the time of training over the untouched model's time alone."""
    decisions = 10
    start = {"plasim_restart": (FOLDER / "start/plasim_restart").read_bytes()}
    with on_one_core():
        steps = decisions * problem.substeps
        module = rain.build(CONFIG)
        module.take_steps(problem.episode_steps // 4 + 5)  # the actor learns after a season
        ratios = []
        for _ in range(7):
            starting = seconds_of(run_alone, FOLDER, "untouched", start, 1)
            alone = seconds_of(run_alone, FOLDER, "untouched", start, 1 + steps) - starting
            ratios.append(seconds_of(module.take_steps, decisions) / alone)
        module.close()
    return {"median": float(np.median(ratios)), "least": min(ratios), "most": max(ratios)}


def _by_controller(rows, columns):
    table = rows.pivot_table("value", columns, "controller", sort=False)
    return table.round(2).to_string()


def print_results():
    """Print the means over the seeds."""
    skill = pd.read_csv(FOLDER / RUN / "skill.csv")
    held_out = skill[skill["part"] == "held_out"]
    print("\nRMS error of seasonal means, held out")
    print(_by_controller(held_out[held_out["metric"] == "rmse"], "variable"))
    print("\nGlobal net flux, W/m2")
    print(_by_controller(skill.query("variable == 'net' and metric == 'mean'"), "variable"))
    checks = pd.read_csv(FOLDER / RUN / "verification.csv")
    responses = checks[checks["check"].isin(["response", "response_error"])]
    print("\nChange in the net flux, W/m2 for each K of the seas' warming, and its standard error")
    print(_by_controller(responses.assign(value=responses["value"] / SEA_WARMING), "check"))
    print("\nShare of columns and times with an input beyond training's range")
    outside = checks[checks["check"] == "extrapolation"]
    print(outside.groupby("detail")["value"].mean().round(4).to_string(header=False))
    print("\nVariability")
    weather = checks.query("check in ['spread', 'lag1'] and detail in ['clt', 'rlut']")
    print(_by_controller(weather, ["detail", "check"]))
    print("\nThe first seed's export, with no Python")
    print(pd.read_csv(FOLDER / RUN / "alone.csv").round(2).to_string(index=False))
    print(f"\nReport: {FOLDER / RUN / 'report.html'}")


if __name__ == "__main__":
    SEEDS = seeds_asked_for(__doc__)
    RUN = f"run_{len(SEEDS)}"
    os.environ.setdefault("RAIN_CACHE_DIR", str(FOLDER / "cache"))  # it holds gigabytes of runs
    stages = {
        "Fetch and build": build,
        "Spin up": spin_up,
        f"Train {RUN}": lambda: fit_or_resume(FOLDER, RUN, CONFIG, SEEDS),
        f"Distil {RUN}": lambda: command(FOLDER, "distil", RUN, "--seeds", SEEDS[0]),
        f"Evaluate and verify {RUN}": assess,
        f"Report on {RUN}": lambda: command(FOLDER, "report", RUN),
        "Time with RAIN, over the time without": time_rain,
    }
    run_stages(FOLDER, stages)
    print_results()
