"""Play a run's saved policies, print their returns beside the baselines, and save their skill."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rain.config import flags
from rain.config.model_time import length_in
from rain.config.run import Config
from rain.reports.skill import gain_kept, headline, leads_with_skill, side_effects, skill_table
from rain.reports.summary import summary
from rain.rollouts.model import Description
from rain.rollouts.rollout import Episodes, mean_of, play_all
from rain.runs import stored_skill
from rain.runs.folder import Run
from rain.runs.formulas import formulas_of
from rain.runs.playing import config_to_play, require_same_variables
from rain.runs.problem import problem_changes, stored_problem
from rain.support.cli import Parser, run_command, table
from rain.support.errors import RainError
from rain.verification.baselines import BASELINES, Baselines, baselines_for, replayed_baselines
from rain.verification.identity import problems_unchanging
from rain.verification.skill import Skill, measure_skill
from rain.verification.twins import assess, twin_of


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


def _watch(
    config: Config, played: Episodes, baselines: Baselines, animation: Path | None, window: bool
) -> None:
    from rain.envs.rendering import Track, baseline_tracks, watching

    with config.make_model() as model:
        beside = baseline_tracks(model, list(baselines.constant_action.values()))
        scene = watching.make_scene(config.env, model, beside)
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


@problems_unchanging()
def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=("--env_options.",))
    if options.animation and options.animation.suffix.lower() not in (".gif", ".webp"):
        raise RainError(f"Cannot save {options.animation}: end its name with .gif or .webp.")
    run = Run(options.folder)
    config = config_to_play(
        run, overrides | {"seeds": options.seeds, "eval_episodes": options.episodes}
    )
    seeds = list(config.seeds)
    policies = run.policies(options.checkpoint).select([run.history.position(s) for s in seeds])
    with config.make_model(len(seeds)) as model, np.errstate(all="ignore"):
        require_same_variables(run, model.description)
        length = length_in(options.length, model.description)
        played = play_all(model, policies, config.eval_episodes)
    returns, failures = mean_of(played)
    if options.checkpoint == "last":
        returns[np.isin(seeds, list(run.history.failures))] = np.nan
    changes = problem_changes(run.path, config, run.config.eval_episodes)
    has_constant = (run.path / BASELINES).exists()
    if changes:
        tuned_on = "the run's problem" if has_constant else "this one, which the policy never saw"
        print(
            f"This is not the problem that the policy was trained on: {'; '.join(changes)}.\n"
            f"The baselines below are played on it too. The constant was tuned on {tuned_on}.\n"
        )
    same = not changes and (model.deterministic or len(played) == run.config.eval_episodes)
    identity = stored_problem(run.path)
    if not has_constant or ("episode_budget" in overrides and not changes):
        baselines = baselines_for(config)
    elif same and identity is not None and identity.repeatable:
        baselines = run.baselines
    else:  # the constant is tuned once, as the policy was trained once
        baselines = replayed_baselines(config, run.baselines)
    pairs = zip(seeds, returns, strict=True)
    print(table([("seed", "return"), *((str(seed), f"{value:z.10g}") for seed, value in pairs)]))
    run.config = config  # so that the summary names the problem played
    print(f"\n{summary(run, returns, baselines, same)}")
    for copy, reason in failures.items():
        print(f"Playing seed {seeds[copy]} stopped: {reason}.")

    folder = options.out or run.path
    if model.description.target is not None:
        constant = list(baselines.constant_action.values())
        distilled = formulas_of(run) if options.checkpoint == "last" else {}
        formulas = {seed: distilled[seed] for seed in seeds if seed in distilled}
        skill = measure_skill(config, policies, seeds, constant, length, True, formulas)
        _show_skill(skill, config.algorithm.label, model.description, folder)
        is_whole = seeds == run.history.seeds and not run.history.failures
        if is_whole and not changes and options.checkpoint == "last" and folder == run.path:
            stored_skill.store(run, skill)

    if twin := twin_of(config):
        from rain.reports.twins import closures_text

        alive = {seed: policies.select(i) for i, seed in enumerate(seeds) if i not in failures}
        print(
            f"\n{closures_text(config.algorithm.label, assess(twin, alive))}\n" * bool(alive),
            end="\n",
        )

    from rain.runs.trajectory import as_dataset, write_trajectory

    dataset = as_dataset(played, seeds, model.description)
    first, *others = write_trajectory(dataset, model.description, folder)
    print(f"Trajectory: {' and '.join([str(folder / first), *others])}")
    if options.animation or options.window:
        _watch(config, played[0], baselines, options.animation, options.window)


if __name__ == "__main__":
    run_command(main)
