"""Pass one copy's arrays through the TorchRL transforms that a user put on a RAIN environment."""

from typing import Any, NamedTuple

import numpy as np
import torch
from tensordict import TensorDict
from torchrl.envs import TransformedEnv

from rain.envs.from_torchrl import keys_for_policy, limits
from rain.envs.torchrl_env import ClimateEnv
from rain.support.arrays import Array


class Outcome(NamedTuple):
    """What a step gave in one copy."""

    observation: Array
    reward: float
    point_rewards: Array
    terminated: bool
    truncated: bool


def _exact(transformed: Any, given: Any) -> Array:
    """Return a transform's result, but with whatever it left alone back in double precision."""
    result = np.array(transformed.cpu().numpy(), float)
    given = np.asarray(given)
    if result.size != given.size:
        return result
    result = result.reshape(given.shape)
    return np.where(result == given.astype(np.float32), given, result)


class TransformStack:
    """The transforms of one environment, given the values of another model than its own."""

    def __init__(self, env: Any) -> None:
        self.env = env if isinstance(env, TransformedEnv) else TransformedEnv(env)
        self.base: ClimateEnv = self.env.base_env
        self._axes = self.base.model.description.axes
        specs = dict(self.env.observation_spec.items(include_nested=True, leaves_only=True))
        self._keys = keys_for_policy(specs)
        self._current = TensorDict({}, [1])

    @property
    def action_bounds(self) -> tuple[Array, Array]:
        """The least and the most of each parameter that the transforms take."""
        count = len(self.base.model.low)
        low, high = limits(self.env.action_spec)
        return low[:count], high[:count]

    def _batch(self, **values: Any) -> TensorDict:
        tensors = {}
        for key, value in values.items():
            array = np.atleast_1d(value)[None]
            tensors[key] = torch.tensor(array if array.dtype == bool else array.astype(np.float32))
        if not self._axes:
            del tensors["point_rewards"]
        return TensorDict(tensors, [1]).to(self.env.device)

    def _seen(self, given: Array) -> Array:
        parts = [self._current[key].reshape(*self._axes, -1) for key in self._keys]
        return _exact(torch.cat(parts, -1), given)

    @torch.no_grad()
    def reset(self, observation: Array) -> Array:
        """Begin an episode, and return its first observation as a policy sees it."""
        flags = dict.fromkeys(("done", "terminated", "truncated"), False)
        first = self._batch(observation=observation, point_rewards=np.zeros(self._axes), **flags)
        self._current = self.env.transform._reset(TensorDict({}, [1]), first)
        return self._seen(observation)

    @torch.no_grad()
    def action(self, action: Array) -> Array:
        """Return the parameters that the model is to take."""
        self._current["action"] = torch.tensor(action[None], dtype=torch.float32)
        self._current = self.env.transform.inv(self._current)
        return _exact(self._current["action"], action)

    @torch.no_grad()
    def step(self, given: Outcome) -> Outcome:
        """Return what the transforms make of the model's step."""
        following = self._batch(**given._asdict(), done=given.terminated or given.truncated)
        following = self.env.transform._step(self._current, following)
        reward = float(_exact(following["reward"].sum(), given.reward))
        by_point = given.point_rewards
        if self._axes:
            by_point = _exact(following["point_rewards"], given.point_rewards)
        if reward != given.reward and np.array_equal(by_point, given.point_rewards):
            # Points learn from their own rewards, so each takes the change in the whole's.
            by_point = by_point * reward / given.reward if given.reward else by_point + reward
        terminated = bool(following["terminated"].any())
        is_done = bool(following["done"].any() or following["truncated"].any())
        self._current = following.exclude("reward")
        truncated = given.truncated or (is_done and not terminated)
        return Outcome(self._seen(given.observation), reward, by_point, terminated, truncated)
