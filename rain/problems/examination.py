"""Run trial episodes of a problem before training, and keep what they show.

The trials give a control run under the default parameters. They also show whether the model is
random, where it is masked, and whether each parameter has any effect.
"""

import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, repeat
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rain.coordinates.fields import field_slices
from rain.observations.matching.findings import Findings
from rain.problems import program_trials, trials
from rain.problems.control_run import Sample, default_run
from rain.problems.episode import Episode
from rain.problems.masks import with_fill_values
from rain.problems.matching.matched import target_files
from rain.problems.plausibility import compare_with_control
from rain.problems.problem import Problem
from rain.problems.program_trials import FirstTrial, Repeatability
from rain.problems.task import Task, build_task
from rain.problems.trials import repeats, trial
from rain.rollouts.means import Weather
from rain.rollouts.rollout import EVALUATION_SEED, TRIAL_SEED
from rain.simulators.simulator import Session
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.files import file_versions, files_digest

logger = logging.getLogger(__name__)

# How many initial states to keep of a random model that takes no seed. This is enough for the
# evaluations, and takes little memory.
_REMEMBERED_STARTS = 200
_ROUNDING = 1e-12  # a parameter has an effect if it changes a value by more than this share
_WARNINGS_GIVEN: WeakKeyDictionary[Problem, list[list[str]]] = WeakKeyDictionary()
# Set during a dry run, to the behaviour that a program is assumed to have.
_PRESUMED: ContextVar[Repeatability | None] = ContextVar("presumed", default=None)
# Part of the cache key of a program's examination, so raising it has the program tried again.
_times_forgotten = 0


@dataclass(frozen=True, eq=False)
class Examination:
    """What the trial episodes showed of a model.

    Attributes:
        task: The task, with the masks and the simulator that the trials led to.
        control: A whole episode under the default parameters.
        training: Training's episodes under the default parameters. This is `control`, unless
            training is on hindcasts.
        episode_seconds: How long the control run took, if it was made.
        deterministic: Whether the seed makes no difference.
        comparable: Whether two episodes with the same seed are the same.
        reusable: Whether a hindcast may reuse the session of the hindcast before it.
        findings: What the user should be told of the target and the model.
        shares_spin_up: Whether episodes may be copies of one session that has spun up.
        fixed_length: Whether the model refuses to run for longer than an episode.
        first_trial: How a costly model responded to changing actions. Other models have none.
    """

    task: Task
    control: Sample
    training: Sample
    episode_seconds: float | None
    deterministic: bool
    comparable: bool
    reusable: bool
    findings: list[Findings]
    shares_spin_up: bool
    fixed_length: bool
    first_trial: FirstTrial | None = None

    @cached_property
    def weather(self) -> Weather:
        """The memory and the noise of what is scored."""
        with np.errstate(all="ignore"):
            return trials.weather(self.task, self.control)

    @cached_property
    def inputs_digest(self) -> str | None:
        """A digest of the input files, if the first trial covered only the start of an episode.

        It reveals a change of input that would show only in the later steps.
        """
        is_brief = self.first_trial is not None and self.task.problem.continues
        return self.task.simulator.inputs_digest() if is_brief else None

    @cached_property
    def control_answers(self) -> Array | None:
        """The control run's rewards and sizes, if the first trial was shorter than an episode."""
        if self.inputs_digest is None:
            return None
        return np.column_stack([self.control.rewards.mean(1), self.control.sizes])

    @cached_property
    def programs_digest(self) -> str:
        """A digest of the executables, among which is any that a script or a launcher starts."""
        return files_digest(self.task.simulator.executables)

    @np.errstate(all="ignore")
    def _has_effect(self, at: slice) -> bool:
        """Hold a parameter at each bound, and see whether anything departs from the control."""
        task = program_trials.for_trials(self.task)
        default = task.layout.default_action
        for bound in (task.layout.low, task.layout.high):
            held = default.copy()
            held[..., at] = bound[at]
            if (held == default).all():
                continue
            # The first step keeps the default, to catch a value that the model reads only once.
            actions = chain([default], repeat(held))
            if not self.control.is_reproduced_by(trial(task), actions, _ROUNDING):
                return True
        return False

    @cached_property
    def idle(self) -> list[str]:
        """The paths of the parameters that change nothing observed or scored in a whole episode."""
        if not self.comparable:
            logger.warning(
                "The model's noise hides whether each parameter acts, so that is not checked."
            )
            return []
        parameters = field_slices(self.task.layout.parameters)
        return [field.name for field, at in parameters if not self._has_effect(at)]

    def require_acting(self) -> None:
        """Raise if any parameter has no effect on the model."""
        if self.idle:
            raise RainError(
                f"Changing {', '.join(map(repr, self.idle))} has no effect on the model. "
                f"{self.task.simulator.idle_advice(self.idle[0])}. "
                "To go on regardless, set allow_idle_parameters: true."
            )


class _PresumedExamination(Examination):
    """Stands in for an examination in a dry run, where a program makes only its first call."""

    @property
    def weather(self) -> Weather:
        ones = np.ones(self.control.states.shape[-1])
        return Weather(ones, ones, is_forced=True)

    def require_acting(self) -> None:
        """Accept every parameter, since one call cannot show whether it has an effect."""


def _presumed_examination(task: Task, repeatability: Repeatability) -> Examination:
    layout = task.layout
    rewards = np.zeros((1, *(layout.leading or (1,))))
    first = Sample(layout.first_observed[None], layout.first_scored[None], rewards)
    return _PresumedExamination(
        task=task,
        control=first,
        training=first,
        episode_seconds=None,
        deterministic=repeatability.deterministic,
        comparable=True,
        reusable=False,
        findings=task.findings,
        shares_spin_up=False,
        fixed_length=False,
    )


def _warn_of_randomness(task: Task, repeats_from_seed: bool) -> None:
    simulator = task.simulator
    logger.warning(
        "The model is random, %s. RAIN averages its episodes%s. %s",
        "beyond the seed that it takes" if simulator.takes_seed else "and takes no seed",
        "" if repeats_from_seed else ", but its runs will not repeat or resume exactly",
        simulator.seeding_advice,
    )


class Control(NamedTuple):
    """The first run under the default parameters, and what it showed."""

    task: Task  # with its final masks
    sample: Sample
    session: Session  # which has been closed
    seconds: float
    findings: Findings
    first_trial: FirstTrial | None


@np.errstate(all="ignore")
def run_control(
    task: Task, watcher: Callable[[], Callable[[Episode], None]] = lambda: lambda _: None
) -> Control:
    """Run default physics, find any fill values in that run, and compare it with the target.

    If there are fill values, it is run again without them. Before each run, `watcher` gives what is
    to be called after each step.
    """
    first_trial = None
    if task.simulator.is_costly:
        first_trial = program_trials.first_trial(task)
        task = program_trials.recording(task, first_trial.digest)
    began = time.perf_counter()
    episode = trial(task, reporting=True)
    sample = default_run(episode, task.problem.episode_steps, watcher())
    seconds = episode.session.seconds or time.perf_counter() - began
    task = replace(task, simulator=task.simulator.after_trial(episode.session))

    is_observed = [~np.isnan(target.rows).all(0) for target in task.reported.values()]
    is_scored = (task.reported_weights > 0) & np.any(is_observed, 0)
    masks = with_fill_values(task.masks, task.layout, sample.observations, sample.states, is_scored)
    if masks:
        task = task.with_masks(masks)
        sample = default_run(trial(task, reporting=True), task.problem.episode_steps, watcher())
    findings = compare_with_control(task, sample, is_scored)
    return Control(
        task, replace(sample, compared=()), episode.session, seconds, findings, first_trial
    )


def _tell_once(problem: Problem, findings: Findings) -> None:
    given_before = _WARNINGS_GIVEN.setdefault(problem, [])
    if findings.warnings not in given_before:  # or each scenario would repeat them
        given_before.append(findings.warnings)
        findings.tell()


def _python_repeatability(task: Task, control: Sample) -> Repeatability:
    """Run a Python model with another seed, and then if need be with the control run's seed."""
    deterministic = repeats(control, trial(task, TRIAL_SEED + 1))
    comparable = deterministic or repeats(control, trial(task))
    return Repeatability(deterministic, comparable)


@np.errstate(all="ignore")
def _examine(task: Task) -> Examination:
    """Run all the trial episodes that a task needs before training."""
    problem = task.problem
    task, control, session, seconds, findings, first_trial = run_control(task)
    _tell_once(problem, findings)

    if first_trial:
        if session.took_extra_steps:
            program_trials.warn_of_more_calls(task)
        repeatability = program_trials.repeatability_of(task, control, first_trial.digest)
        task = program_trials.recording(task, first_trial.digest, repeatability)
    else:
        repeatability = _python_repeatability(task, control)
    deterministic = repeatability.deterministic
    comparable = repeatability.comparable
    if not (deterministic or (comparable and task.simulator.takes_seed)):
        _warn_of_randomness(task, comparable)
    if not comparable and task.simulator.can_copy():
        # Copies of one initial state may repeat, even though two calls of `build` do not.
        seeds = set(range(EVALUATION_SEED, EVALUATION_SEED + _REMEMBERED_STARTS))
        seeds |= set(range(TRIAL_SEED, TRIAL_SEED + _REMEMBERED_STARTS))
        task = replace(task, simulator=task.simulator.remembering(seeds))
        control = default_run(trial(task), problem.episode_steps)
        comparable = repeats(control, trial(task))

    training = control
    reusable = False
    if problem.hindcast:
        can_reuse = deterministic and task.simulator.can_begin_again
        reusable = can_reuse and trials.restarts_cleanly(control, task, session)
        training = trials.hindcasts(task, problem.hindcast.steps, reusable)
    return Examination(
        task=task,
        control=control,
        training=training,
        episode_seconds=seconds,
        deterministic=deterministic,
        comparable=comparable,
        reusable=reusable,
        findings=[*task.findings, findings],
        shares_spin_up=deterministic and problem.spin_up > 0 and task.simulator.can_copy(),
        fixed_length=repeatability.fixed_length,
        first_trial=first_trial,
    )


@lru_cache(maxsize=2)
def _posed_once(problem: Problem, options: str, versions: object) -> Task:
    """Return a cached task. `options` is JSON, and `versions` serves only as a cache key."""
    task = build_task(problem, json.loads(options))
    task.simulator.close()
    return task


def _pose_and_examine(problem: Problem, options: Mapping[str, Any]) -> Examination:
    task = build_task(problem, options)
    try:
        return _examine(task)
    finally:
        task.simulator.close()


@lru_cache(maxsize=16)
def _examine_once(problem: Problem, options: str, versions: object) -> Examination:
    """Return a cached examination. `options` is JSON, and `versions` is only a cache key."""
    return _pose_and_examine(problem, json.loads(options))


def examine(problem: Problem, options: Mapping[str, Any]) -> Examination:
    """Return a problem's examination, which is reused until its files or its options change."""
    try:
        key = json.dumps(options, sort_keys=True)
    except TypeError:  # options passed from Python that are not plain values
        return _pose_and_examine(problem, options)
    problems = problem.sites.problems.values() if problem.sites else [problem]
    model_files = [file for each in problems for file in each.model_files()]
    targets = [file for each in problems for file in target_files(each)]
    is_program = bool(model_files)
    generation = _times_forgotten if is_program else 0
    versions = (file_versions([*model_files, *targets]), generation)
    presumed = _PRESUMED.get()
    if is_program and presumed:
        return _presumed_examination(_posed_once(problem, key, versions), presumed)
    return _examine_once(problem, key, versions)


def forget_programs() -> None:
    """Have each program tried again, since it may have changed in ways that RAIN cannot see."""
    global _times_forgotten
    _times_forgotten += 1


@contextmanager
def assuming_program_behaviour(deterministic: bool) -> Iterator[None]:
    """Within this context, run a program only to its first call and assume the rest.

    A dry run uses this to count the starts that a command would take.

    Args:
        deterministic: Whether to assume that the program ignores its seed.
    """
    token = _PRESUMED.set(Repeatability(deterministic, comparable=True))
    try:
        yield
    finally:
        _PRESUMED.reset(token)
