"""Wrap a user's TorchRL environment as a Gymnasium one, on which RAIN can then train."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box

from rain.support.arrays import Array
from rain.support.errors import RainError

#: Keys of the observation that are there for logging, and that a policy should not see.
_LOGGING_KEYS = ("episode_reward", "point_rewards")
#: An Unbounded spec has the largest numbers of its type as bounds. Any beyond this mean none.
_UNBOUNDED = 1e30


def limits(spec: Any) -> tuple[Array, Array]:
    """Return the lower and upper bounds of a spec's values, as vectors."""

    def flat(bound: Any) -> Array:
        return torch.as_tensor(bound).expand(spec.shape).cpu().numpy().ravel()

    low = flat(-np.inf)
    high = flat(np.inf)
    if getattr(spec.space, "low", None) is not None:
        low = flat(spec.space.low)
        high = flat(spec.space.high)
    return np.where(low > -_UNBOUNDED, low, -np.inf), np.where(high < _UNBOUNDED, high, np.inf)


def _box(specs: list[Any]) -> Box:
    """Return the Gymnasium space of several specs' values, joined into one vector."""
    ends = [limits(spec) for spec in specs]
    lows = np.concatenate([low for low, _ in ends], dtype=float)
    highs = np.concatenate([high for _, high in ends], dtype=float)
    return Box(lows, highs, dtype=np.float64)


def step_limit(env: Any) -> int | None:
    """Return the shortest episode length that an environment or its transforms declare."""
    declared = [getattr(part, "max_steps", None) for part in env.modules()]
    base = env
    while hasattr(base, "base_env"):
        base = base.base_env
    if hasattr(vars(base).get("model"), "description"):  # it is one of RAIN's
        declared.append(getattr(base.model, "episode_steps", None))
    if spec := getattr(vars(base).get("_env"), "spec", None):  # it wraps one of Gymnasium's
        declared.append(spec.max_episode_steps)
    return min((limit for limit in declared if isinstance(limit, int)), default=None)


def keys_for_policy(specs: dict[Any, Any]) -> list[Any]:
    """Return the keys that a policy sees: "observation", or else all the real-valued ones."""
    if "observation" in specs:
        return ["observation"]
    real_valued = [key for key, spec in specs.items() if spec.dtype.is_floating_point]
    return sorted((key for key in real_valued if key not in _LOGGING_KEYS), key=str)


class FromTorchRL(gymnasium.Env):
    """A TorchRL environment, with its observations and its actions each joined into a vector.

    The whole environment is stepped, so any transforms on it take effect.
    """

    def __init__(self, env: Any) -> None:
        self.env = env
        self.max_episode_steps = step_limit(env)
        if env.batch_size.numel() != 1:
            raise RainError(
                f"The TorchRL environment has batch size {list(env.batch_size)}. Make one copy: "
                "RAIN makes one for each seed."
            )
        self._action_specs = {key: env.full_action_spec[key] for key in env.action_keys}
        if not all(spec.dtype.is_floating_point for spec in self._action_specs.values()):
            raise RainError(
                "The TorchRL environment has discrete actions. RAIN needs continuous ones."
            )
        specs = dict(env.observation_spec.items(include_nested=True, leaves_only=True))
        self._observed_keys = keys_for_policy(specs)
        if not self._observed_keys:
            raise RainError("The TorchRL environment has no real-valued observation for a policy.")
        self.observation_space = _box([specs[key] for key in self._observed_keys])
        self.action_space = _box(list(self._action_specs.values()))

    def _observation(self) -> Array:
        parts = [self._current[key].reshape(-1).double() for key in self._observed_keys]
        return torch.cat(parts).cpu().numpy()

    @torch.no_grad()
    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        if seed is not None:
            self.env.set_seed(seed)
        self._current = self.env.reset()
        return self._observation(), {}

    @torch.no_grad()
    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict]:
        sizes = [spec.shape.numel() for spec in self._action_specs.values()]
        parts = torch.tensor(action).split(sizes)
        for (key, spec), part in zip(self._action_specs.items(), parts, strict=True):
            self._current[key] = part.reshape(spec.shape).to(spec.device, spec.dtype)
        stepped = self.env.step(self._current)
        outcome = stepped["next"]
        self._current = self.env.step_mdp(stepped)
        reward = sum(outcome[key].sum().item() for key in self.env.reward_keys)
        terminated = bool(outcome["terminated"].any())
        truncated = bool(outcome["done"].any()) and not terminated
        return self._observation(), reward, terminated, truncated, {}

    def close(self) -> None:
        self.env.close(raise_if_closed=False)
