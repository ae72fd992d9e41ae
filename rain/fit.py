"""Train an agent. Flags override the config file."""

import shlex
from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from rain.baselines.fingerprint import cached_fingerprints
from rain.config import flags
from rain.config.loading import load_config
from rain.config.run import Config
from rain.config.shipped import Auto
from rain.config.yaml_file import to_yaml
from rain.reports.curves import save_learning_curve
from rain.reports.dry_run import dry_run
from rain.reports.skill import leads_with_skill
from rain.reports.summary import summary
from rain.rollouts.model import Model
from rain.runs import launch
from rain.runs.folder import RunFolder
from rain.runs.mlflow_tracker import Tracker
from rain.runs.options import Options
from rain.runs.preflight import with_model_defaults
from rain.runs.requeue import requeued_when_warned
from rain.runs.stored_skill import gain_of
from rain.support.cli import run_command
from rain.support.errors import RainError
from rain.sweeps.ray_placement import on_cluster
from rain.verification.costs import Cost, training_costs


def _config(options: Namespace, overrides: Mapping[str, Any]) -> Config:
    if options.resume:
        return launch.config_to_resume(Path(options.resume), overrides)
    return load_config(options.config, overrides)


def _costs(options: Namespace, overrides: Mapping[str, Any]) -> tuple[Model, list[Cost]]:
    config = _config(options, overrides)
    steps_done = 0
    if not options.resume:
        config = with_model_defaults(config)
    elif saved := RunFolder(options.resume).load_training():
        steps_done = saved["history"]["steps"]
    with config.with_held_out_sites().make_model() as model:
        if not (model.allowance or isinstance(config.algorithm, Auto)):
            return model, []  # the search for a Python model's constants then has no limit
        return model, training_costs(config, model, steps_done=steps_done)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = flags.config_parser("fit", __doc__)
    flags.add_model_flags(parser)
    options, overrides = flags.parse(parser, argv)
    if options.dry_run:
        folder = Path(options.resume) if options.resume else None
        print(dry_run(partial(_costs, options, overrides), folder, counts_python=True))
        return
    with requeued_when_warned(), on_cluster(options.address), cached_fingerprints():
        _fit(options, overrides)


def _fit(options: Namespace, overrides: Mapping[str, Any]) -> None:
    config = _config(options, overrides)
    if options.print_config:
        print(to_yaml(config.as_dict()), end="")
        return
    tracker = Tracker()
    how = Options(progress=True, tracker=tracker, draw=save_learning_curve, unaltered=True)
    if options.resume:
        run = launch.resume(Path(options.resume), overrides, how)
    else:
        run = launch.start(config, how)
    with run.config.with_held_out_sites().make_model() as model:
        has_skill = leads_with_skill(model.description)
    # The gain is measured now if that takes no more than training's last evaluation did.
    gain = gain_of(run, may_measure=not has_skill)
    print(f"\n{summary(run, run.history.final_returns, run.baselines, gain)}")
    print(f"Outputs: {run.path} (learning_curve.png, episodes.csv, metrics.csv, checkpoints)")
    print(f"MLflow:  {tracker.hint}")
    if not run.history.active.any():
        raise RainError("Every seed failed. Lower the learning rates, or check the model.")
    if has_skill:
        print(f"Next:    rain evaluate {shlex.quote(str(run.path))}  (its skill, in a long run)")
    print(f"Next:    rain verify {shlex.quote(str(run.path))}  (is it fit for a climate model?)")


if __name__ == "__main__":
    run_command(main)
