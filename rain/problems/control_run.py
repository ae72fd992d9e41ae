"""Play an episode under the default parameters, and keep what later trials are compared with."""

import zlib
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from rain.coordinates.fields import field_slices
from rain.problems.episode import Episode
from rain.problems.weather import some_series
from rain.rollouts.comparisons import TRAINED, Comparison
from rain.rollouts.thinning import some_steps
from rain.support.arrays import Array
from rain.support.cores import require_memory
from rain.support.errors import RainError

MOST_SAMPLED = 10_000_000  # values of the observations and states, and likewise of the rewards
MOST_COMPARED = 2_500_000  # values of the model, which is a year of months at one degree
_STEP_BYTES = 400  # of the Python objects that are kept for each step


def _checksum(episode: Episode) -> int:
    return zlib.crc32(episode.observation.tobytes(), zlib.crc32(episode.state.tobytes()))


@dataclass(frozen=True)
class Sample:
    """A run under the default parameters. A large model's has only some of its steps in full.

    Attributes:
        observations: Those of the kept steps, as (step, ...).
        states: Likewise.
        rewards: Every step's, as (step, point). A large model's have their mean over the points.
        steps: The kept steps, counted from 1.
        checksums: Of each other step's observation and state.
        sizes: The mean size of every step's observation.
        series: Some values of each scored quantity, as (step, value).
        compared: The latest comparisons with each series of the trained observations.
    """

    observations: Array
    states: Array
    rewards: Array
    steps: range = range(0)
    checksums: dict[int, int] = field(default_factory=dict)
    sizes: Sequence[float] = ()
    series: Sequence[Array] = ()
    compared: Sequence[Sequence[Comparison]] = ()

    @property
    def decisions(self) -> int:
        """The length of the run."""
        return len(self.rewards)

    def matches(self, step: int, episode: Episode, rtol: float) -> bool:
        """Whether an episode's observation and state are this run's after a step, from 1."""
        if step not in self.steps:
            return _checksum(episode) == self.checksums[step]
        kept = self.steps.index(step)
        pairs = (episode.observation, self.observations[kept]), (episode.state, self.states[kept])
        return all(np.allclose(*pair, rtol=rtol, atol=0, equal_nan=True) for pair in pairs)

    def is_reproduced_by(self, episode: Episode, actions: Iterable[Array], rtol: float) -> bool:
        """Play `actions` in an episode, close it, and return whether it matched this run."""
        with closing(episode.session):
            for step, action in zip(range(1, self.decisions + 1), actions, strict=False):
                episode.step(action)
                if not self.matches(step, episode, rtol):
                    return False
        return True


def failure_by_default(episode: Episode, decisions: int) -> RainError:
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


def _require_finite_rewards(episode: Episode, rewards: Array) -> None:
    if np.isfinite(rewards).all():
        return
    task = episode.task
    message = "The reward is not finite under the defaults. Check 'score' and 'reward'."
    if task.problem.reward and task.reward.has_target and np.isnan(task.target.rows).any():
        message += " The target has NaN, so return a reward for each value, or use np.nansum."
    raise RainError(message)


def default_run(
    episode: Episode, decisions: int, after_step: Callable[[Episode], None] = lambda _: None
) -> Sample:
    """Play an episode under the default parameters and close it. Raise if the model fails."""
    if not episode.is_running:
        raise RainError("The model's first observation is not finite. Check 'build' and 'observe'.")
    task = episode.task
    seconds = task.clock.step_seconds * task.problem.substeps if task.clock else None
    most = MOST_SAMPLED // (episode.observation.size + episode.state.size)
    steps = some_steps(decisions, most, seconds)
    of_a_step = sum(each.nbytes for each in some_series(episode.state, task.layout.scored))
    require_memory(
        decisions * (2 * of_a_step + _STEP_BYTES),
        f"An episode of {decisions:,} steps",
        "Shorten it, or use fewer points",
    )
    observations = np.empty((len(steps), *episode.observation.shape))
    states = np.empty((len(steps), *episode.state.shape))
    has_room = decisions * episode.rewards.size <= MOST_SAMPLED
    rewards = np.empty((decisions, episode.rewards.size if has_room else 1))
    checksums = {}
    sizes = []
    series = []
    compared: dict[int, deque[Comparison]]
    compared = defaultdict(lambda: deque(maxlen=1 + MOST_COMPARED // episode.state.size))
    for step in range(1, decisions + 1):
        episode.step(task.layout.default_action)
        if not episode.is_running:
            raise failure_by_default(episode, decisions)
        if step in steps:
            observations[steps.index(step)] = episode.observation
            states[steps.index(step)] = episode.state
        else:
            checksums[step] = _checksum(episode)
        rewards[step - 1] = episode.rewards if has_room else episode.rewards.mean()
        sizes.append(abs(episode.observation).mean())
        series.append(some_series(episode.state, task.layout.scored))
        for part, comparison in episode.reported:
            if part == TRAINED:
                compared[comparison.row.series].append(comparison)
        after_step(episode)
    episode.session.close()
    _require_finite_rewards(episode, rewards)
    by_field = [np.array(each) for each in zip(*series, strict=True)]
    latest = [list(each) for each in compared.values()]
    return Sample(observations, states, rewards, steps, checksums, sizes, by_field, latest)
