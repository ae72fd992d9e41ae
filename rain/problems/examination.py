"""What RAIN learns of a problem before training: its default run, its randomness, what acts."""

import json
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, repeat
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rain.coordinates.fields import places
from rain.observations.matching.findings import Findings
from rain.problems import program_trials, trials
from rain.problems.masks import with_fill_values
from rain.problems.matching.matched import target_files
from rain.problems.plausibility import compare_with_control
from rain.problems.problem import Problem
from rain.problems.program_trials import FirstTrial, Habits
from rain.problems.task import Task, pose
from rain.problems.trials import Sample, default_run, repeats, trial
from rain.rollouts.means import Weather
from rain.rollouts.rollout import EVALUATION_SEED, TRIAL_SEED
from rain.support.errors import RainError
from rain.support.files import file_versions

logger = logging.getLogger(__name__)

_REMEMBERED = 200  # starts of a model that takes no seed: enough for evaluations, little memory
_TOLD: WeakKeyDictionary[Problem, list[list[str]]] = WeakKeyDictionary()
_PRESUMED: ContextVar[Habits | None] = ContextVar("presumed", default=None)
_times_forgotten = 0


@dataclass(frozen=True, eq=False)
class Examination:
    """The findings of some trial episodes."""

    task: Task
    control: Sample  # a whole episode under the defaults
    training: Sample  # the same, or hindcasts if training is on those
    episode_seconds: float | None
    deterministic: bool  # whether the seed makes no difference
    comparable: bool  # whether two episodes with one seed are the same
    reusable: bool  # whether a hindcast may use the last one's session
    findings: list[Findings]
    shares_spin_up: bool  # whether episodes may be copies of one session that has spun up
    fixed_length: bool  # whether the model refuses to run for longer than an episode
    first_trial: FirstTrial | None = None  # of a costly model

    @cached_property
    def weather(self) -> Weather:
        """The memory and the noise of what is scored."""
        with np.errstate(all="ignore"):
            return trials.weather(self.task, self.control)

    @cached_property
    def inputs_digest(self) -> str | None:
        """What stands for the later steps, if the first trial took only an episode's first."""
        is_brief = self.first_trial is not None and self.task.problem.continues
        return self.task.simulator.inputs_digest() if is_brief else None

    @np.errstate(all="ignore")
    def _acts(self, at: slice) -> bool:
        """Hold a parameter at each bound, and see whether anything departs from the control."""
        task = program_trials.for_trials(self.task)
        default = task.layout.default_action
        for bound in task.layout.limits[:2]:
            held = default.copy()
            held[..., at] = bound[at]
            # The first step keeps the default, to catch a value that the model reads only once.
            actions = chain([default], repeat(held))
            if (held != default).any() and not self.control.is_followed(
                trial(task), actions, 1e-12
            ):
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


class _Presumption(Examination):
    """What is taken for granted of a program that has made only its first call."""

    @property
    def weather(self) -> Weather:
        ones = np.ones(self.control.states.shape[-1])
        return Weather(ones, ones, is_forced=True)

    def require_acting(self) -> None:
        """Nothing shows that yet."""


def _presumption(task: Task, habits: Habits) -> Examination:
    layout = task.layout
    rewards = np.zeros((1, *(layout.leading or (1,))))
    first = Sample(layout.first_observed[None], layout.first_scored[None], rewards)
    return _Presumption(
        task, first, first, None, habits.deterministic, True, False, task.findings, False, False
    )


def _warn_of_randomness(task: Task, repeats_from_seed: bool) -> None:
    simulator = task.simulator
    logger.warning(
        "The model is random, %s. RAIN averages its episodes%s. %s",
        "beyond the seed that it takes" if simulator.takes_seed else "and takes no seed",
        "" if repeats_from_seed else ", but its runs will not repeat or resume exactly",
        simulator.seeding_advice,
    )


def _with_masks(task: Task, control: Sample) -> tuple[Task, Sample, Findings]:
    """Find any fill values in the control run, and hold that run beside the target."""
    is_observed = [~np.isnan(target.rows).all(0) for target in task.reported.values()]
    is_scored = (task.reported_weights > 0) & np.any(is_observed, 0)
    if masks := with_fill_values(
        task.masks, task.layout, control.observations, control.states, is_scored
    ):
        task = task.with_masks(masks)
        control = default_run(trial(task), task.problem.episode_steps)
    findings = compare_with_control(task, control.states, is_scored)
    told = _TOLD.setdefault(task.problem, [])
    if findings.warnings not in told:  # each climate would say it again
        told.append(findings.warnings)
        findings.tell()
    return task, control, findings


def _habits_of_python(task: Task, control: Sample) -> Habits:
    deterministic = repeats(control, trial(task, TRIAL_SEED + 1))
    return Habits(deterministic, deterministic or repeats(control, trial(task)))


@np.errstate(all="ignore")
def _examine(task: Task) -> Examination:
    problem = task.problem
    first_trial = None
    if task.simulator.is_costly:
        first_trial = program_trials.first_trial(task)
        task = program_trials.recording(task, first_trial.digest)
    began = time.perf_counter()
    episode = trial(task)
    control = default_run(episode, problem.episode_steps)
    seconds = episode.session.seconds or time.perf_counter() - began
    task = replace(task, simulator=task.simulator.after_trial(episode.session))
    task, control, findings = _with_masks(task, control)

    if first_trial:
        if episode.session.went_on:
            program_trials.warn_of_more_calls(task)
        habits = program_trials.habits_of(task, control, first_trial.digest)
        task = program_trials.recording(task, first_trial.digest, habits)
    else:
        habits = _habits_of_python(task, control)
    deterministic = habits.deterministic
    comparable = habits.comparable
    if not (deterministic or (comparable and task.simulator.takes_seed)):
        _warn_of_randomness(task, comparable)
    if not comparable and task.simulator.can_copy():
        seeds = {first + n for first in (EVALUATION_SEED, TRIAL_SEED) for n in range(_REMEMBERED)}
        task = replace(task, simulator=task.simulator.remembering(seeds))
        control = default_run(trial(task), problem.episode_steps)
        comparable = repeats(control, trial(task))

    training = control
    reusable = False
    if problem.hindcast:
        can_reuse = deterministic and task.simulator.can_begin_again
        reusable = can_reuse and trials.forgets(control, task, episode.session)
        training = trials.hindcasts(task, problem.hindcast.steps, reusable)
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
        fixed_length=habits.fixed_length,
        first_trial=first_trial,
    )


@lru_cache(maxsize=2)
def _posed_once(problem: Problem, options: str, versions: object) -> Task:
    task = pose(problem, json.loads(options))
    task.simulator.close()
    return task


def _pose_and_examine(problem: Problem, options: Mapping[str, Any]) -> Examination:
    task = pose(problem, options)
    try:
        return _examine(task)
    finally:
        task.simulator.close()


@lru_cache(maxsize=16)
def _examine_once(problem: Problem, options: str, versions: object) -> Examination:
    return _pose_and_examine(problem, json.loads(options))


def examine(problem: Problem, options: Mapping[str, Any]) -> Examination:
    """Return a problem's examination, which is made once for all of a process's models."""
    try:
        key = json.dumps(options, sort_keys=True)
    except TypeError:  # options passed from Python that are not plain values
        return _pose_and_examine(problem, options)
    problems = problem.sites.problems.values() if problem.sites else [problem]
    model_files = [file for each in problems for file in each.model_files()]
    targets = [file for each in problems for file in target_files(each)]
    versions = file_versions([*model_files, *targets]), _times_forgotten if model_files else 0
    if model_files and (habits := _PRESUMED.get()):
        return _presumption(_posed_once(problem, key, versions), habits)
    return _examine_once(problem, key, versions)


def forget_programs() -> None:
    """Have each program tried again, since it may have changed in ways that RAIN cannot see."""
    global _times_forgotten
    _times_forgotten += 1


@contextmanager
def presuming(deterministic: bool) -> Iterator[None]:
    """A context in which a program is run only to its first call, to see what it would cost."""
    before = _PRESUMED.set(Habits(deterministic, comparable=True))
    try:
        yield
    finally:
        _PRESUMED.reset(before)
