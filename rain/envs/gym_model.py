"""Any Gymnasium environment with continuous actions, as a batched model."""

from collections.abc import Sequence
from dataclasses import replace

import gymnasium
import numpy as np
from gymnasium import spaces

from rain.models.model import Description, Model, Variable
from rain.models.rollout import play_constant
from rain.support.arrays import Array
from rain.support.errors import RainError

FALLBACK_EPISODE_STEPS = 1000  # for an environment registered without a time limit
_LARGEST_REAL_BOUND = 1e6  # environments write float32's maximum to mean "unbounded"


def _make(env_id: str) -> gymnasium.Env:
    try:
        env = gymnasium.make(env_id, disable_env_checker=True)
    except (gymnasium.error.Error, ImportError) as error:
        raise RainError(f"Gymnasium cannot make {env_id}: {error}") from error
    actions = env.action_space
    if not isinstance(actions, spaces.Box) or not np.issubdtype(actions.dtype, np.floating):
        raise RainError(
            f"{env_id} has discrete or composite actions ({actions}). RAIN's algorithms need "
            "continuous ones: choose an environment whose action space is a Box, like Pendulum-v1."
        )
    if not actions.is_bounded() or (actions.low >= actions.high).any():
        raise RainError(f"{env_id} needs finite action bounds, each low below its high: {actions}.")
    return env


def _variables(prefix: str, box: spaces.Box) -> tuple[Variable, ...]:
    limits = enumerate(zip(box.low.ravel().tolist(), box.high.ravel().tolist(), strict=True))
    return tuple(Variable(f"{prefix}_{i}", "1", low, high) for i, (low, high) in limits)


class GymModel(Model):
    """Observations are flattened. The default action is the middle of the range."""

    deterministic = False

    def __init__(self, copies: int, env_id: str) -> None:
        self.envs = [_make(env_id) for _ in range(copies)]
        first = self.envs[0]
        seen, actions = spaces.flatten_space(first.observation_space), first.action_space
        if not isinstance(seen, spaces.Box) or not isinstance(actions, spaces.Box):
            raise RainError(f"The observations of {env_id} must flatten to a vector of numbers.")
        self._actions = actions
        low, high = seen.low.astype(float), seen.high.astype(float)
        bounded = (np.maximum(abs(low), abs(high)) < _LARGEST_REAL_BOUND) & (low < high)
        low, high = np.where(bounded, low, -1.0), np.where(bounded, high, 1.0)
        description = Description(
            observations=_variables("observation", seen),
            actions=_variables("action", actions),
            default_action=(actions.low.astype(float) + actions.high).ravel() / 2,
            episode_steps=(first.spec and first.spec.max_episode_steps) or FALLBACK_EPISODE_STEPS,
            observation_centre=(high + low) / 2,
            observation_spread=(high - low) / 2,
            reward_spread=1.0,
            reward_units="1",
        )
        super().__init__(description, copies)
        self._truncated = np.zeros(copies, bool)
        # Large rewards are scaled down by their size under the default action.
        control = play_constant(self, description.default_action)
        size = np.sqrt(np.mean(control.rewards[: control.lengths[0], 0] ** 2))
        if 1 < size < np.inf:
            self.description = replace(description, reward_spread=float(size))

    def _start(self, copy: int, seed: int | None) -> Array:
        env = self.envs[copy]
        self._truncated[copy] = False
        return np.asarray(spaces.flatten(env.observation_space, env.reset(seed=seed)[0]))

    def _step_one(self, copy: int, action: Array) -> tuple[Array, float]:
        env = self.envs[copy]
        seen, reward, self.terminated[copy], self._truncated[copy], _ = env.step(
            action.astype(self._actions.dtype).reshape(self._actions.shape)
        )
        return np.asarray(spaces.flatten(env.observation_space, seen)), float(reward)

    def _advance(self, action: Array) -> tuple[Array, Array]:
        observation, reward = self.observation.copy(), np.zeros(self.copies)
        for copy in np.flatnonzero(~(self.terminated | self._truncated)).tolist():
            observation[copy], reward[copy] = self._step_one(copy, action[copy])
        return observation, reward

    def step(self, action: Array) -> tuple[Array, Array, Array, Array]:
        observation, reward, terminated, out_of_time = super().step(action)
        return observation, reward, terminated, out_of_time | self._truncated

    def replay(self, histories: Sequence[Array], seeds: Sequence[int]) -> None:
        self.reset(seeds=seeds)
        for copy, history in enumerate(histories):
            self.elapsed[copy] = len(history)
            for action in history:
                self.observation[copy], _ = self._step_one(copy, action)
