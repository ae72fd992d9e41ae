"""Play a run's saved policies, print their returns beside the baselines, and save their skill."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rain.config import flags
from rain.config.model_time import length_in
from rain.config.run import Config
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.reports.dry_run import dry_run
from rain.reports.skill import gain_kept, headline, leads_with_skill, side_effects, skill_table
from rain.reports.summary import summary
from rain.rollouts.model import Description, Model
from rain.rollouts.rollout import Episodes, mean_of, play_all
from rain.runs import stored_skill
from rain.runs.evaluation_config import config_to_play, require_same_variables
from rain.runs.folder import RunFolder
from rain.runs.replaying import replayed_or_run, running
from rain.runs.stored_fingerprint import problem_changes, stored_problem
from rain.runs.stored_formulas import formulas_of
from rain.simulators.program.run_storage import is_replaying_only
from rain.support.cli import Parser, run_command, table
from rain.support.errors import RainError
from rain.sweeps.ray_placement import on_cluster
from rain.verification.baselines import BASELINES, Baselines, baselines_for, replayed_baselines
from rain.verification.costs import Cost, of_evaluation
from rain.verification.skill import Skill, measure_skill
from rain.verification.twins import assess, twin_of

_REPLAYED = (
    "The program was not started: its episodes were played from the run's recordings. If you have "
    "changed a file that it reads by an absolute path, give --rerun.\n"
)


def _parser() -> Parser:
    parser = Parser("evaluate", __doc__)
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_argument("--seeds", "--seed", help="3, 1-10 or 1,4,7 (default: all of the run's)")
    parser.add_argument("--checkpoint", choices=("last", "best"), default="last")
    parser.add_argument("--episodes", help="episodes to average, where the model is random")
    parser.add_argument(
        "--length", help="steps, or a time such as '30 years', over which to measure the skill"
    )
    flags.add_config_flags(parser, ("env", "env_options", "episode_budget"))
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


def _show_skill(skill: Skill, label: str, about: Description, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    stored_skill.write_table(skill, folder)
    if leads_with_skill(about):
        scores = skill_table("", label, skill, about)
        print(f"\n{table([scores.columns, *map(scores.text, scores.rows)])}\n")
        print(headline(skill, about), *side_effects(skill, about), sep="\n", end="\n\n")
    for sentence in gain_kept(skill, about):
        print(sentence, end="\n\n")
    print(f"Skill:      {folder / stored_skill.TABLE}, over {skill.steps:,} steps")


def _scene(config: Config, baselines: Baselines) -> Any:
    from rain.envs.rendering import baseline_tracks, watching

    with config.make_model() as model:
        beside = baseline_tracks(model, list(baselines.constant_action.values()))
        return watching.make_scene(config.env, model, beside)


def _watch(
    config: Config, scene: Any, played: Episodes, animation: Path | None, window: bool
) -> None:
    from rain.envs.rendering import Track, watching

    if animation:
        watching.save_animation(watching.frames(scene, Track.of(played)), animation)
        print(f"Animation:  {animation}")
    if window:
        screen = watching.Window(config.env)
        for frame in watching.frames(scene, Track.of(played)):
            screen.show(frame)
            if not screen.open:
                break
        screen.close()


def _config(run: RunFolder, options: Namespace, overrides: Mapping[str, Any]) -> Config:
    changes = {**overrides, "seeds": options.seeds, "eval_episodes": options.episodes}
    return config_to_play(run, changes)


def _formulas(run: RunFolder, config: Config, checkpoint: str) -> dict[int, Formula]:
    distilled = formulas_of(run) if checkpoint == "last" else {}
    return {seed: distilled[seed] for seed in config.seeds if seed in distilled}


def _costs(
    run: RunFolder, options: Namespace, overrides: Mapping[str, Any]
) -> tuple[Model, list[Cost]]:
    config = _config(run, options, overrides)
    with config.make_model() as model:
        length = length_in(options.length, model.description)
        formulas = len(_formulas(run, config, options.checkpoint))
        return model, of_evaluation(config, model, length, formulas)


@dataclass(frozen=True)
class _Evaluation:
    """All that takes the model."""

    config: Config
    description: Description
    policies: Policy
    played: list[Episodes]
    changes: list[str]  # to the problem, since training
    is_as_trained: bool  # whether the returns are those of training's own evaluations
    baselines: Baselines
    skill: Skill | None
    scene: Any
    is_replayed: bool  # whether all of it came from a program's recordings


def _evaluated(run: RunFolder, options: Namespace, overrides: Mapping[str, Any]) -> _Evaluation:
    config = _config(run, options, overrides)
    seeds = list(config.seeds)
    policies = run.policies(options.checkpoint).select([run.history.position(s) for s in seeds])
    with config.make_model(len(seeds)) as model, np.errstate(all="ignore"):
        about = model.description
        require_same_variables(run, about)
        length = length_in(options.length, about)
        played = play_all(model, policies, config.eval_episodes)
    changes = problem_changes(run.path, config, run.config.eval_episodes)
    same = not changes and (model.deterministic or len(played) == run.config.eval_episodes)
    identity = stored_problem(run.path)
    if not (run.path / BASELINES).exists() or ("episode_budget" in overrides and not changes):
        baselines = baselines_for(config)
    elif same and identity is not None and identity.repeatable:
        baselines = run.baselines
    else:  # the constant is tuned once, as the policy was trained once
        baselines = replayed_baselines(config, run.baselines)

    skill = None
    if about.target is not None:
        constant = list(baselines.constant_action.values())
        formulas = _formulas(run, config, options.checkpoint)
        shows_progress = not is_replaying_only()
        skill = measure_skill(config, policies, seeds, constant, length, shows_progress, formulas)
        is_whole = seeds == run.history.seeds and not run.history.failures
        is_own = options.checkpoint == "last" and (options.out or run.path) == run.path
        if is_whole and is_own and not changes:
            stored_skill.store(run, skill)
    scene = _scene(config, baselines) if options.animation or options.window else None
    return _Evaluation(
        config, about, policies, played, changes, same, baselines, skill, scene, is_replaying_only()
    )


def _show(run: RunFolder, options: Namespace, found: _Evaluation) -> None:
    config = found.config
    seeds = list(config.seeds)
    returns, failures = mean_of(found.played)
    if options.checkpoint == "last":
        returns[np.isin(seeds, list(run.history.failures))] = np.nan
    if found.is_replayed:
        print(_REPLAYED)
    if found.changes:
        has_constant = (run.path / BASELINES).exists()
        tuned_on = "the run's problem" if has_constant else "this one, which the policy never saw"
        print(
            "This is not the problem that the policy was trained on: "
            f"{'; '.join(found.changes)}.\n"
            f"The baselines below are played on it too. The constant was tuned on {tuned_on}.\n"
        )
    pairs = zip(seeds, returns, strict=True)
    print(table([("seed", "return"), *((str(seed), f"{value:z.10g}") for seed, value in pairs)]))
    run.config = config  # so that the summary names the problem played
    print(f"\n{summary(run, returns, found.baselines, found.is_as_trained)}")
    for copy, reason in failures.items():
        print(f"Playing seed {seeds[copy]} stopped: {reason}.")

    folder = options.out or run.path
    if found.skill:
        _show_skill(found.skill, config.algorithm.label, found.description, folder)
    if twin := twin_of(config):
        from rain.reports.twins import closures_text

        alive = {s: found.policies.select(i) for i, s in enumerate(seeds) if i not in failures}
        if alive:
            print(f"\n{closures_text(config.algorithm.label, assess(twin, alive))}\n")

    from rain.runs.trajectory import as_dataset, write_trajectory

    dataset = as_dataset(found.played, seeds, found.description)
    first, *others = write_trajectory(dataset, found.description, folder)
    print(f"Trajectory: {' and '.join([str(folder / first), *others])}")
    if found.scene:
        _watch(config, found.scene, found.played[0], options.animation, options.window)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=("--env_options.",))
    if options.animation and options.animation.suffix.lower() not in (".gif", ".webp"):
        raise RainError(f"Cannot save {options.animation}: end its name with .gif or .webp.")
    run = RunFolder(options.folder)
    if options.dry_run:
        print(dry_run(partial(_costs, run, options, overrides), run.path))
        return
    with on_cluster(options.address):
        if options.rerun:
            with running(run.path):
                found = _evaluated(run, options, overrides)
        else:
            found = replayed_or_run(run.path, partial(_evaluated, run, options, overrides))
    _show(run, options, found)


if __name__ == "__main__":
    run_command(main)
