"""Say whether a run's policies are fit for a climate model.

They are played for longer than they trained and under changed climates, beside default physics,
tuned constants and tuned linear feedback.
"""

from collections.abc import Sequence
from pathlib import Path

from rain.config import flags
from rain.config.model_time import length_in
from rain.reports.verification import verification_figure, verification_table
from rain.runs import verified, workspace
from rain.runs.folder import CONFIG, Run
from rain.runs.playing import config_to_play, require_same_variables
from rain.runs.problem import require_same_problem
from rain.runs.records import finished_records
from rain.runs.tracking import Tracker
from rain.support.cli import Parser, run_command, table
from rain.support.errors import RainError
from rain.support.figures import save_figure
from rain.verification.budget import announce_verification
from rain.verification.checks import measure
from rain.verification.identity import problems_unchanging


@problems_unchanging()
def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = Parser("verify", __doc__)
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_argument("--checkpoint", choices=("last", "best"), default="last")
    parser.add_argument(
        "--length", help="steps, or a time such as '15 months', in each run of a costly model"
    )
    flags.add_config_flags(parser, ("scenarios", "true_response", "episode_budget", "env"))
    options, overrides = flags.parse(parser, argv, sections=())
    run = Run(options.folder)
    config, history = config_to_play(run, overrides), run.history
    with config.make_model() as model:
        length = length_in(options.length, model.description)
        announce_verification(config, model, length)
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
        baselines = None if "episode_budget" in overrides else run.baselines
        seen = run.training_range[:, positions]
        found = measure(config, policies, seeds, seen, baselines, length)
        result, label = verified.store(run, options.checkpoint, found), config.algorithm.label
        title = f"{label} on {workspace.short_name(config.env)}: {result.headline}"
        save_figure(verification_figure(title, found), run.path / verified.FIGURE, dpi=110)
    with Tracker().open(Path(workspace.provenance(run.path / CONFIG)["logs"])) as tracker:
        tracker.send(finished_records(run))
    scores = verification_table("", label, result)
    print(table([scores.columns, *map(scores.text, (*scores.rows, *scores.baselines))]))
    print(f"\nOutputs: {run.path / verified.TABLE} and {verified.FIGURE}\n")
    print(f"Verification: {result.headline}." + " For the mean of the seeds:" * (len(seeds) > 1))
    for sentence in result.overall.sentences:
        print(f"- {sentence}")


if __name__ == "__main__":
    run_command(main)
