"""Say whether a run's policies are fit for a climate model.

They are played for longer than they trained and under changed climates, beside default physics,
tuned constants and tuned linear feedback.
"""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from rain.config import flags
from rain.config.model_time import length_in
from rain.config.run import Config
from rain.reports.dry_run import dry_run
from rain.reports.verification import verification_figure, verification_table
from rain.rollouts.model import Model
from rain.runs import stored_verification, workspace
from rain.runs.evaluation_config import config_to_play, require_same_variables
from rain.runs.folder import CONFIG, RunFolder
from rain.runs.mlflow_records import finished_records
from rain.runs.mlflow_tracker import Tracker
from rain.runs.replaying import running
from rain.runs.stored_fingerprint import require_same_problem
from rain.support.cli import Parser, run_command, table
from rain.support.errors import RainError
from rain.support.figures import save_figure
from rain.sweeps.ray_placement import on_cluster
from rain.verification.costs import Cost, announce, of_verification
from rain.verification.measurements import measure


def _parser() -> Parser:
    parser = Parser("verify", __doc__)
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_argument("--checkpoint", choices=("last", "best"), default="last")
    parser.add_argument(
        "--length", help="steps, or a time such as '15 months', in each run of a costly model"
    )
    flags.add_config_flags(parser, ("scenarios", "true_response", "episode_budget", "env"))
    flags.add_model_flags(parser)
    return parser


def _costs(config: Config, length: str | None) -> tuple[Model, list[Cost]]:
    with config.make_model() as model:
        return model, of_verification(config, model, length_in(length, model.description))


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=())
    run = RunFolder(options.folder)
    config = config_to_play(run, overrides)
    if options.dry_run:
        print(dry_run(partial(_costs, config, options.length), run.path))
        return
    with on_cluster(options.address), running(run.path):
        _verify(run, config, options, tunes_again="episode_budget" in overrides)


def _verify(run: RunFolder, config: Config, options: Namespace, tunes_again: bool) -> None:
    history = run.history
    model, costs = _costs(config, options.length)
    length = length_in(options.length, model.description)
    announce(model, costs)
    require_same_problem(run.path, config, "Restore it, or train on the new one with --start_from.")
    require_same_variables(run, model.description)
    config.true_responses(model.description)
    for climate in config.changed_climates(model.description).values():
        climate.make_model().close()  # so that a mistake in one is met before the long runs
    seeds = [s for s in history.seeds if options.checkpoint == "best" or s not in history.failures]
    if not seeds:
        raise RainError("Every seed failed in training. Try --checkpoint best.")
    positions = [history.position(seed) for seed in seeds]
    with workspace.held(run.path):
        policies = run.policies(options.checkpoint).select(positions)
        baselines = None if tunes_again else run.baselines
        seen = run.training_range[:, positions]
        found = measure(config, policies, seeds, seen, baselines, length)
        result, label = (
            stored_verification.store(run, options.checkpoint, found),
            config.algorithm.label,
        )
        title = f"{label} on {workspace.short_name(config.env)}: {result.headline}"
        save_figure(
            verification_figure(title, found), run.path / stored_verification.FIGURE, dpi=110
        )
    with Tracker().open(Path(workspace.provenance(run.path / CONFIG)["logs"])) as tracker:
        tracker.send(finished_records(run))
    scores = verification_table("", label, result)
    print(table([scores.columns, *map(scores.text, (*scores.rows, *scores.baselines))]))
    print(f"\nOutputs: {run.path / stored_verification.TABLE} and {stored_verification.FIGURE}\n")
    print(f"Verification: {result.headline}." + " For the mean of the seeds:" * (len(seeds) > 1))
    for sentence in result.overall.sentences:
        print(f"- {sentence}")


if __name__ == "__main__":
    run_command(main)
