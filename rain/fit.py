"""Train an agent. Flags override the config file."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from rain.config import flags
from rain.config.loading import load_config
from rain.config.yaml_file import to_yaml
from rain.reports.curves import save_learning_curve
from rain.reports.skill import leads_with_skill
from rain.reports.summary import summary
from rain.runs import launch
from rain.runs.options import Options
from rain.runs.tracking import Tracker
from rain.support.cli import run_command
from rain.support.errors import RainError


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(flags.config_parser("fit", __doc__), argv)
    if options.resume:
        config = launch.config_to_resume(Path(options.resume), overrides)
    else:
        config = load_config(options.config, overrides)
    if options.print_config:
        print(to_yaml(config.as_dict()), end="")
        return
    tracker = Tracker()
    how = Options(progress=True, tracker=tracker, draw=save_learning_curve, unaltered=True)
    run = (
        launch.resume(Path(options.resume), overrides, how)
        if options.resume
        else launch.start(config, how)
    )
    print(f"\n{summary(run, run.history.final_returns, run.baselines)}")
    print(f"Outputs: {run.path} (learning_curve.png, episodes.csv, metrics.csv, checkpoints)")
    print(f"MLflow:  {tracker.hint}")
    if not run.history.active.any():
        raise RainError("Every seed failed. Lower the learning rates, or check the model.")
    with run.config.make_model() as model:
        has_skill = leads_with_skill(model.description)
    if has_skill:
        print(f"Next:    rain evaluate {shlex.quote(str(run.path))}  (its skill, in a long run)")
    print(f"Next:    rain verify {shlex.quote(str(run.path))}  (is it fit for a climate model?)")


if __name__ == "__main__":
    run_command(main)
