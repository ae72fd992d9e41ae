"""Offer RAIN's models as Gymnasium environments, for libraries such as Stable-Baselines3."""

from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np

from rain.envs.factory import make_model
from rain.rollouts.description import Variable, bounds
from rain.support.arrays import Array
from rain.support.errors import RainError, unknown_name_error

if TYPE_CHECKING:
    from rain.envs.rendering.watching import Window


def _box(variables: tuple[Variable, ...], axes: tuple[int, ...]) -> gymnasium.spaces.Box:
    """Return the space of some variables, repeated along the axis of the points if there is one."""
    low, high = bounds(variables)
    return gymnasium.spaces.Box(
        np.tile(low, (*axes, 1)).astype(np.float32), np.tile(high, (*axes, 1)).astype(np.float32)
    )


class GymEnv(gymnasium.Env):
    """One copy of a model, in physical units. `options` are those of `rain.make_env`."""

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(self, env: str, render_mode: str | None = None, **options: Any) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise unknown_name_error("render mode", render_mode, self.metadata["render_modes"])
        self.env_id = env
        self.render_mode = render_mode
        self.options = options
        self.model = make_model(env, 1, **options)
        axes = self.model.description.axes
        self.observation_space = _box(self.model.description.observations, axes)
        self.action_space = _box(self.model.description.actions, axes)
        # The episode so far, which `render` draws.
        self._states: list[Array] = []
        self._targets: list[Array] = []
        self._actions: list[Array] = []
        self._scene: Any = None
        self._window: Window | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        super().reset(seed=seed)
        self._states = []
        self._targets = []
        self._actions = []
        episode_seed = int(self.np_random.integers(2**31))
        observation = self.model.reset(seeds=[episode_seed])
        return self._record(observation), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict]:
        if not self._states:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        action = np.asarray(action, float)
        if action.shape != self.action_space.shape:
            raise RainError(f"The action has shape {action.shape}; give {self.action_space.shape}.")
        observation, reward, terminated, truncated = self.model.step(action[None])
        self.model.require_finite(reward)
        self._actions.append(self.model.action[0])
        info = {}
        if self.model.description.points:
            info["point_rewards"] = self.model.point_rewards[0]
        return self._record(observation), reward.item(), terminated.item(), truncated.item(), info

    def _record(self, observation: Array) -> Array:
        """Keep the model's state for `render`, and return the observation in Gymnasium's form."""
        self._states.append(self.model.state[0])
        self._targets.append(self.model.target_now[0])
        if self.render_mode == "human":
            self.render()
        return observation[0].astype(np.float32)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from rain.envs.rendering import Track, baseline_tracks
        from rain.envs.rendering.watching import Window, make_scene
        from rain.support.figures import AGENT

        if self._scene is None:
            with make_model(self.env_id, **self.options) as spare:
                # A random model's default run would start elsewhere than this episode.
                baselines = baseline_tracks(spare) if spare.deterministic else []
                self._scene = make_scene(self.env_id, spare, baselines)
        so_far = Track(
            "agent", AGENT, np.array(self._states), np.array(self._targets), np.array(self._actions)
        )
        frame = self._scene.frame(so_far)
        if self.render_mode == "rgb_array":
            return frame
        if self._window is None:
            self._window = Window(self.env_id, self.metadata["render_fps"])
        self._window.show(frame)
        return None

    def close(self) -> None:
        self.model.close()
        if self._window:
            self._window.close()
            self._window = None
