"""One Gymnasium environment, held to its own declarations."""

import sys
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from rain.simulators.python.randomness import OwnRandomness
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError
from rain.support.user_code import describe_failure

_OLD_API = (
    "follows the old Gym API. In Gymnasium, reset(seed=, options=) returns (observation, info), "
    "and step returns (observation, reward, terminated, truncated, info)."
)


def _made(make: Callable[[], Any], name: str) -> gymnasium.Env:
    try:
        env = make()
    except RainError:
        raise
    except Exception as error:
        hint = " Pass its arguments in env_options." * isinstance(error, TypeError)
        raise RainError(f"Making {name} failed with {describe_failure(error)}.{hint}") from error
    if (torchrl := sys.modules.get("torchrl.envs")) and isinstance(env, torchrl.EnvBase):
        from rain.envs.from_torchrl import FromTorchRL

        return FromTorchRL(env)
    if not isinstance(env, gymnasium.Env):
        raise RainError(
            f"{name} gave a {type(env).__name__}, not one Gymnasium or TorchRL environment."
        )
    return env


class GymCopy:
    """Observations are flattened. A breach of the API raises RainError."""

    def __init__(self, make: Callable[[], Any], name: str) -> None:
        self.env, self.name = _made(make, name), name
        self.generators: frozenset[str] | None = None  # the global ones that it uses, once known
        try:
            self._check_spaces()
        except RainError:
            self.env.close()
            raise

    def _check_spaces(self) -> None:
        name = self.name
        seen, actions = (getattr(self.env, f"{k}_space", None) for k in ("observation", "action"))
        if not isinstance(seen, spaces.Space) or not isinstance(actions, spaces.Space):
            raise RainError(
                f"{name} must set observation_space and action_space, from gymnasium.spaces."
            )
        if not isinstance(actions, spaces.Box) or not np.issubdtype(actions.dtype, np.floating):
            raise RainError(
                f"{name} has discrete or composite actions ({actions}). RAIN's algorithms need "
                "continuous ones: choose one whose action space is a Box, like Pendulum-v1."
            )
        if not actions.is_bounded() or (actions.low >= actions.high).any():
            raise RainError(
                f"{name} needs finite action bounds, each low below its high: {actions}."
            )
        if not seen.is_np_flattenable or not isinstance(
            flat := spaces.flatten_space(seen), spaces.Box
        ):
            raise RainError(f"The observations of {name} must flatten to a vector of numbers.")
        self.observations, self.actions, self._declared = flat, actions, seen

    def _time_limit(self) -> Any:
        """Return the wrapper that holds the time limit, or else the environment itself."""
        env: Any = self.env
        while isinstance(env, gymnasium.Wrapper) and not hasattr(env, "_max_episode_steps"):
            env = env.env
        return env

    @property
    def declared_steps(self) -> int | None:
        """The time limit, if it has one."""
        env = self._time_limit()
        return getattr(env, "_max_episode_steps", getattr(env, "max_episode_steps", None))

    def lift_time_limit(self, steps: int) -> None:
        """Move Gymnasium's time limit. An environment may still end its own episodes."""
        if hasattr(env := self._time_limit(), "_max_episode_steps"):
            env._max_episode_steps = steps

    def _flat(self, seen: Any) -> Array:
        if type(seen) is np.ndarray and type(self._declared) is spaces.Box:  # as flatten would
            flat = seen.astype(self._declared.dtype).ravel()
        else:
            flat = np.asarray(
                spaces.flatten(self._declared, as_floats(seen) if np.ma.isMA(seen) else seen)
            )
        if flat.shape != self.observations.shape:
            raise RainError(
                f"{self.name} returned an observation of {flat.size} value(s), but its "
                f"observation_space declares {self.observations.shape[0]}. Make the two agree."
            )
        return flat

    def reset(self, seed: int | None) -> Array:
        """Return the first observation."""
        self.randomness = OwnRandomness(seed or 0, self.generators)
        with self.randomness:
            result = self.env.reset(seed=seed)
        if not isinstance(result, tuple) or len(result) != 2:
            raise RainError(f"{self.name} {_OLD_API}")
        return self._flat(result[0])

    def step(self, action: Array) -> tuple[Array, float, bool, bool]:
        """Return the observation, the reward, terminated and truncated."""
        shaped = action.astype(self.actions.dtype).reshape(self.actions.shape)
        try:
            with self.randomness:
                seen, reward, terminated, truncated, _ = self.env.step(shaped)
        except ValueError as error:
            if "(expected 5, got 4)" in str(error):
                raise RainError(f"{self.name} {_OLD_API}") from error
            raise
        if type(reward) is not float:
            if reward is None or np.asarray(reward).size != 1:
                raise RainError(
                    f"{self.name} must return one number as its reward, not {reward!r:.60}."
                )
            reward = float(np.asarray(reward).item())
        return self._flat(seen), reward, bool(terminated), bool(truncated)
