"""Learn PlaSim's clouds from satellites. Run again, it carries on.

It needs gfortran and make, and works in examples/plasim/work, or in $PLASIM_WORK.
"""

import os
import runpy
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import pandas as pd
from clouds import FOLDER
from observations import fetch_observations
from plasim_build import DAY, HERE, build_coupled, build_untouched, fetch, run_alone
from satellites_patch import PATCH, PRESCRIBED_SEAS
from satellites_tables import print_skill, print_verification
from stages import command, parser_with_seeds, run_stages, start_or_resume
from standalone import restart_files, run_years, scores

SPIN_UP = 330  # days, which end on 1 December
SCORED = "3 years"
WARMED = "15 months"  # a season to adjust, and a year to measure
YEARS_ALONE = 5


@dataclass(frozen=True)
class Experiment:
    """A problem, and what is spent on it."""

    file: str  # that has the problem
    first_seed: int
    calibration_episodes: int
    steps: str  # for each seed, in all the climates together

    @property
    def folder(self):
        return FOLDER / self.file.removesuffix(".py")

    @property
    def env(self):
        return f"{HERE / self.file}:problem"


BLIND = Experiment("clouds.py", 1, calibration_episodes=48, steps="30 years")
DESIGN = Experiment("validation.py", 101, calibration_episodes=48, steps="30 years")
QUICK = Experiment("quick.py", 101, calibration_episodes=4, steps="1440")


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


def check(experiment):
    shutil.rmtree(experiment.folder / "check", ignore_errors=True)  # if it was stopped
    command(experiment.folder, "check", "--env", experiment.env, "--out", "check")


def calibrate(experiment):
    settings = "--env", experiment.env, "--episode_budget", experiment.calibration_episodes
    start_or_resume(experiment.folder, "calibrate", "constants", *settings)


def train(experiment, run, count):
    seeds = f"{experiment.first_seed}-{experiment.first_seed + count - 1}"
    settings = "--env", experiment.env, "--steps", experiment.steps, "--seeds", seeds
    start_or_resume(experiment.folder, "fit", run, "--config", HERE / "auto.yaml", *settings)


def export(run):
    """Write the first seed's network and its formula, each in place of the coupler."""
    for name, flags in (("policy", []), ("formula", ["--formula"])):
        command(run, "export", run, "--format", "coupler", "--out", f"rain_{name}.f90", *flags)


def score_alone(experiment, run):
    """Run default physics for a year and the exported policy for several, with no Python."""
    problem = runpy.run_path(HERE / experiment.file)["problem"]
    # Under one name, so that the same policy gives the same program whatever the other seeds.
    module = shutil.copy(run / "rain_policy.f90", FOLDER)
    build_coupled(FOLDER, PATCH, module, "trained")
    tables = {
        name: scores(FOLDER, problem, *run_years(FOLDER, program, years, problem))
        for name, program, years in (("default", "coupled", 1), ("policy", "trained", YEARS_ALONE))
    }
    pd.concat(tables, names=["controller"]).to_csv(run / "alone.csv")


def assess(experiment, run):
    """Score and verify all the controllers. Meanwhile, the exported policy runs alone."""
    command(FOLDER, "distil", run, "--seeds", experiment.first_seed)
    export(run)
    with ThreadPoolExecutor() as pool:
        alone = pool.submit(score_alone, experiment, run)
        command(FOLDER, "evaluate", run, "--length", SCORED)
        command(FOLDER, "verify", run, "--length", WARMED)
        alone.result()
    export(run)  # again, so that the files carry the verdicts


def options():
    parser = parser_with_seeds(__doc__)
    choice = partial(parser.add_mutually_exclusive_group().add_argument, action="store_const")
    choice("--quick", dest="experiment", const=QUICK, help="learn one winter, in minutes")
    choice("--design", dest="experiment", const=DESIGN, help="hide the blind test's sectors")
    parser.set_defaults(experiment=BLIND)
    return parser.parse_args()


def main(experiment, seed_count):
    os.environ.setdefault("RAIN_CACHE_DIR", str(FOLDER / "cache"))  # it holds gigabytes of runs
    run = experiment.folder / f"run_{seed_count}"
    run_stages(FOLDER, {"Fetch and build": build, "Spin up": spin_up})
    stages = {
        "Check": partial(check, experiment),
        "Calibrate": partial(calibrate, experiment),
        f"Train {run.name}": partial(train, experiment, run, seed_count),
    }
    if experiment != QUICK:
        stages[f"Evaluate and verify {run.name}"] = partial(assess, experiment, run)
    stages[f"Report on {run.name}"] = partial(command, FOLDER, "report", run)
    run_stages(experiment.folder, stages)
    print_skill(run)
    if experiment != QUICK:
        print_verification(run, experiment.folder / "constants")
    print(f"\nReport: {run / 'report.html'}")


if __name__ == "__main__":
    given = options()
    main(given.experiment, given.seeds)
