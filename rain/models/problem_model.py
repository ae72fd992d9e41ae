"""Copies of a user's problem, as a model."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from rain.models.episode import Episode, together
from rain.models.examination import Examination, examine
from rain.models.fields import places
from rain.models.model import RANDOM_EPISODES, Description, Model
from rain.models.problem import Problem
from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.support.errors import RainError
from rain.support.user_code import source_file

PROGRAM_BUDGET = 100  # episodes


def _scales(examination: Examination) -> tuple[Array, Array]:
    """Return each input's centre and spread. A quantity's values share one spread."""
    task, seen = examination.task, examination.training.observations
    seen = seen.reshape(-1, seen.shape[-1])
    centre, target = seen.mean(0), task.reference.rows
    if task.scored is task.observed and len(target) == 1 and not task.points:
        centre = np.where(np.isnan(target[0]), centre, target[0])
    spread = np.empty_like(centre)
    for quantity, (_, at) in zip(
        task.observed.quantities, places(task.observed.fields), strict=True
    ):
        size = np.sqrt(np.mean((seen[:, at] - centre[at]) ** 2))
        # What is constant but for rounding must not be blown up into a signal.
        spread[at] = quantity.scale or (size if size > 1e-12 * abs(centre[at]).max() else 1.0)
    return centre, spread


def _describe(examination: Examination) -> Description:
    task, problem = examination.task, examination.problem
    centre, spread = _scales(examination)
    rows = task.reference.rows
    return Description(
        observations=task.observed.variables,
        actions=task.actions,
        default_action=problem.limits[2],
        episode_steps=int(problem.episode_steps),
        observation_centre=centre,
        observation_spread=spread,
        reward_spread=float(abs(examination.training.rewards).mean()) or 1.0,
        reward_units=task.scoring.units,
        target=None if problem.target is None else rows[0] if len(rows) == 1 else rows,
        points=task.points,
        error_weights=task.scoring.error_weights,
        trajectory=bool(problem.hindcast and not problem.hindcast.cyclic),
        scenarios=problem.scenarios or {},
        hindcast_steps=int(problem.hindcast.steps) if problem.hindcast else None,
        coupling=task.coupling,
        fixed_length=examination.fixed_length,
        fields={
            "observations": tuple(task.observed.fields),
            "states": tuple(task.scored.fields),
            "actions": tuple(task.action_fields),
        },
    )


class ProblemModel(Model):
    """Its steps under the defaults set the scales for learning."""

    def __init__(
        self,
        copies: int,
        problem: Problem,
        options: Mapping[str, Any],
        allow_idle_parameters: bool = False,
    ) -> None:
        self.examination = examine(problem, options)
        self.task = task = self.examination.task
        if not allow_idle_parameters:
            self.examination.require_acting()
        super().__init__(_describe(self.examination), copies)
        self.deterministic = self.examination.deterministic and task.reference.has_one_start
        for scenario in self.description.scenarios.values():
            problem.check_options({**options, **scenario})
        self.usual_episodes = 1 if self.deterministic else RANDOM_EPISODES
        self.source, self.notice = source_file(problem.build), task.reference.notice
        if task.outside:
            self.source, self.usual_budget = Path(task.builder.command[0]), PROGRAM_BUDGET
            self.episode_seconds = self.examination.episode_seconds
        rows = task.reference.rows
        self._fixed_target = rows.repeat(copies, 0) if len(rows) == 1 else None
        self._episodes: dict[int, Episode] = {}
        self._failed_starts: dict[int, str] = {}

    def for_training(self) -> Self:
        if self.description.hindcast_steps:
            self.deterministic = False  # each hindcast starts elsewhere
        return super().for_training()

    def with_scenario(self, name: str, **options: float) -> Self:
        """Name a scenario that depends on this model's own options."""
        self.description = replace(self.description, scenarios={name: options})
        return self

    def _starting(self, copy: int, seed: int) -> Iterator[None]:
        last = self._episodes.pop(copy, None)
        start = self.task.reference.start(seed, self.hindcasting)
        self._failed_starts[copy] = ""
        if last:
            last.close()
        if not self.wanted[copy]:
            return
        try:
            if last and self.examination.reusable and np.isfinite(last.observation).all():
                last.begin(start)
            else:
                last = Episode(self.task, seed, start, self.episode_steps)
                yield from last.starting()
            self._episodes[copy] = last
        except RainError as error:  # it built before, so this costs only the copy that drew it
            self._failed_starts[copy] = f" ({str(error).rstrip('.')})"

    def _prepare(self, seeds: Mapping[int, int | None]) -> None:
        together([self._starting(copy, seed or 0) for copy, seed in seeds.items()])

    def _start(self, copy: int, seed: int | None) -> Array:
        episode = self._episodes.get(copy)
        return episode.observation if episode else np.full(self.task.observed.shape, np.nan)

    def _gathered(self, name: str, shape: tuple[int, ...]) -> Array:
        values = np.empty((self.copies, *shape))
        if len(self._episodes) < self.copies:
            values.fill(np.nan)
        for copy, episode in self._episodes.items():
            values[copy] = getattr(episode, name)
        return values

    @property
    def state(self) -> Array:
        return self._gathered("state", self.task.scored.shape)

    @property
    def target_now(self) -> Array:
        if self._fixed_target is not None:
            return self._fixed_target
        return self._gathered("target", self.task.scored.shape)

    def _advance(self, action: Array) -> tuple[Array, Array]:
        moving = self.moving & self.wanted
        with np.errstate(all="ignore"), nullcontext() if self.task.outside else one_blas_thread():
            together([each.stepping(action[c]) for c, each in self._episodes.items() if moving[c]])
            self.point_rewards = self._rewards(self.state, self.target_now, action)
        observation = self._gathered("observation", self.task.observed.shape)
        if self.task.outside and self.episode_steps > self.description.episode_steps:
            # A program that ends by itself, having given a whole episode, has not failed.
            for copy, episode in self._episodes.items():
                if episode.process.ended_well and episode.steps > self.description.episode_steps:
                    observation[copy], self.point_rewards[copy] = self.observation[copy], 0.0
                    self.terminated[copy] = True
        return observation, self.point_rewards.sum(1) / self.point_rewards.shape[1]

    def _rewards(self, state: Array, target: Array, action: Array) -> Array:
        scoring = self.task.scoring
        if self.task.problem.reward is None:
            return scoring.rewards(state, target, action)
        values = np.full(state.shape, np.nan)
        for copy, episode in self._episodes.items():  # one by one: a user's function may raise
            try:
                if not episode.failure:
                    values[copy] = scoring.own(state[copy], target[copy], action[copy])
            except Exception as error:
                episode.fail(error)
        return scoring.averaged(values, target)

    def cause(self, copy: int) -> str:
        return (
            self._episodes[copy].failure
            if copy in self._episodes
            else self._failed_starts.get(copy, "")
        )

    def close(self) -> None:
        while self._episodes:
            self._episodes.popitem()[1].close()

    @cached_property
    def control_rewards(self) -> Array:
        """The rewards under the defaults, unless episodes start at different times."""
        rewards = self.examination.control.rewards
        return np.zeros((self.episode_steps, 1)) if self.hindcasting else rewards
