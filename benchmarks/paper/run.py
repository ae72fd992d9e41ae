"""Run those of the paper's experiments that docs/results lacks, and store each as it ends.

    python benchmarks/paper/run.py scratch

If it is stopped, the same command carries on. Any other flags go to `rain benchmark`.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from stored import RESULTS, is_stored, store

from rain.study.experiments import PAPER, Experiment

PAPERS_TRIALS = 100
FULL_LENGTH_TRIALS = 25
SPACE = "{n_critics: 5}"  # the paper searches up to 45, at nine times the cost


def flags_of(experiment: Experiment) -> list[str]:
    """Return the flags of an experiment's search, with its departures from the paper."""
    trials = FULL_LENGTH_TRIALS if experiment.id == experiment.ideal else PAPERS_TRIALS
    return ["--experiment", experiment.id, "--trials", str(trials), "--space", SPACE]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("work", type=Path, help="folder for the sweeps and the runs")
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder for what is kept")
    parser.add_argument("--only", nargs="+", choices=PAPER, default=PAPER, metavar="ID")
    options, other_flags = parser.parse_known_args()
    # Those with narrow networks cost least, so they come first.
    experiments = sorted((PAPER[name] for name in options.only), key=lambda x: not x.fixed_width)
    for experiment in experiments:
        if is_stored(experiment.id, options.results):
            continue
        # With a folder to itself, an experiment's report does not replay the earlier ones.
        work = options.work / experiment.id
        flags = [*flags_of(experiment), *other_flags, "--out", str(work)]
        done = subprocess.run([sys.executable, "-m", "rain", "benchmark", *flags])
        if done.returncode:
            sys.exit(done.returncode)
        store(experiment.id, work, options.results)
        print(f"Stored {experiment.id} in {options.results}.", flush=True)


if __name__ == "__main__":
    main()
