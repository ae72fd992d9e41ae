"""Copies of a user's problem, as a model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rain.models.episode import Episode
from rain.models.examination import examine
from rain.models.model import Description, Model, Variable
from rain.models.problem import Problem
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError
from rain.support.user_code import source_file

RANDOM_EPISODES = 10


def _target(problem: Problem, size: int) -> Array:
    try:
        target = np.broadcast_to(as_floats(problem.target).ravel(), size).copy()
    except (ValueError, TypeError) as error:
        raise RainError(
            f"'target' must be one number, or {size}: one for each observed."
        ) from error
    if np.isinf(target).any() or np.isnan(target).all():
        raise RainError(
            "'target' needs finite values, with NaN only where nothing is to be scored."
        )
    return target


class ProblemModel(Model):
    """Its run under the defaults sets the scales for learning."""

    def __init__(
        self,
        copies: int,
        problem: Problem,
        options: Mapping[str, Any],
        allow_idle_parameters: bool = False,
    ) -> None:
        self.examination = examine(problem, options)
        control = self.examination.control
        self.deterministic = self.examination.deterministic
        self.usual_episodes = 1 if self.deterministic else RANDOM_EPISODES
        size = control.shape[1]
        self._target = _target(problem, size)
        self._scored = np.isfinite(self._target)
        if not allow_idle_parameters:
            self.examination.require_acting()
        centre = np.where(self._scored, self._target, control.mean(0))
        spread = float(np.sqrt(np.mean((control - centre) ** 2))) or 1.0
        name = problem.observe if isinstance(problem.observe, str) else "observation"
        description = Description(
            observations=tuple(Variable(f"{name}_{i}", problem.units) for i in range(size)),
            actions=tuple(Variable(p.path, p.units, p.low, p.high) for p in problem.parameters),
            default_action=problem.defaults,
            episode_steps=problem.episode_steps,
            observation_centre=centre,
            observation_spread=np.full(size, spread),
            reward_spread=float(-self.control_rewards.mean()) or 1.0,
            reward_units="1" if problem.units == "1" else f"({problem.units})^2",
            target=self._target,
        )
        super().__init__(description, copies)
        self.source = source_file(problem.build)
        self._episodes: dict[int, Episode] = {}
        self._failed_starts: dict[int, str] = {}

    def _reward(self, observation: Array) -> Array:
        errors = np.ascontiguousarray((observation - self._target)[:, self._scored])
        with np.errstate(all="ignore"):
            return -(errors**2).mean(1)

    def _start(self, copy: int, seed: int | None) -> Array:
        self._episodes.pop(copy, None)
        try:
            self._episodes[copy] = Episode(self.examination.builder, seed or 0)
        except RainError as error:  # it built before, so this costs only the copy that drew it
            self._failed_starts[copy] = f" ({error})"
            return np.full(len(self._target), np.nan)
        return self._episodes[copy].observation

    def _advance(self, action: Array) -> tuple[Array, Array]:
        observation = self.observation.copy()
        for copy, episode in self._episodes.items():
            if self.moving[copy]:
                observation[copy] = episode.step(action[copy])
        return observation, self._reward(observation)

    def _cause(self, copy: int) -> str:
        return self._episodes[copy].failure if copy in self._episodes else self._failed_starts[copy]

    @cached_property
    def control_rewards(self) -> Array:
        """The rewards under the defaults."""
        return self._reward(self.examination.control)
