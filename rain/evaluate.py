"""Play a run's saved policies, print their returns beside the baselines, and save their skill."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from rain.config import flags
from rain.reports.dry_run import dry_run
from rain.reports.skill import (
    formula_sentences,
    headline,
    leads_with_skill,
    side_effects,
    site_table,
    skill_table,
)
from rain.reports.summary import summary
from rain.runs import stored_skill
from rain.runs.folder import RunFolder
from rain.support.cli import Parser, run_command, table
from rain.sweeps.ray_placement import on_cluster
from rain.verification.twins import assess, twin_of
from rain.workflow import evaluation
from rain.workflow.evaluation import Evaluation

_REPLAYED = (
    "The program was not started: its episodes were played from the run's recordings. If you have "
    "changed a file that it reads by an absolute path, give --rerun.\n"
)


def _parser() -> Parser:
    parser = Parser("evaluate", __doc__)
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_argument("--seeds", "--seed", help="3, 1-10 or 1,4,7 (default: all of the run's)")
    parser.add_checkpoint_flag()
    parser.add_argument("--episodes", help="episodes to average, where the model is random")
    parser.add_argument(
        "--length", help="steps, or a time such as '30 years', over which to measure the skill"
    )
    flags.add_config_flags(parser, evaluation.SETTINGS)
    parser.add_argument(
        "--out", type=Path, help="folder for the trajectory and skill files (default: DIR)"
    )
    parser.add_argument("--window", action="store_true", help="watch the first seed in a window")
    parser.add_argument("--animation", type=Path, help="save the first seed as FILE.gif or .webp")
    parser.add_argument(
        "--rerun", action="store_true", help="start a program, to check it against its recordings"
    )
    flags.add_model_flags(parser)
    return parser


def _print_returns(run: RunFolder, found: Evaluation) -> None:
    seeds = found.config.seeds
    if found.is_replayed:
        print(_REPLAYED)
    if found.changes:
        print(evaluation.change_notice(run, found), end="\n\n")
    rows = [(str(seed), f"{value:z.10g}") for seed, value in zip(seeds, found.returns, strict=True)]
    print(table([("seed", "return"), *rows]))
    run.config = found.config  # so that the summary names the problem played
    print(f"\n{summary(run, found.returns, found.baselines, found.gain, found.is_as_trained)}")
    for position, reason in found.failures.items():
        print(f"Playing seed {seeds[position]} stopped: {reason}.")


def _print_skill(found: Evaluation, folder: Path) -> None:
    skill = found.skill
    description = found.description
    if not (skill and skill.rows):
        return
    if leads_with_skill(description):
        scores = skill_table("", found.config.algorithm.label, skill, description)
        print(f"\n{table([scores.columns, *map(scores.text, scores.rows)])}\n")
        if description.sites:
            sites = site_table("", found.config.algorithm.label, skill, description)
            print(f"{table([sites.columns, *map(sites.text, sites.rows)])}\n")
        print(headline(skill, description), *side_effects(skill, description), sep="\n", end="\n\n")
    for sentence in formula_sentences(skill, description):
        print(sentence, end="\n\n")
    print(f"Skill:      {folder / stored_skill.TABLE}, over {skill.steps:,} steps")


def _print_closures(found: Evaluation) -> None:
    """Where the truth is known, set the policies beside the conventional closures."""
    twin = twin_of(found.config)
    if not twin or found.policies.memory_size:
        return
    from rain.reports.twins import closures_text

    policies = {
        seed: found.policies.select(position)
        for position, seed in enumerate(found.config.seeds)
        if position not in found.failures
    }
    if policies:
        print(f"\n{closures_text(found.config.algorithm.label, assess(twin, policies))}\n")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=("--env_options.",))
    request = evaluation.Request(
        seeds=options.seeds,
        checkpoint=options.checkpoint,
        episodes=options.episodes,
        length=options.length,
        out=options.out,
        animation=options.animation,
        window=options.window,
        rerun=options.rerun,
        settings=overrides,
    )
    run = RunFolder(options.folder)
    if options.dry_run:
        print(dry_run(partial(evaluation.costs, run, request), run.path))
        return
    with on_cluster(options.address):
        found = evaluation.evaluate(run, request)

    folder = options.out or run.path
    _print_returns(run, found)
    _print_skill(found, folder)
    _print_closures(found)
    print(f"Trajectory: {folder / ' and '.join(found.trajectory_files)}")
    if len(found.played[0].steps) < len(found.played[0].rewards):
        print("            It has only some of the steps, since the model is large.")
    if options.animation:
        print(f"Animation:  {options.animation}")
    if options.window:
        evaluation.show_in_window(found)


if __name__ == "__main__":
    run_command(main)
