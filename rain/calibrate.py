"""Tune a model's constants to its observations, and say how sure each one is.

A later `rain fit` on the same problem takes the result as its best constant.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from rain.calibration import methods
from rain.config import flags
from rain.reports.dry_run import dry_run
from rain.runs.mlflow_tracker import Tracker
from rain.support.cli import Parser, run_command
from rain.sweeps.ray_placement import on_cluster
from rain.workflow import calibration


def _parser() -> Parser:
    parser = Parser("calibrate", __doc__)
    parser.add_argument("--config", help="a config of rain fit, whose problem is to be calibrated")
    parser.add_argument(
        "--resume", metavar="DIR", type=Path, help="go on in this folder, with the runs that it has"
    )
    parser.add_argument(
        "--method",
        help=f"one of {', '.join(methods.names())} (default: whichever suits the problem)",
    )
    flags.add_config_flags(parser, calibration.SETTINGS)
    flags.add_model_flags(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=("--env_options.",))
    config = calibration.config_of(options.config, overrides, options.resume)
    if options.dry_run:
        print(dry_run(partial(calibration.costs, config), options.resume, counts_python=True))
        return
    tracker = Tracker()
    with on_cluster(options.address):
        found = calibration.calibrate(config, options.method, options.resume, True, tracker)
    print(f"\n{found}\n")
    print(f"Outputs: {found.path} (constants.csv, ensemble.csv, skill.csv, {calibration.PAGE})")
    print(f"MLflow:  {tracker.hint}")


if __name__ == "__main__":
    run_command(main)
