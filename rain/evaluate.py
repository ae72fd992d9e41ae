"""Play a run's saved policies, print their returns beside the baselines, and save trajectories."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rain.config.loading import load_config
from rain.envs.registry import make_model
from rain.models.rollout import Episodes, play
from rain.reports.summary import summary
from rain.runs.folder import CONFIG, Run
from rain.support.cli import Parser, run_command, table
from rain.support.errors import RainError
from rain.verification.baselines import baselines_for


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser("evaluate", __doc__)
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_argument("--seeds", "--seed", help="3, 1-10 or 1,4,7 (default: all of the run's)")
    parser.add_argument("--checkpoint", choices=("last", "best"), default="last")
    parser.add_argument("--episodes", help="episodes to average, where starts are random")
    parser.add_argument("--out", type=Path, help="folder for the trajectory files (default: DIR)")
    parser.add_argument("--window", action="store_true", help="watch the first seed in a window")
    parser.add_argument("--animation", type=Path, help="save the first seed as FILE.gif or .webp")
    return parser.parse_args(argv)


def _watch(run: Run, played: Episodes, animation: Path | None, window: bool) -> None:
    from rain.envs.rendering import watching

    env, length = run.config.env, played.lengths[0]
    scene = watching.make_scene(env, make_model(env, **run.config.model_options))
    episode = played.observations[: length + 1, 0], played.actions[:length, 0]
    if animation:
        watching.save_animation(watching.frames(scene, *episode), animation)
        print(f"Animation:  {animation}")
    if window:
        screen = watching.Window(env)
        for frame in watching.frames(scene, *episode):
            screen.show(frame)
            if not screen.open:
                break
        screen.close()


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = _parse(argv)
    if options.animation and options.animation.suffix.lower() not in (".gif", ".webp"):
        raise RainError(f"Cannot save {options.animation}: end its name with .gif or .webp.")
    run = Run(options.folder)
    given = {"seeds": options.seeds, "eval_episodes": options.episodes}
    config = load_config(run.path / CONFIG, {key: v for key, v in given.items() if v is not None})
    seeds = list(config.seeds)
    policies = run.policies(options.checkpoint).select([run.position(seed) for seed in seeds])
    model = make_model(config.env, len(seeds), **config.model_options)
    episodes = 1 if model.deterministic else config.eval_episodes
    with np.errstate(all="ignore"):
        played = [play(model, policies, episode) for episode in range(episodes)]
    returns = np.mean([each.returns for each in played], axis=0)
    if options.checkpoint == "last":
        returns[np.isin(seeds, list(run.history.failures))] = np.nan
    same = model.deterministic or episodes == run.config.eval_episodes
    pairs = zip(seeds, returns, strict=True)
    print(table([("seed", "return"), *((str(seed), f"{value:.10g}") for seed, value in pairs)]))
    print(f"\n{summary(run, returns, run.baselines if same else baselines_for(config), same)}")
    for copy, reason in played[0].failures.items():
        print(f"Playing seed {seeds[copy]} stopped: {reason}.")

    from rain.runs.trajectory import as_dataset, write_trajectory

    folder = options.out or run.path
    write_trajectory(as_dataset(played, seeds, model.description), folder)
    print(f"Trajectory: {folder / 'trajectory.csv'} and trajectory.nc")
    if options.animation or options.window:
        _watch(run, played[0], options.animation, options.window)


if __name__ == "__main__":
    run_command(main)
