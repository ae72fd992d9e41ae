"""Play a run's saved policies beside their baselines, and write their skill and trajectories."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rain.baselines.constant import (
    BASELINES,
    Baselines,
    baselines_for,
    replayed_baselines,
    write_baselines,
)
from rain.baselines.seen_observations import relabelling, samples_by_site
from rain.config.model_time import length_in
from rain.config.run import Config
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.reports.curves import save_learning_curve
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import Episodes, mean_returns_of, play_all
from rain.runs import stamps, stored_skill
from rain.runs.evaluation_config import config_to_play, require_same_variables
from rain.runs.folder import RunFolder
from rain.runs.replaying import replayed_or_run, running
from rain.runs.stored_fingerprint import problem_changes, stored_problem
from rain.runs.stored_formulas import formulas_of
from rain.scoring.accumulator import Relabelling
from rain.simulators.program.run_storage import is_replaying_only
from rain.support.arrays import Array
from rain.support.cores import require_memory
from rain.support.errors import RainError
from rain.verification.costs import Cost, evaluation_costs
from rain.verification.gain import Gain, gain_in_return
from rain.verification.memory import evaluation_bytes
from rain.verification.skill import Skill, measure_skill

#: The config keys that an evaluation may override.
SETTINGS = ("env", "env_options", "episode_budget")


@dataclass(frozen=True)
class Request:
    """What to evaluate, and where to write it. `Run.evaluate` describes the fields."""

    seeds: Any = None
    checkpoint: str = "last"
    episodes: Any = None
    length: int | str | None = None
    out: Path | None = None
    animation: Path | None = None
    window: bool = False
    rerun: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.animation and self.animation.suffix.lower() not in (".gif", ".webp"):
            raise RainError(f"Cannot save {self.animation}: end its name with .gif or .webp.")

    def config_for(self, run: RunFolder) -> Config:
        """Return the run's config, with the changes that were asked for."""
        changes = {**self.settings, "seeds": self.seeds, "eval_episodes": self.episodes}
        return config_to_play(run, changes)


@dataclass(frozen=True)
class Evaluation:
    """What an evaluation found."""

    config: Config
    description: Description
    policies: Policy
    played: list[Episodes]
    returns: Array  # for each of the config's seeds; NaN if it failed
    failures: dict[int, str]  # why playing stopped, by the position of the seed
    changes: list[str]  # to the problem, since training
    is_as_trained: bool  # whether the returns are those of training's own evaluations
    baselines: Baselines
    skill: Skill | None  # None if there is no target, and the returns settle the gain
    gain: Gain
    scene: Any  # what an animation is drawn from, if one was asked for
    is_replayed: bool  # whether all of it came from a program's recordings
    trajectory_files: list[str] = field(default_factory=list)


def _formulas(run: RunFolder, config: Config, checkpoint: str) -> dict[int, Formula]:
    if checkpoint != "last":
        return {}
    distilled = formulas_of(run)
    return {seed: distilled[seed] for seed in config.seeds if seed in distilled}


def costs(run: RunFolder, request: Request) -> tuple[Model, list[Cost]]:
    """Return the model, and what each part of the evaluation would cost."""
    config = request.config_for(run)
    with config.with_held_out_sites().make_model() as model:
        length = length_in(request.length, model.description)
        formula_count = len(_formulas(run, config, request.checkpoint))
        return model, evaluation_costs(config, model, length, formula_count)


def tuned_again(run: RunFolder, config: Config) -> Baselines:
    """Tune a run's best constant within a config's budget, and keep the better of old and new.

    A run has one best constant, which all its later results are set beside.
    """
    found = baselines_for(config.model_copy(update={"eval_episodes": run.config.eval_episodes}))
    old = run.baselines
    is_old_better = old.own_error is not None and (old.episodes_tried or 0) > (
        found.episodes_tried or 0
    )
    if is_old_better and found.cut_short:
        return old
    write_baselines(run.path / BASELINES, found)
    run.baselines = found
    save_learning_curve(run)
    return found


def _needs_new_constant(run: RunFolder, config: Config) -> bool:
    return not (run.path / BASELINES).exists() or stamps.has_outdated_constant(run, config)


def _baselines(run: RunFolder, config: Config, is_as_trained: bool) -> Baselines:
    if _needs_new_constant(run, config):
        return baselines_for(config)
    fingerprint = stored_problem(run.path)
    if is_as_trained and fingerprint is not None and fingerprint.repeatable:
        return run.baselines
    # The constant is tuned once, as the policy was trained once.
    return replayed_baselines(config, run.baselines)


def _scene(config: Config, baselines: Baselines) -> Any:
    from rain.envs.rendering import baseline_tracks, watching

    with config.make_model() as model:
        beside = baseline_tracks(model, baselines.constant.tolist())
        return watching.make_scene(config.env, model, beside)


def _is_of_whole_run(run: RunFolder, request: Request, seeds: list[int]) -> bool:
    """Whether the skill is that of every seed's last policy, which is what a report shows."""
    has_every_seed = seeds == run.history.seeds
    is_in_runs_folder = request.out in (None, run.path)
    return has_every_seed and is_in_runs_folder and request.checkpoint == "last"


def _parts_of_another_problem(run: RunFolder, about: Description) -> Relabelling:
    """Return the part that each point is reported under, by whether the policy saw its data."""
    stored = stored_problem(run.path)
    if stored and stored.observed is not None:
        return relabelling(about, stored.observed)
    with suppress(RainError), run.config.make_model() as trained:  # an earlier release kept none
        if not problem_changes(run.path, run.config):
            samples = samples_by_site(trained.description)
            return relabelling(about, [each for of_site in samples for each in of_site])
    return relabelling(about, [])


def _measure(run: RunFolder, request: Request) -> Evaluation:
    """Do all the work that needs the model."""
    config = request.config_for(run)
    seeds = list(config.seeds)
    policies = run.policies_of(seeds, request.checkpoint)
    with config.with_held_out_sites().make_model(len(seeds)) as model, np.errstate(all="ignore"):
        description = model.description
        require_same_variables(run, description)
        length = length_in(request.length, description)
        require_memory(evaluation_bytes(config, model, length))
        played = play_all(model, policies, config.eval_episodes)
    returns, failures = mean_returns_of(played)
    if request.checkpoint == "last":
        returns[np.isin(seeds, list(run.history.failures))] = np.nan

    changes = problem_changes(run.path, config, run.config.eval_episodes)
    has_same_episodes = model.deterministic or len(played) == run.config.eval_episodes
    is_as_trained = has_same_episodes and not changes and not stamps.is_edited(run, config)
    if "episode_budget" in request.settings and not changes:
        tuned_again(run, config)
    baselines = _baselines(run, config, is_as_trained)

    skill = None
    returns_suffice = stored_skill.returns_suffice(model, baselines)
    if description.target is not None or not returns_suffice:
        skill = measure_skill(
            config,
            policies,
            seeds,
            baselines,
            length,
            failed_seeds=run.history.failures if request.checkpoint == "last" else (),
            formulas=_formulas(run, config, request.checkpoint),
            relabelling=_parts_of_another_problem(run, description) if changes else None,
            progress=not is_replaying_only(),
        )
        if _is_of_whole_run(run, request, seeds) and not changes:
            stored_skill.store(run, skill, config)
        if request.out in (None, run.path):
            is_own_problem = stamps.is_own_problem(run, config)
            stamps.stamp(run, stored_skill.TABLE, config if is_own_problem else None)
    gain = gain_in_return(returns, baselines, description.episode_steps)
    return Evaluation(
        config=config,
        description=description,
        policies=policies,
        played=played,
        returns=returns,
        failures=failures,
        changes=changes,
        is_as_trained=is_as_trained,
        baselines=baselines,
        skill=skill,
        gain=skill.gain if skill and not returns_suffice else gain,
        scene=_scene(config, baselines) if request.animation or request.window else None,
        is_replayed=is_replaying_only(),
    )


def _frames(found: Evaluation) -> Any:
    from rain.envs.rendering import Track, watching

    return watching.frames(found.scene, Track.of(found.played[0]))


def evaluate(run: RunFolder, request: Request) -> Evaluation:
    """Play the policies, and write the skill, the trajectory and any animation."""
    if request.rerun:
        with running(run.path):
            found = _measure(run, request)
    else:
        found = replayed_or_run(run.path, partial(_measure, run, request))

    from rain.runs.trajectory import as_dataset, write_trajectory  # xarray is slow to import

    folder = request.out or run.path
    if found.skill:
        stored_skill.write_tables(found.skill, folder)
    dataset = as_dataset(found.played, found.config.seeds, found.description)
    files = write_trajectory(dataset, found.description, folder)
    if request.animation:
        from rain.envs.rendering import watching

        watching.save_animation(_frames(found), request.animation)
    return replace(found, trajectory_files=files)


def show_in_window(found: Evaluation) -> None:
    """Show the first seed's episode, until it ends or the window is closed."""
    from rain.envs.rendering import watching

    window = watching.Window(found.config.env)
    for frame in _frames(found):
        window.show(frame)
        if not window.open:
            break
    window.close()


def change_notice(run: RunFolder, found: Evaluation) -> str:
    """Return what must be said of an evaluation on another problem than training's."""
    tuned_on = "this one, which the policy never saw"
    if not _needs_new_constant(run, found.config):
        tuned_on = "the run's problem"
    return (
        f"This is not the problem that the policy was trained on: {'; '.join(found.changes)}.\n"
        f"The baselines below are played on it too. The constant was tuned on {tuned_on}."
    )
