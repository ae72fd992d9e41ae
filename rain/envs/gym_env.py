"""Offer RAIN's models as Gymnasium environments, for libraries such as Stable-Baselines3."""

from functools import partial
from typing import Any

import gymnasium
import numpy as np

from rain.envs.factory import make_model
from rain.envs.film import FRAMES_PER_SECOND, RENDER_MODES, Film
from rain.rollouts.description import Variable, bounds
from rain.support.arrays import Array
from rain.support.errors import RainError


def _box(variables: tuple[Variable, ...], axes: tuple[int, ...]) -> gymnasium.spaces.Box:
    """Return the space of some variables, repeated along the axis of the points if there is one."""
    low, high = bounds(variables)
    return gymnasium.spaces.Box(
        np.tile(low, (*axes, 1)).astype(np.float32), np.tile(high, (*axes, 1)).astype(np.float32)
    )


class GymEnv(gymnasium.Env):
    """One copy of a model, in physical units. `options` are those of `rain.make_env`."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": FRAMES_PER_SECOND}  # noqa: RUF012

    def __init__(self, env: str, render_mode: str | None = None, **options: Any) -> None:
        self.film = Film(env, partial(make_model, env, **options), render_mode)
        self.env_id = env
        self.render_mode = render_mode
        self.options = options
        self.model = make_model(env, 1, **options)
        axes = self.model.description.axes
        self.observation_space = _box(self.model.description.observations, axes)
        self.action_space = _box(self.model.description.actions, axes)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        super().reset(seed=seed)
        episode_seed = int(self.np_random.integers(2**31))
        observation = self.model.reset(seeds=[episode_seed])
        return self._record(observation), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict]:
        if not self.film.has_begun:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        action = np.asarray(action, float)
        if action.shape != self.action_space.shape:
            raise RainError(f"The action has shape {action.shape}; give {self.action_space.shape}.")
        observation, reward, terminated, truncated = self.model.step(action[None])
        self.model.require_finite(reward)
        info = {}
        if self.model.description.points:
            info["point_rewards"] = self.model.point_rewards[0]
        return self._record(observation), reward.item(), terminated.item(), truncated.item(), info

    def _record(self, observation: Array) -> Array:
        """Keep the model's state for `render`, and return the observation in Gymnasium's form."""
        self.film.note(self.model)
        return observation[0].astype(np.float32)

    def render(self) -> Any:
        return self.film.render()

    def close(self) -> None:
        self.model.close()
        self.film.close()
