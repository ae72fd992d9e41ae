"""Say whether a run's policies are fit for a climate model.

They are played for longer than they trained and under changed climates, beside default physics,
tuned constants and tuned linear feedback.
"""

from collections.abc import Sequence
from functools import partial

from rain.config import flags
from rain.reports.dry_run import dry_run
from rain.reports.verification import verification_table
from rain.runs.folder import RunFolder
from rain.runs.stored_verification import OUTPUTS, Verification
from rain.support.cli import Parser, run_command, table
from rain.sweeps.ray_placement import on_cluster
from rain.workflow import verification


def _parser() -> Parser:
    parser = Parser("verify", __doc__)
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_checkpoint_flag()
    parser.add_argument(
        "--length", help="steps, or a time such as '15 months', in each run of a costly model"
    )
    flags.add_config_flags(parser, verification.SETTINGS)
    flags.add_model_flags(parser)
    return parser


def _print(run: RunFolder, result: Verification) -> None:
    scores = verification_table("", run.config.algorithm.label, result)
    rows = [scores.text(row) for row in (*scores.rows, *scores.baselines)]
    print(table([scores.columns, *rows]))
    written = [name for name in OUTPUTS if (run.path / name).exists()]
    print(f"\nOutputs: {run.path} ({', '.join(written)})\n")
    heading = f"Verification: {result.headline}."
    if len(result.seeds) > 1:
        heading += " For the mean of the seeds:"
    print(heading)
    for sentence in result.overall.sentences:
        print(f"- {sentence}")
    for seed, judgement in result.formulas.items():
        print(f"\nThe formula of seed {seed}: {judgement.verdict}. With it as the policy:")
        for sentence in judgement.sentences:
            print(f"- {sentence}")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=())
    run = RunFolder(options.folder)
    request = verification.Request(options.checkpoint, options.length, overrides)
    if options.dry_run:
        print(dry_run(partial(verification.costs, run, request), run.path))
        return
    with on_cluster(options.address):
        result = verification.verify(run, request)
    _print(run, result)


if __name__ == "__main__":
    run_command(main)
