"""Run one copy of a user's Gymnasium environment, and check that it keeps to Gymnasium's API."""

import sys
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from rain.simulators.python.randomness import PrivateRandomState
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError
from rain.support.user_code import describe_failure

_OLD_API = (
    "follows the old Gym API. In Gymnasium, reset(seed=, options=) returns (observation, info), "
    "and step returns (observation, reward, terminated, truncated, info)."
)


def _make_gymnasium_env(make: Callable[[], Any], name: str) -> gymnasium.Env:
    """Call a user's function, and return its result as a Gymnasium environment."""
    try:
        env = make()
    except RainError:
        raise
    except Exception as error:
        hint = " Pass its arguments in env_options." if isinstance(error, TypeError) else ""
        raise RainError(f"Making {name} failed with {describe_failure(error)}.{hint}") from error
    torchrl = sys.modules.get("torchrl.envs")  # if nothing has imported it, `env` is not one of its
    if torchrl and isinstance(env, torchrl.EnvBase):
        from rain.envs.from_torchrl import FromTorchRL

        return FromTorchRL(env)
    if not isinstance(env, gymnasium.Env):
        raise RainError(
            f"{name} gave a {type(env).__name__}, not one Gymnasium or TorchRL environment."
        )
    return env


class GymCopy:
    """One environment, which takes and gives flat vectors. A breach of the API raises RainError.

    Attributes:
        observations: The space of the flattened observations.
        actions: The environment's own action space.
        generators: The names of the global random generators that the environment draws from, or
            None until trial episodes have shown that. Each copy has its own state of those.
    """

    def __init__(self, make: Callable[[], Any], name: str) -> None:
        self.env = _make_gymnasium_env(make, name)
        self.name = name
        self.generators: frozenset[str] | None = None
        try:
            self._read_spaces()
        except RainError:
            self.env.close()
            raise

    def _read_spaces(self) -> None:
        """Keep the environment's spaces, or raise if RAIN cannot work with them."""
        name = self.name
        observations = getattr(self.env, "observation_space", None)
        actions = getattr(self.env, "action_space", None)
        if not isinstance(observations, spaces.Space) or not isinstance(actions, spaces.Space):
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
        flat = spaces.flatten_space(observations) if observations.is_np_flattenable else None
        if not isinstance(flat, spaces.Box):
            raise RainError(f"The observations of {name} must flatten to a vector of numbers.")
        self.observations = flat
        self.actions = actions
        self._declared = observations

    def _time_limit(self) -> Any:
        """Return the wrapper that holds the time limit, or else the environment itself."""
        env: Any = self.env
        while isinstance(env, gymnasium.Wrapper) and not hasattr(env, "_max_episode_steps"):
            env = env.env
        return env

    @property
    def declared_steps(self) -> int | None:
        """The number of steps to which the environment limits an episode, if it does."""
        env = self._time_limit()
        return getattr(env, "_max_episode_steps", getattr(env, "max_episode_steps", None))

    def lift_time_limit(self, steps: int) -> None:
        """Move Gymnasium's time limit. An environment may still end its own episodes."""
        env = self._time_limit()
        if hasattr(env, "_max_episode_steps"):
            env._max_episode_steps = steps

    def _flat(self, observation: Any) -> Array:
        """Return an observation as a vector, with NaN for any masked value."""
        if type(observation) is np.ndarray and type(self._declared) is spaces.Box:
            flat = observation.astype(self._declared.dtype).ravel()  # as `flatten`, but quicker
        else:
            if np.ma.isMA(observation):
                observation = as_floats(observation)
            flat = np.asarray(spaces.flatten(self._declared, observation))
        if flat.shape != self.observations.shape:
            raise RainError(
                f"{self.name} returned an observation of {flat.size} value(s), but its "
                f"observation_space declares {self.observations.shape[0]}. Make the two agree."
            )
        return flat

    def reset(self, seed: int | None) -> Array:
        """Start an episode, and return its first observation."""
        self.randomness = PrivateRandomState(seed or 0, self.generators)
        with self.randomness:
            result = self.env.reset(seed=seed)
        if not isinstance(result, tuple) or len(result) != 2:
            raise RainError(f"{self.name} {_OLD_API}")
        return self._flat(result[0])

    def step(self, action: Array) -> tuple[Array, float, bool, bool]:
        """Take a step, and return Gymnasium's observation, reward, terminated and truncated."""
        shaped = action.astype(self.actions.dtype).reshape(self.actions.shape)
        try:
            with self.randomness:
                observation, reward, terminated, truncated, _ = self.env.step(shaped)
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
        return self._flat(observation), reward, bool(terminated), bool(truncated)
