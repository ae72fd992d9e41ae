"""Any TorchRL environment as a Gymnasium one. Its transforms run, since it is stepped whole."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box

from rain.support.arrays import Array
from rain.support.errors import RainError

_BOOKKEEPING = (
    "episode_reward",
    "point_rewards",
)  # what transforms add to the observation for a logger's sake


def _limits(spec: Any) -> tuple[Array, Array]:
    bounded = getattr(spec.space, "low", None) is not None
    ends = (spec.space.low, spec.space.high) if bounded else (-np.inf, np.inf)
    low, high = (torch.as_tensor(end).expand(spec.shape).cpu().numpy().ravel() for end in ends)
    # An Unbounded spec has the largest numbers of its type as bounds.
    return np.where(low > -1e30, low, -np.inf), np.where(high < 1e30, high, np.inf)


def _box(specs: list[Any]) -> Box:
    low, high = (
        np.concatenate(ends, dtype=float) for ends in zip(*map(_limits, specs), strict=True)
    )
    return Box(low, high, dtype=np.float64)


def step_limit(env: Any) -> int | None:
    """Return the episode length that an environment or one of its transforms declares."""
    limits = [getattr(part, "max_steps", None) for part in env.modules()]
    base = env
    while hasattr(base, "base_env"):
        base = base.base_env
    if hasattr(vars(base).get("model"), "description"):  # one of RAIN's
        limits.append(getattr(base.model, "episode_steps", None))
    if spec := getattr(vars(base).get("_env"), "spec", None):
        limits.append(spec.max_episode_steps)
    return min((limit for limit in limits if isinstance(limit, int)), default=None)


class FromTorchRL(gymnasium.Env):
    """The policy sees the key "observation", or else all the real-valued ones, joined."""

    def __init__(self, env: Any) -> None:
        self.env, self.max_episode_steps = env, step_limit(env)
        if env.batch_size.numel() != 1:
            raise RainError(
                f"The TorchRL environment has batch size {list(env.batch_size)}. Make one copy: "
                "RAIN makes one for each seed."
            )
        self._actions = {key: env.full_action_spec[key] for key in env.action_keys}
        if not all(spec.dtype.is_floating_point for spec in self._actions.values()):
            raise RainError(
                "The TorchRL environment has discrete actions. RAIN needs continuous ones."
            )
        specs = dict(env.observation_spec.items(True, True))
        real = (
            k for k, spec in specs.items() if spec.dtype.is_floating_point and k not in _BOOKKEEPING
        )
        self._seen = ["observation"] if "observation" in specs else sorted(real, key=str)
        if not self._seen:
            raise RainError("The TorchRL environment has no real-valued observation for a policy.")
        self.observation_space = _box([specs[key] for key in self._seen])
        self.action_space = _box(list(self._actions.values()))

    def _observation(self) -> Array:
        return torch.cat([self._now[key].reshape(-1).double() for key in self._seen]).cpu().numpy()

    @torch.no_grad()
    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        if seed is not None:
            self.env.set_seed(seed)
        self._now = self.env.reset()
        return self._observation(), {}

    @torch.no_grad()
    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict]:
        parts = torch.tensor(action).split([spec.shape.numel() for spec in self._actions.values()])
        for (key, spec), part in zip(self._actions.items(), parts, strict=True):
            self._now[key] = part.reshape(spec.shape).to(spec.device, spec.dtype)
        stepped = self.env.step(self._now)
        after, self._now = stepped["next"], self.env.step_mdp(stepped)
        reward = sum(after[key].sum().item() for key in self.env.reward_keys)
        done, terminated = (bool(after[key].any()) for key in ("done", "terminated"))
        return self._observation(), reward, terminated, done and not terminated, {}

    def close(self) -> None:
        self.env.close(raise_if_closed=False)
