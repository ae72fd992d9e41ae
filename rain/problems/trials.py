"""The trial episodes from which an examination learns how a model behaves."""

import logging
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from rain.coordinates.fields import field_slices
from rain.problems.episode import Episode, new_episode
from rain.problems.starts import ActualStart
from rain.problems.task import Task
from rain.problems.weather import weather_of
from rain.rollouts.means import Weather
from rain.rollouts.rollout import TRIAL_SEED
from rain.simulators.simulator import Session
from rain.support.arrays import Array
from rain.support.cores import require_memory
from rain.support.errors import RainError, SessionError

logger = logging.getLogger(__name__)

# Sample hindcasts set the scales for learning. A costly model plays only a few. Any other model
# plays enough for a number of decisions, and no fewer than a minimum.
COSTLY_HINDCASTS = 3
_SAMPLED_DECISIONS = 100
_FEWEST_HINDCASTS = 10

_SHAKE = 0.02  # the standard deviation of a parameter's disturbance, as a share of its range
_RESTART_TOLERANCE = 1e-4  # the relative error with which a restart may reproduce a value
_BYTES_PER_VALUE = 8


@dataclass(frozen=True)
class Sample:
    """A run under the default parameters. Each array has the decisions as its first axis."""

    observations: Array
    states: Array
    rewards: Array  # (step, point)

    def matches(self, step: int, episode: Episode, rtol: float) -> bool:
        """Whether an episode's observation and state are those of this run at decision `step`."""

        def is_close(actual: Array, expected: Array) -> bool:
            return np.allclose(actual, expected, rtol=rtol, atol=0, equal_nan=True)

        if not is_close(episode.observation, self.observations[step]):
            return False
        return is_close(episode.state, self.states[step])

    def is_reproduced_by(self, episode: Episode, actions: Iterable[Array], rtol: float) -> bool:
        """Play `actions` in an episode, close it, and return whether it matched this run."""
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
    """Return the error for an episode that failed under the default parameters."""
    task = episode.task
    defaults = ", ".join(
        f"{field.name}={task.layout.defaults[at].mean():.4g}"
        for field, at in field_slices(task.layout.parameters)
    )
    steps = task.problem.model_steps(decisions)
    return episode.reward_error or RainError(
        task.simulator.describe_failure(episode.steps, steps, defaults, episode.failure)
    )


def check_restart(episode: Episode, control: Sample) -> None:
    """Play an episode, restart the program, and warn if it seems to have started afresh."""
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
    is_restored = np.isclose(now, last, rtol=_RESTART_TOLERANCE)
    if has_moved.any() and not is_restored[has_moved].any():
        logger.warning(
            "After a restart, the program's first call repeats nothing of its last one. Check "
            "that it reads the files under 'restart', or each episode will start afresh."
        )


def default_run(episode: Episode, decisions: int) -> Sample:
    """Play an episode under the default parameters and close it. Raise if the model fails."""
    if not episode.is_running:
        raise RainError("The model's first observation is not finite. Check 'build' and 'observe'.")
    values_per_decision = episode.observation.size + episode.state.size + episode.rewards.size
    needed_bytes = _BYTES_PER_VALUE * decisions * values_per_decision
    require_memory(needed_bytes, f"The {decisions:,} steps of an episode")
    sample = Sample(
        observations=np.empty((decisions, *episode.observation.shape)),
        states=np.empty((decisions, *episode.state.shape)),
        rewards=np.empty((decisions, *episode.rewards.shape)),
    )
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
        message = "The reward is not finite under the defaults. Check 'score' and 'reward'."
        if task.problem.reward and task.reward.has_target and np.isnan(task.target.rows).any():
            message += " The target has NaN, so return a reward for each value, or use np.nansum."
        raise RainError(message)
    return sample


def repeats(control: Sample, episode: Episode, decisions: int | None = None) -> bool:
    """Whether an episode under the defaults repeats the control run, or its first `decisions`."""
    default = episode.task.layout.default_action
    actions = repeat(default, decisions or len(control.states))
    return control.is_reproduced_by(episode, actions, rtol=0)


def restarts_cleanly(control: Sample, task: Task, used: Session) -> bool:
    """Whether a `used` session that begins again keeps nothing of its last episode.

    The session is first disturbed by a step at the parameters' upper bounds.
    """
    start = task.starts.choose(TRIAL_SEED)
    highest = np.broadcast_to(task.layout.high, task.layout.default_action.shape)
    Episode(task, used, replace(start, continues=True)).step(highest)
    return repeats(control, Episode(task, used, start))


def hindcasts(task: Task, decisions: int, reusable: bool) -> Sample:
    """Play some of training's hindcasts under the defaults, and return them end to end."""
    if task.simulator.is_costly:
        count = COSTLY_HINDCASTS
    else:
        count = max(_SAMPLED_DECISIONS // decisions, _FEWEST_HINDCASTS)
    samples = []
    actual_starts = []
    episode = None
    for seed in range(TRIAL_SEED, TRIAL_SEED + count):
        start = task.starts.choose(seed, for_training=True)
        if episode and reusable:
            episode = Episode(task, episode.session, start)
        else:
            episode = new_episode(task, seed, start, decisions)
        actual_starts.append(ActualStart(start, episode.observation, episode.state))
        samples.append(default_run(episode, decisions))
    if not task.simulator.can_begin_again:  # so it must find its own start
        task.starts.check(actual_starts)
    return Sample(
        np.concatenate([sample.observations for sample in samples]),
        np.concatenate([sample.states for sample in samples]),
        np.concatenate([sample.rewards for sample in samples]),
    )


def weather(task: Task, control: Sample) -> Weather:
    """Measure the weather by one more run, with another seed and slightly shaken parameters."""
    low, high = task.layout.low, task.layout.high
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
