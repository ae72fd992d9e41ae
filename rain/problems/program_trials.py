"""Learn from as few runs as possible whether a program repeats itself, and how long it runs."""

import hashlib
import logging
from dataclasses import dataclass, replace

import numpy as np

from rain.problems.control_run import Sample
from rain.problems.task import Task
from rain.problems.trials import check_restart, repeats, trial
from rain.rollouts.rollout import TRIAL_SEED, brief_decisions
from rain.simulators.program.pipes import USE_CHUNKS
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FirstTrial:
    """How a program responded to a fixed sequence of random actions.

    Every command that starts the program plays this trial first. If the digest is unchanged, the
    program is taken to be unchanged, and its recordings are reused.
    """

    digest: str
    #: After each decision: the mean reward, and the size of a mixture of the observations.
    answers: Array


@dataclass(frozen=True)
class Repeatability:
    """How a model's runs differ from each other."""

    deterministic: bool  # whether the seed makes no difference
    comparable: bool  # whether two episodes with one seed are the same
    fixed_length: bool = False  # whether it refuses to run for longer than an episode


def _trial_length(task: Task) -> int:
    """Return the decisions in a trial. With restart files, a whole episode would be too costly."""
    problem = task.problem
    if problem.continues:
        return brief_decisions(problem.episode_steps, problem.substeps)
    return int(problem.episode_steps)


def for_trials(task: Task) -> Task:
    """Return a task whose episodes may be cut short, or fail."""
    return replace(task, simulator=task.simulator.for_trials())


def first_trial(task: Task) -> FirstTrial:
    """Play the first trial. The program may fail under its actions, which is a response too."""
    episode = trial(for_trials(task))
    random = np.random.default_rng(0)
    # Unequal weights make the answers change if two observations swap places.
    mixture = random.uniform(0.5, 1.5, episode.observation.shape)
    digest = hashlib.sha256(episode.observation.tobytes())
    answers = []
    for _ in range(_trial_length(task)):
        action = random.uniform(task.layout.low, task.layout.high)
        episode.step(np.broadcast_to(action, task.layout.default_action.shape))
        digest.update(episode.observation.tobytes() + episode.state.tobytes())
        answers.append([episode.rewards.mean(), abs(episode.observation * mixture).mean()])
    episode.session.close()
    return FirstTrial(digest.hexdigest(), np.array(answers))


def recording(task: Task, key: str, repeatability: Repeatability | None = None) -> Task:
    """Return a task that reuses the recordings of any program whose first trial gave `key`."""
    ignores_seed = repeatability is not None and repeatability.deterministic
    is_repeatable = repeatability is None or repeatability.comparable
    return replace(task, simulator=task.simulator.recording(key, ignores_seed, is_repeatable))


def _with_another_seed(task: Task, control: Sample, longer: bool) -> tuple[bool, int]:
    """Run under the default parameters with another seed, and one more decision if `longer`.

    Returns:
        Whether the run matched the control run, and the number of decisions that it lasted.
    """
    decisions = _trial_length(task)
    if longer:
        decisions += 1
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
        lasted += 1
        if lasted <= control.decisions:
            is_alike &= control.matches(lasted, episode, rtol=0)
    episode.session.close()
    return is_alike, lasted


def repeatability_of(task: Task, control: Sample, key: str) -> Repeatability:
    """Find whether a program's seed matters, and whether it can run past an episode's end.

    One more run usually shows both. `key` is the digest of the program's first trial.
    """
    trials = for_trials(task)
    length = _trial_length(task)
    continues = task.problem.continues
    if continues:
        check_restart(trial(trials), control)
    is_alike, lasted = _with_another_seed(trials, control, longer=not continues)
    fixed_length = not continues and lasted <= length
    if lasted < length and fixed_length:  # it may have refused so many steps outright
        is_alike, lasted = _with_another_seed(trials, control, longer=False)
    if is_alike and lasted >= length:
        return Repeatability(deterministic=True, comparable=True, fixed_length=fixed_length)
    # A new key makes the program really run, where it would otherwise replay the control run.
    again = trial(recording(trials, f"{key}, again"))
    comparable = repeats(control, again, length)
    return Repeatability(deterministic=False, comparable=comparable, fixed_length=fixed_length)


def warn_of_more_calls(task: Task) -> None:
    """Warn that a program which kept calling may be calling once for each chunk of columns.

    RAIN cannot tell, unless the program takes its number of steps from `rain_steps`.
    """
    calls = task.problem.model_steps(task.problem.episode_steps) + 1
    logger.warning(
        "The program went on calling after an episode's %d calls. If it calls more than once in a "
        "time step, the results are wrong. %s. Once it takes its number of steps from "
        "rain_steps, RAIN can check this.",
        calls,
        USE_CHUNKS,
    )
