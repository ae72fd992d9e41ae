"""Any Gymnasium or TorchRL environment with continuous actions, as a batched model."""

import weakref
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from rain.envs.gym_copy import GymCopy
from rain.rollouts.model import RANDOM_EPISODES, Description, Model, Variable
from rain.rollouts.rollout import EVALUATION_SEED, FIRST_SPARE_EPISODE
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.user_code import describe_failure, source_file

FALLBACK_EPISODE_STEPS = 1000  # for an environment without a time limit
_LARGEST_REAL_BOUND = 1e6  # environments write float32's maximum to mean "unbounded"
_LOOSE = 20  # bounds this many times wider than what trial episodes visit say nothing of scale
_RANDOM_TRIALS = 3


def _variables(prefix: str, box: spaces.Box) -> tuple[Variable, ...]:
    limits = enumerate(zip(box.low.ravel().tolist(), box.high.ravel().tolist(), strict=True))
    return tuple(Variable(f"{prefix}_{i}", "1", low, high) for i, (low, high) in limits)


def _scales(box: spaces.Box, seen: Array) -> tuple[Array, Array]:
    """Return each observation's centre and spread: from its bounds, if they fit what was seen."""
    low, high = box.low.astype(float), box.high.astype(float)
    least, most = seen.min(0), seen.max(0)
    bounded = (np.maximum(abs(low), abs(high)) < _LARGEST_REAL_BOUND) & (low < high)
    low, high = np.where(bounded, low, least), np.where(bounded, high, most)
    wrong = (least > high) | (most < low)
    loose = wrong | ((least < most) & (high - low > _LOOSE * (most - least)))
    low, high = np.where(loose, least, low), np.where(loose, most, high)
    return (high + low) / 2, np.where(low < high, (high - low) / 2, 1.0)


def _repeats(env: GymCopy, action: Array, first: Array, rewards: list[float]) -> bool:
    """Whether the first trial episode gives the same again."""
    try:
        start = env.reset(EVALUATION_SEED)
        again = [env.step(action)[1] for _ in rewards]
    except Exception:
        return False
    return np.array_equal(start, first, True) and np.array_equal(again, rewards, True)


def _close(copies: list[GymCopy]) -> None:
    while copies:
        copies.pop().env.close()


class GymModel(Model):
    """The default action is the middle of the range. A copy that raises fails alone."""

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
        """Play trial episodes, which find breaches of the API and the scales for learning."""
        limit = steps or env.declared_steps
        length = limit or FALLBACK_EPISODE_STEPS
        low, high = (end.astype(float).ravel() for end in (env.actions.low, env.actions.high))
        seen, rewards, used = [], [], frozenset[str]()
        random = np.random.default_rng(0)
        for trial in range(1 + _RANDOM_TRIALS):
            ended, count = False, 0
            try:
                seen.append(env.reset(EVALUATION_SEED + (trial and FIRST_SPARE_EPISODE + trial)))
                while count < length and not ended:
                    action = random.uniform(low, high) if trial else (low + high) / 2
                    observation, reward, *endings = env.step(action)
                    seen.append(observation)
                    rewards += [reward] * (not trial)
                    ended, count = any(endings) or not np.isfinite(observation).all(), count + 1
            except RainError:
                raise
            except Exception as error:
                if not rewards:
                    raise RainError(
                        f"{env.name} failed at once, with {describe_failure(error)}."
                    ) from error
            used |= env.randomness.used
            if count == length and not (ended or limit):
                self.notice = (
                    f"{env.name} declares no time limit, so its episodes are cut at {length:,} "
                    "steps. To change that, give --env_options '{max_episode_steps: N}'."
                )
        for each in self.envs:
            each.generators = used
        if not _repeats(env, (low + high) / 2, seen[0], rewards):
            self.usual_episodes = RANDOM_EPISODES
            self.notice += (
                f" {env.name} is random beyond the seed that reset takes. RAIN averages its "
                "episodes, but its runs will not repeat or resume exactly. Use self.np_random."
            )
            self.notice = self.notice.strip()
        finite = [each for each in seen if np.isfinite(each).all()]
        if not finite:
            raise RainError(f"The observations of {env.name} are not finite, from its first reset.")
        centre, spread = _scales(env.observations, np.array(finite, float))
        size = float(np.sqrt(np.mean(np.square(rewards))))
        return Description(
            observations=_variables("observation", env.observations),
            actions=_variables("action", env.actions),
            default_action=(low + high) / 2,
            episode_steps=length,
            observation_centre=centre,
            observation_spread=spread,
            reward_spread=size if 1 < size < np.inf else 1.0,  # only large rewards are scaled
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
        self._failures[copy] = f" ({describe_failure(error)})"
        return np.full_like(self.observation[copy], np.nan)

    def _advance(self, action: Array) -> tuple[Array, Array]:
        observation, reward = self.observation.copy(), np.zeros(self.copies)
        for copy in (self.moving & ~(self.terminated | self._truncated)).nonzero()[0].tolist():
            if copy not in self._failures:
                try:
                    stepped = self.envs[copy].step(action[copy])
                    (
                        observation[copy],
                        reward[copy],
                        self.terminated[copy],
                        self._truncated[copy],
                    ) = stepped
                except Exception as error:
                    observation[copy] = self._failed(copy, error)
        return observation, reward

    def step(self, action: Array, which: Array | None = None) -> tuple[Array, Array, Array, Array]:
        observation, reward, terminated, out_of_time = super().step(action, which)
        return observation, reward, terminated, out_of_time | self._truncated

    def lengthened(self, steps: int) -> Self:
        for each in self.envs:
            each.lift_time_limit(steps)
        return super().lengthened(steps)

    def cause(self, copy: int) -> str:
        return self._failures.get(copy, "")

    def close(self) -> None:
        _close(self.envs)
