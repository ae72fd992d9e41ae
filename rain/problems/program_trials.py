"""Learn in as few runs as possible whether a program repeats itself, and how long it can run."""

import hashlib
import logging
from dataclasses import dataclass, replace

import numpy as np

from rain.problems.task import Task
from rain.problems.trials import Sample, repeats, trial, try_going_on
from rain.rollouts.rollout import TRIAL_SEED, brief_decisions
from rain.simulators.program.pipes import USE_CHUNKS
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FirstTrial:
    """A run under actions that keep changing. Each command that starts the program begins so."""

    digest: str
    #: After each decision: the mean reward, and the size of a mixture of the observations.
    answers: Array


@dataclass(frozen=True)
class Habits:
    """How a model's runs differ from each other."""

    deterministic: bool  # whether the seed makes no difference
    comparable: bool  # whether two episodes with one seed are the same
    fixed_length: bool = False  # whether it refuses to run for longer than an episode


def _trial_length(task: Task) -> int:
    """With restart files, an episode is long enough to be worth not repeating."""
    problem = task.problem
    if problem.continues:
        return brief_decisions(problem.episode_steps, problem.substeps)
    return int(problem.episode_steps)


def for_trials(task: Task) -> Task:
    """Return a task whose episodes may be cut short, or fail."""
    return replace(task, simulator=task.simulator.for_trials())


def first_trial(task: Task) -> FirstTrial:
    """Play it. A model may well fail under such actions, and that is an answer too."""
    episode = trial(for_trials(task))
    random = np.random.default_rng(0)
    mixture = random.uniform(0.5, 1.5, episode.observation.shape)  # so that their order counts too
    low, high, _ = task.layout.limits
    digest = hashlib.sha256(episode.observation.tobytes())
    answers = []
    for _ in range(_trial_length(task)):
        episode.step(np.broadcast_to(random.uniform(low, high), task.layout.default_action.shape))
        digest.update(episode.observation.tobytes() + episode.state.tobytes())
        answers.append([episode.rewards.mean(), abs(episode.observation * mixture).mean()])
    episode.session.close()
    return FirstTrial(digest.hexdigest(), np.array(answers))


def recording(task: Task, key: str, habits: Habits | None = None) -> Task:
    """Return a task that reuses the runs of any model whose first trial gave the same key."""
    ignores_seed = habits is not None and habits.deterministic
    is_repeatable = habits is None or habits.comparable
    return replace(task, simulator=task.simulator.recording(key, ignores_seed, is_repeatable))


def _with_another_seed(task: Task, control: Sample, longer: bool) -> tuple[bool, int]:
    """Return whether it goes as the control run did, and the decisions that it lasts."""
    decisions = _trial_length(task) + int(longer)
    try:
        episode = trial(task, TRIAL_SEED + 1, decisions if longer else None)
    except RainError:
        return False, 0
    is_alike = True
    lasted = 0
    while lasted < decisions:
        episode.step(task.layout.default_action)
        if not episode.is_running:
            break
        if lasted < len(control.states):
            is_alike &= control.matches(lasted, episode, 0)
        lasted += 1
    episode.session.close()
    return is_alike, lasted


def habits_of(task: Task, control: Sample, key: str) -> Habits:
    """One more run shows both whether the seed matters, and whether an episode can be longer."""
    trials = for_trials(task)
    length = _trial_length(task)
    continues = task.problem.continues
    if continues:
        try_going_on(trial(trials), control)
    is_alike, lasted = _with_another_seed(trials, control, longer=not continues)
    fixed_length = not continues and lasted <= length
    if lasted < length and fixed_length:  # it may have refused so many steps outright
        is_alike, lasted = _with_another_seed(trials, control, longer=False)
    if is_alike and lasted >= length:
        return Habits(True, True, fixed_length)
    again = trial(recording(trials, f"{key}, again"))
    return Habits(False, repeats(control, again, length), fixed_length)


def warn_of_more_calls(task: Task) -> None:
    """A program that ignores rain_steps may be calling for each chunk, and nothing shows it."""
    calls = task.problem.model_steps(task.problem.episode_steps) + 1
    logger.warning(
        "The program went on calling after an episode's %d calls. If it calls more than once in a "
        "time step, the results are wrong. %s. Once it takes its number of steps from "
        "rain_steps, RAIN can check this.",
        calls,
        USE_CHUNKS,
    )
