"""Short of training, episodes that show how a model behaves."""

import logging
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from rain.coordinates.fields import places
from rain.problems.episode import Episode, new_episode
from rain.problems.starts import Beginning
from rain.problems.task import Task
from rain.problems.weather import weather_of
from rain.rollouts.means import Weather
from rain.rollouts.rollout import TRIAL_SEED
from rain.simulators.simulator import Session
from rain.support.arrays import Array
from rain.support.cores import require_memory
from rain.support.errors import RainError, SessionError

logger = logging.getLogger(__name__)

COSTLY_HINDCASTS = 3  # that set the scales for learning, where each episode is costly
_SAMPLED_STEPS = 100  # of hindcasts, to do the same otherwise
_SHAKE = 0.02  # of a parameter's range


@dataclass(frozen=True)
class Sample:
    """Steps under the default action. Each array has the steps first."""

    observations: Array
    states: Array
    rewards: Array  # (step, point)

    def matches(self, step: int, episode: Episode, rtol: float) -> bool:
        """Whether an episode is now as this run was after one of its steps."""
        pairs = (episode.observation, self.observations[step]), (episode.state, self.states[step])
        return all(np.allclose(found, own, rtol, 0, equal_nan=True) for found, own in pairs)

    def is_followed(self, episode: Episode, actions: Iterable[Array], rtol: float) -> bool:
        """Whether an episode, under some actions, goes as this run did. That ends the episode."""
        with closing(episode.session):
            for step, action in zip(range(len(self.states)), actions, strict=False):
                episode.step(action)
                if not self.matches(step, episode, rtol):
                    return False
        return True


def trial(task: Task, seed: int = TRIAL_SEED, decisions: int | None = None) -> Episode:
    """Begin an episode at the control run's start."""
    start = task.starts.choose(TRIAL_SEED)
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


def try_going_on(episode: Episode, control: Sample) -> None:
    """Play an episode under the defaults, and warn if going on from it takes the model back."""
    first = episode.session.observed()
    for _ in control.states:
        episode.step(episode.task.layout.default_action)
    if not episode.is_running:
        raise _failure(episode, len(control.states))
    last = episode.session.observed()
    try:
        episode.session.carry_on()
        now = episode.session.observed()
    except SessionError as error:
        raise RainError(f"The program cannot go on from its restart files: {error}.") from None
    finally:
        episode.session.close()
    has_moved = ~np.isclose(last, first, equal_nan=True)
    if has_moved.any() and not np.isclose(now, last, 1e-4)[has_moved].any():
        logger.warning(
            "After a restart, the program's first call repeats nothing of its last one. Check "
            "that it reads the files under 'restart', or each episode will start afresh."
        )


def default_run(episode: Episode, decisions: int) -> Sample:
    """Play some decisions under the defaults, and raise if that fails."""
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


def repeats(control: Sample, episode: Episode, decisions: int | None = None) -> bool:
    """Whether an episode under the defaults is the control run again, or its first decisions."""
    default = episode.task.layout.default_action
    return control.is_followed(episode, repeat(default, decisions or len(control.states)), 0)


def forgets(control: Sample, task: Task, used: Session) -> bool:
    """Whether a session that begins again keeps nothing of its last episode."""
    start = task.starts.choose(TRIAL_SEED)
    highest = np.broadcast_to(task.layout.limits[1], task.layout.default_action.shape)
    Episode(task, used, replace(start, continues=True)).step(highest)
    return repeats(control, Episode(task, used, start))


def hindcasts(task: Task, decisions: int, reusable: bool) -> Sample:
    """Return what training's episodes are like before any learning."""
    count = COSTLY_HINDCASTS if task.simulator.is_costly else max(_SAMPLED_STEPS // decisions, 10)
    samples = []
    firsts = []
    episode = None
    for seed in range(TRIAL_SEED, TRIAL_SEED + count):
        start = task.starts.choose(seed, for_training=True)
        if episode and reusable:
            episode = Episode(task, episode.session, start)
        else:
            episode = new_episode(task, seed, start, decisions)
        firsts.append(Beginning(start, episode.observation, episode.state))
        samples.append(default_run(episode, decisions))
    if not task.simulator.can_begin_again:  # so it must find its own start
        task.starts.check(firsts)
    return Sample(
        np.concatenate([sample.observations for sample in samples]),
        np.concatenate([sample.states for sample in samples]),
        np.concatenate([sample.rewards for sample in samples]),
    )


def weather(task: Task, control: Sample) -> Weather:
    """Run once more, with another seed and slightly shaken parameters."""
    low, high, _ = task.layout.limits
    default = task.layout.default_action
    random = np.random.default_rng(0)
    episode = trial(task, TRIAL_SEED + 1)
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
