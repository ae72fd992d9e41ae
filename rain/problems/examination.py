"""What RAIN learns of a problem before training: its default run, its randomness, what acts."""

import json
import logging
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, repeat
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rain.coordinates.fields import places
from rain.observations.matching.findings import Findings
from rain.problems.episode import Episode, new_episode
from rain.problems.masks import with_fill_values
from rain.problems.matching.matched import target_files
from rain.problems.plausibility import compare_with_control
from rain.problems.problem import Problem
from rain.problems.task import Task, pose
from rain.problems.weather import weather_of
from rain.rollouts.means import Weather
from rain.rollouts.rollout import EVALUATION_SEED, FIRST_SPARE_EPISODE, brief_decisions
from rain.support.arrays import Array
from rain.support.cores import require_memory
from rain.support.errors import RainError, SessionError
from rain.support.files import file_versions

logger = logging.getLogger(__name__)

_SEED = EVALUATION_SEED + FIRST_SPARE_EPISODE
_SAMPLED_STEPS = 100  # of hindcasts, to set the scales for learning
_COSTLY_HINDCASTS = 3  # the same, where each episode is costly
_REMEMBERED = 200  # starts of a model that takes no seed: enough for evaluations, little memory
_SHAKE = 0.02  # of a parameter's range
_TOLD: WeakKeyDictionary[Problem, list[list[str]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Sample:
    """Steps under the default action. Each array has the steps first."""

    observations: Array
    states: Array
    rewards: Array  # (step, point)


def _trial(task: Task, seed: int = _SEED, decisions: int | None = None) -> Episode:
    """Begin an episode at the control run's start."""
    start = task.starts.choose(_SEED)
    return new_episode(task, seed, start, decisions or task.problem.episode_steps)


def _failure(episode: Episode, decisions: int) -> RainError:
    task = episode.task
    defaults = ", ".join(
        f"{field.name}={task.layout.limits[2, at].mean():.4g}"
        for field, at in places(task.layout.parameters)
    )
    steps = task.problem.model_steps(decisions)
    return episode.reward_error or RainError(
        task.simulator.describe_failure(episode.steps, steps, defaults, episode.failure)
    )


def _try_going_on(episode: Episode, first: Array) -> None:
    """Raise if a finished episode cannot be continued, and warn if that takes it back."""
    last = episode.session.observed()
    try:
        episode.session.carry_on()
        now = episode.session.observed()
    except SessionError as error:
        raise RainError(f"The program cannot go on from its restart files: {error}.") from None
    has_moved = ~np.isclose(last, first, equal_nan=True)
    if has_moved.any() and not np.isclose(now, last, 1e-4)[has_moved].any():
        logger.warning(
            "After a restart, the program's first call repeats nothing of its last one. Check "
            "that it reads the files under 'restart', or each episode will start afresh."
        )


def _default_run(episode: Episode, decisions: int, tries_going_on: bool = False) -> Sample:
    if not episode.is_running:
        raise RainError("The model's first observation is not finite. Check 'build' and 'observe'.")
    firsts = episode.observation, episode.state, episode.rewards
    needed = 8 * decisions * sum(first.size for first in firsts)
    require_memory(needed, f"The {decisions:,} steps of an episode")
    sample = Sample(*(np.empty((decisions, *first.shape)) for first in firsts))
    for step in range(decisions):
        episode.step(episode.task.layout.default_action)
        if not episode.is_running:
            raise _failure(episode, decisions)
        sample.observations[step] = episode.observation
        sample.states[step] = episode.state
        sample.rewards[step] = episode.rewards
    if tries_going_on:
        _try_going_on(episode, firsts[0])
    episode.session.close()
    if not np.isfinite(sample.rewards).all():
        task = episode.task
        has_gaps = (
            task.problem.reward and task.reward.has_target and np.isnan(task.target.rows).any()
        )
        hint = " The target has NaN, so return a reward for each value, or use np.nansum."
        raise RainError(
            "The reward is not finite under the defaults. Check 'score' and 'reward'."
            + (hint if has_gaps else "")
        )
    return sample


def _follows(control: Sample, episode: Episode, actions: Iterable[Array], rtol: float) -> bool:
    """Whether an episode, under some actions, goes as the control run did."""
    for action, observation, state in zip(actions, control.observations, control.states):  # noqa: B905
        episode.step(action)
        for found, expected in ((episode.observation, observation), (episode.state, state)):
            if not np.allclose(found, expected, rtol, 0, equal_nan=True):
                return False
    return True


def _repeats(control: Sample, episode: Episode) -> bool:
    return _follows(control, episode, repeat(episode.task.layout.default_action), 0)


def _with_recordings(task: Task) -> tuple[Task, float]:
    """Return a task that makes no run twice, if the first steps of two runs are the same.

    Also return the seconds that a whole episode would take, since a recording does not show that.
    """
    decisions = brief_decisions(task.problem.episode_steps, task.problem.substeps)

    def first_steps(seed: int) -> Array:
        sample = _default_run(_trial(task, seed), decisions)
        return np.concatenate([sample.observations, sample.states], -1)

    began = time.perf_counter()
    first = first_steps(_SEED)
    seconds = (time.perf_counter() - began) * task.problem.episode_steps / decisions
    ignores_seed = np.array_equal(first, first_steps(_SEED + 1), equal_nan=True)
    if not (ignores_seed or np.array_equal(first, first_steps(_SEED), equal_nan=True)):
        return task, seconds
    return replace(task, simulator=task.simulator.recording(first, ignores_seed)), seconds


def _runs_on(task: Task) -> bool:
    """Whether the model can be asked for more than an episode's steps."""
    decisions = task.problem.episode_steps + 1
    try:
        _default_run(_trial(task, decisions=decisions), decisions)
    except RainError:
        return False
    return True


def _forgets(control: Sample, used: Episode) -> bool:
    """Whether a session that begins again keeps nothing of its last episode."""
    task = used.task
    used.step(np.broadcast_to(task.layout.limits[1], task.layout.default_action.shape))
    return _repeats(control, Episode(task, used.session, task.starts.choose(_SEED)))


def _hindcasts(task: Task, decisions: int, reusable: bool) -> Sample:
    """Return what training's episodes are like before any learning."""
    count = _COSTLY_HINDCASTS if task.simulator.is_costly else max(_SAMPLED_STEPS // decisions, 10)
    samples = []
    episode = None
    for seed in range(_SEED, _SEED + count):
        start = task.starts.choose(seed, for_training=True)
        if episode and reusable:
            episode = Episode(task, episode.session, start)
        else:
            episode = new_episode(task, seed, start, decisions)
        samples.append(_default_run(episode, decisions))
    return Sample(
        np.concatenate([sample.observations for sample in samples]),
        np.concatenate([sample.states for sample in samples]),
        np.concatenate([sample.rewards for sample in samples]),
    )


def _weather(task: Task, control: Sample) -> Weather:
    """Run once more, with another seed and slightly shaken parameters."""
    low, high, _ = task.layout.limits
    default = task.layout.default_action
    random = np.random.default_rng(0)
    episode = _trial(task, _SEED + 1)
    states = np.empty_like(control.states)
    for step in range(len(states)):
        shake = _SHAKE * (high - low) * random.normal(size=default.shape)
        episode.step(np.clip(default + shake, low, high))
        states[step] = episode.state
    episode.session.close()
    if not episode.is_running:
        raise RainError(
            f"The model failed when its parameters were shaken by {_SHAKE:.0%} of their ranges"
            f"{episode.failure}. Learning must do that, so narrow their bounds."
        )
    return weather_of(control.states, states, task.layout.scored)


def _warn_of_randomness(task: Task, repeats_from_seed: bool) -> None:
    simulator = task.simulator
    logger.warning(
        "The model is random, %s. RAIN averages its episodes%s. %s",
        "beyond the seed that it takes" if simulator.takes_seed else "and takes no seed",
        "" if repeats_from_seed else ", but its runs will not repeat or resume exactly",
        simulator.seeding_advice,
    )


@dataclass(frozen=True, eq=False)
class Examination:
    """The findings of some trial episodes."""

    task: Task
    control: Sample  # a whole episode under the defaults
    training: Sample  # the same, or hindcasts if training is on those
    episode_seconds: float
    deterministic: bool  # whether the seed makes no difference
    comparable: bool  # whether two episodes with one seed are the same
    reusable: bool  # whether a hindcast may use the last one's session
    findings: list[Findings]
    shares_spin_up: bool  # whether episodes may be copies of one session that has spun up
    fixed_length: bool  # whether the model refuses to run for longer than an episode

    @cached_property
    def weather(self) -> Weather:
        """The memory and the noise of what is scored."""
        with np.errstate(all="ignore"):
            return _weather(self.task, self.control)

    @np.errstate(all="ignore")
    def _acts(self, at: slice) -> bool:
        """Hold a parameter at each bound, and see whether anything departs from the control."""
        default = self.task.layout.default_action
        for bound in self.task.layout.limits[:2]:
            held = default.copy()
            held[..., at] = bound[at]
            # The first step keeps the default, to catch a value that the model reads only once.
            if not _follows(self.control, _trial(self.task), chain([default], repeat(held)), 1e-12):
                return True
        return False

    @cached_property
    def idle(self) -> list[str]:
        """The paths of the parameters that change nothing observed or scored in a whole episode."""
        if not self.comparable:
            logger.warning("Its noise hides whether each parameter acts, so that is not checked.")
            return []
        parameters = places(self.task.layout.parameters)
        return [field.name for field, at in parameters if not self._acts(at)]

    def require_acting(self) -> None:
        """Raise if a parameter is idle."""
        if self.idle:
            raise RainError(
                f"Changing {', '.join(map(repr, self.idle))} has no effect on the model. "
                f"{self.task.simulator.idle_advice(self.idle[0])}. "
                "To go on regardless, set allow_idle_parameters: true."
            )


@np.errstate(all="ignore")
def _examine(problem: Problem, options: Mapping[str, Any]) -> Examination:
    task = pose(problem, options)
    if task.simulator.is_costly:
        logger.info(
            "Trying the program%s: three episodes, and at most two for each parameter.",
            f" with {dict(options)}" if options else "",
        )
    seconds = None
    if task.simulator.can_record:
        task, seconds = _with_recordings(task)
    began = time.perf_counter()
    episode = _trial(task)
    control = _default_run(episode, problem.episode_steps, tries_going_on=problem.continues)
    seconds = seconds or time.perf_counter() - began
    task = replace(task, simulator=task.simulator.after_trial(episode.session))
    is_observed = [~np.isnan(target.rows).all(0) for target in task.reported.values()]
    is_scored = (task.reported_weights > 0) & np.any(is_observed, 0)
    if masks := with_fill_values(
        task.masks, task.layout, control.observations, control.states, is_scored
    ):
        task = task.with_masks(masks)
        episode = _trial(task)
        control = _default_run(episode, problem.episode_steps)
    findings = compare_with_control(task, control.states, is_scored)
    if findings.warnings not in _TOLD.setdefault(problem, []):  # each climate would say it again
        _TOLD[problem].append(findings.warnings)
        findings.tell()

    deterministic = _repeats(control, _trial(task, _SEED + 1))
    comparable = deterministic or _repeats(control, _trial(task))
    if not (deterministic or (comparable and task.simulator.takes_seed)):
        _warn_of_randomness(task, comparable)
    if not comparable and task.simulator.can_copy():
        seeds = {first + n for first in (EVALUATION_SEED, _SEED) for n in range(_REMEMBERED)}
        task = replace(task, simulator=task.simulator.remembering(seeds))
        control = _default_run(_trial(task), problem.episode_steps)
        comparable = _repeats(control, _trial(task))

    training = control
    reusable = False
    if problem.hindcast:
        reusable = deterministic and task.simulator.can_begin_again and _forgets(control, episode)
        training = _hindcasts(task, problem.hindcast.steps, reusable)
    return Examination(
        task,
        control,
        training,
        seconds,
        deterministic,
        comparable,
        reusable,
        [*task.findings, findings],
        shares_spin_up=deterministic and problem.spin_up > 0 and task.simulator.can_copy(),
        fixed_length=task.simulator.may_stop_itself
        and not problem.continues
        and not _runs_on(task),
    )


@lru_cache(maxsize=16)
def _examine_once(problem: Problem, options: str, versions: object) -> Examination:
    return _examine(problem, json.loads(options))


def examine(problem: Problem, options: Mapping[str, Any]) -> Examination:
    """Return a problem's examination, which is made once for all of a process's models."""
    try:
        key = json.dumps(options, sort_keys=True)
    except TypeError:  # options passed from Python that are not plain values
        return _examine(problem, options)
    return _examine_once(
        problem, key, file_versions([*problem.model_files(), *target_files(problem)])
    )
