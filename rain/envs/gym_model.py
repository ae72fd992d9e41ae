"""Make a model that RAIN can train on from any Gymnasium or TorchRL environment."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces

from rain.envs.gym_copy import GymCopy
from rain.rollouts.description import Description, Variable
from rain.rollouts.model import RANDOM_EPISODES, Model
from rain.rollouts.rollout import EVALUATION_SEED, FIRST_SPARE_EPISODE
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.user_code import describe_failure, source_file

FALLBACK_EPISODE_STEPS = 1000  # for an environment without a time limit
_LARGEST_REAL_BOUND = 1e6  # environments write float32's maximum to mean "unbounded"
_TOO_WIDE = 20  # bounds this many times wider than what trial episodes visit say nothing of scale
_RANDOM_TRIALS = 3  # episodes under random actions, after one under the default action


def _variables(prefix: str, box: spaces.Box) -> tuple[Variable, ...]:
    """Return a numbered, dimensionless variable for each value in a space."""
    limits = zip(box.low.ravel().tolist(), box.high.ravel().tolist(), strict=True)
    return tuple(
        Variable(f"{prefix}_{index}", "1", low, high) for index, (low, high) in enumerate(limits)
    )


def _observation_scales(box: spaces.Box, observations: Array) -> tuple[Array, Array]:
    """Return the centre and the spread that map each observed value onto about [-1, 1].

    They come from the declared bounds where those fit the (step, value) `observations` of the
    trial episodes, and elsewhere from the range that was observed.
    """
    low, high = box.low.astype(float), box.high.astype(float)
    least, most = observations.min(0), observations.max(0)
    is_bounded = (np.maximum(abs(low), abs(high)) < _LARGEST_REAL_BOUND) & (low < high)
    low = np.where(is_bounded, low, least)
    high = np.where(is_bounded, high, most)

    misses_the_values = (least > high) | (most < low)
    is_too_wide = (least < most) & (high - low > _TOO_WIDE * (most - least))
    is_unfit = misses_the_values | is_too_wide
    low = np.where(is_unfit, least, low)
    high = np.where(is_unfit, most, high)
    return (high + low) / 2, np.where(low < high, (high - low) / 2, 1.0)


@dataclass
class _Trials:
    """What an environment's trial episodes showed."""

    observations: list[Array] = field(default_factory=list)  # of all the episodes
    default_rewards: list[float] = field(default_factory=list)  # of the first episode
    generators: frozenset[str] = frozenset()  # the global random generators that it drew from
    was_cut: bool = False  # whether an episode was still going at the last step allowed


def _action_bounds(env: GymCopy) -> tuple[Array, Array]:
    return env.actions.low.astype(float).ravel(), env.actions.high.astype(float).ravel()


def _play_trials(env: GymCopy, default_action: Array, most_steps: int) -> _Trials:
    """Play one episode under the default action, and then a few under random actions."""
    low, high = _action_bounds(env)
    random = np.random.default_rng(0)
    trials = _Trials()
    for trial in range(1 + _RANDOM_TRIALS):
        is_default = trial == 0
        seed = EVALUATION_SEED if is_default else EVALUATION_SEED + FIRST_SPARE_EPISODE + trial
        steps = 0
        ended = False
        try:
            trials.observations.append(env.reset(seed))
            while steps < most_steps and not ended:
                action = default_action if is_default else random.uniform(low, high)
                observation, reward, terminated, truncated = env.step(action)
                trials.observations.append(observation)
                if is_default:
                    trials.default_rewards.append(reward)
                ended = terminated or truncated or not np.isfinite(observation).all()
                steps += 1
        except RainError:
            raise
        except Exception as error:
            # An environment may fail under some actions, but it must manage one default step.
            if not trials.default_rewards:
                raise RainError(
                    f"{env.name} failed at once, with {describe_failure(error)}."
                ) from error
        trials.generators |= env.randomness.used
        if steps == most_steps and not ended:
            trials.was_cut = True
    return trials


def _repeats(env: GymCopy, default_action: Array, trials: _Trials) -> bool:
    """Return whether the first trial episode, played again, has the same start and rewards."""
    try:
        start = env.reset(EVALUATION_SEED)
        rewards = [env.step(default_action)[1] for _ in trials.default_rewards]
    except Exception:
        return False
    same_start = np.array_equal(start, trials.observations[0], equal_nan=True)
    return same_start and np.array_equal(rewards, trials.default_rewards, equal_nan=True)


def _close(copies: list[GymCopy]) -> None:
    """Close environments and empty their list, so that none is closed twice."""
    while copies:
        copies.pop().env.close()


class GymModel(Model):
    """Copies of an environment with continuous actions, stepped together.

    The default action is the middle of the bounds. If a copy raises an exception, its observation
    becomes NaN, which counts as a failure of that copy alone.

    Args:
        copies: The number of copies.
        make: A function that returns a new environment.
        name: The environment's name, for messages.
        steps: The most steps in an episode, or None for the environment's own limit.
    """

    deterministic = False

    def __init__(self, copies: int, make: Callable[[], Any], name: str, steps: int | None) -> None:
        self.envs: list[GymCopy] = []
        weakref.finalize(self, _close, self.envs)  # for a model that nobody closes
        try:
            self.envs.extend(GymCopy(make, name) for _ in range(copies))
            if len({id(each.env.unwrapped) for each in self.envs}) < copies:
                raise RainError(
                    f"{name} returned the same environment twice. Make a new one each time."
                )
            description = self._examine(self.envs[0], steps)
        except RainError:
            self.close()
            raise
        super().__init__(description, copies)
        self.source = source_file(type(self.envs[0].env.unwrapped))
        self._truncated = np.zeros(copies, bool)
        self._failures: dict[int, str] = {}

    def _examine(self, env: GymCopy, steps: int | None) -> Description:
        """Describe the environment from trial episodes, which also find breaches of the API."""
        time_limit = steps or env.declared_steps
        episode_steps = time_limit or FALLBACK_EPISODE_STEPS
        low, high = _action_bounds(env)
        default_action = (low + high) / 2
        trials = _play_trials(env, default_action, episode_steps)
        for each in self.envs:
            each.generators = trials.generators

        notices = []
        if trials.was_cut and not time_limit:
            notices.append(
                f"{env.name} declares no time limit, so its episodes are cut at {episode_steps:,} "
                "steps. To change that, give --env_options '{max_episode_steps: N}'."
            )
        if not _repeats(env, default_action, trials):
            self.usual_episodes = RANDOM_EPISODES
            notices.append(
                f"{env.name} is random beyond the seed that reset takes. RAIN averages its "
                "episodes, but its runs will not repeat or resume exactly. Use self.np_random."
            )
        self.notice = " ".join(notices)

        finite = [each for each in trials.observations if np.isfinite(each).all()]
        if not finite:
            raise RainError(f"The observations of {env.name} are not finite, from its first reset.")
        centre, spread = _observation_scales(env.observations, np.array(finite, float))
        rms_reward = float(np.sqrt(np.mean(np.square(trials.default_rewards))))
        return Description(
            observations=_variables("observation", env.observations),
            actions=_variables("action", env.actions),
            default_action=default_action,
            episode_steps=episode_steps,
            observation_centre=centre,
            observation_spread=spread,
            reward_spread=rms_reward if 1 < rms_reward < np.inf else 1.0,  # only large ones scale
            reward_units="1",
        )

    def _start(self, copy: int, seed: int | None) -> Array:
        self._truncated[copy] = False
        self._failures.pop(copy, None)
        try:
            return self.envs[copy].reset(seed)
        except Exception as error:
            return self._failed(copy, error)

    def _failed(self, copy: int, error: Exception) -> Array:
        """Note why a copy failed, and return the observation of NaN that marks it."""
        self._failures[copy] = f" ({describe_failure(error)})"
        return np.full_like(self.observation[copy], np.nan)

    def _advance(self, action: Array) -> tuple[Array, Array]:
        observations = self.observation.copy()
        rewards = np.zeros(self.copies)
        is_running = self.moving & ~(self.terminated | self._truncated)
        for copy in is_running.nonzero()[0].tolist():
            if copy in self._failures:
                continue
            try:
                observation, reward, terminated, truncated = self.envs[copy].step(action[copy])
                observations[copy] = observation
                rewards[copy] = reward
                self.terminated[copy] = terminated
                self._truncated[copy] = truncated
            except Exception as error:
                observations[copy] = self._failed(copy, error)
        return observations, rewards

    def step(self, action: Array, which: Array | None = None) -> tuple[Array, Array, Array, Array]:
        observation, reward, terminated, out_of_time = super().step(action, which)
        return observation, reward, terminated, out_of_time | self._truncated

    def set_episode_steps(self, steps: int) -> None:
        if steps != self.episode_steps:
            for each in self.envs:
                each.lift_time_limit(steps)
        super().set_episode_steps(steps)

    def cause(self, copy: int) -> str:
        return self._failures.get(copy, "")

    def close(self) -> None:
        _close(self.envs)
