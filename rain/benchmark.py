"""Run the paper's experiments: tune each algorithm, train its seeds, score, and report.

Unlike in rain.tune, the objective defaults to the paper's. --trials 0 uses the shipped configs.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rain.config import flags
from rain.config.shipped import ALGORITHMS
from rain.report import report
from rain.reports.curves import save_learning_curve
from rain.reports.search import save_search_figures
from rain.runs.folder import CONFIG
from rain.runs.workspace import LOGS
from rain.study.cost import job_cost, totals
from rain.study.experiments import EXPERIMENTS, select
from rain.study.jobs import Job, plan
from rain.study.running import Pictures, is_finished, run_study
from rain.support.cli import Parser, duration, run_command, table
from rain.support.errors import RainError, unknown_name_error


def _parser() -> Parser:
    parser = Parser("benchmark", __doc__, "experiments:\n  " + "\n  ".join(EXPERIMENTS))
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument("--experiment", metavar="ID", required=True, help="ids, or all", **several)
    parser.add_argument(
        "--algorithms", metavar="NAME", help="which to run (default: all eight)", **several
    )
    parser.add_argument(
        "--out", type=Path, default=LOGS / "study", help="folder (default: %(default)s)"
    )
    parser.add_argument(
        "--dry-run", "--dry_run", action="store_true", help="list the work and its cost"
    )
    flags.add_config_flags(parser, ("steps", "seeds", "device", "engine"))
    flags.add_tune_flags(parser)
    return parser


def _names(words: Sequence[str]) -> list[str]:
    """Split words at their commas. If none is left, an empty name gets the usual refusal."""
    names = [name.strip() for name in ",".join(words).split(",")]
    return [name for name in names if name] or [""]


def _print_plan(jobs: Sequence[Job]) -> None:
    rows = [("Job", "Tuning", "Trials", "Final run", "Seeds x steps")]
    costs = []
    for job in jobs:
        size = f"{len(job.final.seeds)} x {job.final.steps:,}"
        if is_finished(job):
            rows.append((job.name, "", "", "finished", size))
            continue
        cost = job_cost(job)
        costs.append(cost)
        trials = f"{job.sweep.tune.trials} x {job.sweep.steps:,}" if job.sweep else "none"
        rows.append((job.name, duration(cost.tuning), trials, duration(cost.final), size))
    print(table(rows))
    if costs:
        print(f"\n{table(totals(costs, jobs[0].final.tune.time_budget))}")
        print("Estimates are means over the search space, before pruning.")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=())
    asked = [name.lower() for name in _names(options.algorithms or list(ALGORITHMS))]
    algorithms = list(dict.fromkeys(asked))  # without repeats
    for name in set(algorithms) - ALGORITHMS.keys():
        raise unknown_name_error("algorithm of the paper", name, ALGORITHMS)
    jobs = plan(select(_names(options.experiment)), algorithms, options.out, overrides)
    if options.dry_run:
        _print_plan(jobs)
        return
    pictures = Pictures(save_learning_curve, save_search_figures)
    problems = run_study(jobs, options.out, options.address, pictures)
    if any(options.out.rglob(CONFIG)):
        report([options.out], options.out)
    if problems:
        listing = "".join(f"\n  {name}: {problem}" for name, problem in problems.items())
        raise RainError(f"These jobs failed, and the report lacks them:{listing}")


if __name__ == "__main__":
    run_command(main)
