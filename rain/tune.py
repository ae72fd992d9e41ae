"""Search an algorithm's hyperparameters. One given as a flag is held fixed."""

import shlex
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rain.baselines.constant import baselines_for
from rain.config import flags
from rain.config.yaml_file import to_yaml
from rain.runs.mlflow_tracker import Tracker
from rain.support.cli import number, run_command, table
from rain.support.errors import RainError
from rain.sweeps import launch
from rain.sweeps.cluster import ray_settings
from rain.sweeps.population import BEST_RUN
from rain.sweeps.space import search_space
from rain.sweeps.sweep import Sweep


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = flags.config_parser("tune", __doc__)
    flags.add_tune_flags(parser)
    options, overrides = flags.parse(parser, argv)
    with ray_settings(options.address):
        _search(options, overrides)


def _search(options: Namespace, overrides: dict[str, Any]) -> None:
    resume = Path(options.resume) if options.resume else None
    if resume:
        config = launch.config_to_resume(resume, overrides)
    else:
        config = launch.new_config(options.config, overrides)
    if options.print_config:
        values = config.as_dict(with_tune=True)
        values["tune"]["space"] |= search_space(config).as_dict()
        print(to_yaml(values), end="")
        return
    tracker = Tracker()
    sweep = launch.run(config, options.address, tracker, resume)
    if sweep.best is None:
        raise RainError(f"{sweep.why_no_best} See {sweep.path / 'trials.csv'}.")
    from rain.reports.search import save_search_figures  # Optuna is slow to import

    save_search_figures(sweep)
    _print_results(sweep)
    print(f"MLflow:  {tracker.hint}")


def _print_results(sweep: Sweep) -> None:
    best = sweep.best
    assert best is not None
    baselines = baselines_for(sweep.space.config_for(best.values))
    returns = {
        f"Best objective (trial {best.number})": best.objective,
        "Default physics": baselines.default_return,
        "Best constant action": baselines.constant_return,
    }
    rows = [(name, number(value, returns.values())) for name, value in returns.items()]
    rows.append(("", ""))
    rows += [
        (name, f"{value:.4g}" if type(value) is float else str(value))
        for name, value in best.values.items()
    ]
    counts = Counter(trial.status for trial in sweep.trials)
    trials = ", ".join(f"{count} {status}" for status, count in counts.items())
    if sweep.out_of_time:
        trials += "; the time budget ended the search"
    print(f"\nTrials: {trials}.\n")
    print(table(rows))
    print(f"\nOutputs: {sweep.path} (best.yaml, trials.csv, history.png, importance.png)")
    if sweep.is_population:
        print(f"Policy:  {sweep.path / BEST_RUN}, a run whose settings changed as it trained")
        return
    print(f"Train:   python -m rain.fit --config {shlex.quote(str(sweep.path / 'best.yaml'))}")


if __name__ == "__main__":
    run_command(main)
