"""The trial episodes from which an examination learns how a model behaves."""

import logging
from dataclasses import replace
from itertools import repeat

import numpy as np

from rain.problems.control_run import Sample, default_run, failure_by_default
from rain.problems.episode import Episode, new_episode
from rain.problems.starts import ActualStart
from rain.problems.task import Task
from rain.problems.weather import some_series, weather_of
from rain.rollouts.means import Weather
from rain.rollouts.rollout import TRIAL_SEED
from rain.simulators.simulator import Session
from rain.support.errors import RainError, SessionError

logger = logging.getLogger(__name__)

# Sample hindcasts set the scales for learning. A costly model plays only a few. Any other model
# plays enough for a number of decisions, and no fewer than a minimum.
COSTLY_HINDCASTS = 3
_SAMPLED_DECISIONS = 100
_FEWEST_HINDCASTS = 10

_SHAKE = 0.02  # the standard deviation of a parameter's disturbance, as a share of its range
_RESTART_TOLERANCE = 1e-4  # the relative error with which a restart may reproduce a value


def trial(
    task: Task, seed: int = TRIAL_SEED, decisions: int | None = None, reporting: bool = False
) -> Episode:
    """Begin an episode at the control run's start."""
    start = task.starts.choose(TRIAL_SEED)
    return new_episode(task, seed, start, decisions or task.problem.episode_steps, reporting)


def check_restart(episode: Episode, control: Sample) -> None:
    """Play an episode, restart the program, and warn if it seems to have started afresh."""
    first = episode.session.observed()
    for _ in range(control.decisions):
        episode.step(episode.task.layout.default_action)
    if not episode.is_running:
        raise failure_by_default(episode, control.decisions)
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


def repeats(control: Sample, episode: Episode, decisions: int | None = None) -> bool:
    """Whether an episode under the defaults repeats the control run, or its first `decisions`."""
    default = episode.task.layout.default_action
    actions = repeat(default, decisions or control.decisions)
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
    series = []
    for _ in range(control.decisions):
        shake = _SHAKE * (high - low) * random.normal(size=default.shape)
        episode.step(np.clip(default + shake, low, high))
        series.append(some_series(episode.state, task.layout.scored))
    episode.session.close()
    if not episode.is_running:
        raise RainError(
            f"The model failed when its parameters were shaken by {_SHAKE:.0%} of their ranges"
            f"{episode.failure}. Learning must do that, so narrow their bounds."
        )
    disturbed = [np.array(each) for each in zip(*series, strict=True)]
    return weather_of(control.series, disturbed, task.layout.scored)
