"""Copies of a user's problem, behind the interface that every environment has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from rain.problems.description import describe
from rain.problems.episode import Episode, Work, spinning_up, together
from rain.problems.examination import examine
from rain.problems.problem import Problem
from rain.problems.start_budget import allowance_for
from rain.rollouts.comparisons import Comparison
from rain.rollouts.model import RANDOM_EPISODES, Model, Restart
from rain.simulators.remote_session import PlacedSession
from rain.simulators.simulator import Session, Start
from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.support.current_cluster import current_cluster
from rain.support.errors import RainError


class ProblemModel(Model):
    """Each copy has an episode of its own. A copy whose episode could not start holds NaN."""

    def __init__(
        self,
        copies: int,
        problem: Problem,
        options: Mapping[str, Any],
        allow_idle_parameters: bool = False,
    ) -> None:
        self.examination = examine(problem, options)
        self.task = self.examination.task
        super().__init__(describe(self.examination), copies)
        if not allow_idle_parameters:
            self.examination.require_acting()
        for scenario in self.description.scenarios.values():
            problem.check_options({**options, **scenario})
        self.deterministic = self.examination.deterministic and self.task.starts.has_one_start
        self.usual_episodes = 1 if self.deterministic else RANDOM_EPISODES
        self.source = self.task.simulator.source
        self.notice = self.task.starts.notice
        if self.task.simulator.is_costly:
            self._note_costs()
        self._state_shape = self.task.layout.shape(self.task.layout.scored)
        self._episodes: dict[int, Episode] = {}
        self._failed_starts: dict[int, str] = {}
        self._restarts: dict[int, Restart] = {}  # that the next episodes begin from

    def _note_costs(self) -> None:
        examination = self.examination
        sites = self.task.problem.sites
        self.allowance = allowance_for(examination)
        self.usual_episodes = self.allowance.evaluation
        self.runs_an_episode = len(sites.problems) if sites else 1
        self.episode_seconds = examination.episode_seconds
        self.trial_answers = examination.first_trial.answers if examination.first_trial else None
        self.repeats_trials = examination.comparable
        self.inputs_digest = examination.inputs_digest
        self.task.simulator.keep_recordings()

    def for_training(self) -> Self:
        if self.description.hindcast_steps:
            self.deterministic = False  # each hindcast starts elsewhere
        return super().for_training()

    def with_scenario(self, name: str, **options: float) -> Self:
        """Name a scenario that depends on this model's own options."""
        self.description = replace(self.description, scenarios={name: options})
        return self

    def _open(self, seed: int, start: Start) -> Session:
        steps = self.task.problem.model_steps(self.episode_steps)
        simulator = self.task.simulator
        cluster = current_cluster()
        if cluster and not simulator.is_costly:  # a program places only what it cannot replay
            return PlacedSession(cluster, partial(simulator.open, seed, start, steps))
        return simulator.open(seed, start, steps)

    @cached_property
    def _spun_up(self) -> Session:
        """A session to copy. Each model makes its own, in case what `build` reads has changed."""
        session = self._open(0, Start())
        together([spinning_up(self.task, session)])
        return session

    def _going_on(self, copy: int, last: Episode | None, seed: int) -> tuple[Session, Start] | None:
        """Return the session and the start of an episode that continues a run, if this one does."""
        problem = self.task.problem
        if restart := self._restarts.pop(copy, None):
            start = Start(restart.step - problem.spin_up, restart=restart, continues=True)
            return self._open(seed, start), start
        if not (self.continuing and last and last.is_running and last.steps == self.episode_steps):
            return None
        last.session.carry_on()
        return last.session, Start(last.start.step + problem.substeps * last.steps, continues=True)

    def _starting(self, copy: int, seed: int) -> Work:
        last = self._episodes.pop(copy, None)
        self._failed_starts[copy] = ""
        try:
            if self.wanted[copy] and (going_on := self._going_on(copy, last, seed)):
                self._episodes[copy] = Episode(self.task, *going_on)
                return
            is_reused = self.wanted[copy] and last and last.is_running and self.examination.reusable
            if last and not is_reused:
                last.session.close()
            if not self.wanted[copy]:
                return
            start = self.task.starts.choose(seed, self.hindcasting)
            if last and is_reused:
                session = last.session
            elif self.examination.shares_spin_up and not current_cluster():
                session = self._spun_up.copy()
            else:
                session = self._open(seed, start)
                yield from spinning_up(self.task, session)
            self._episodes[copy] = Episode(self.task, session, start, self.reporting)
        except RainError as error:  # it started before, so this costs only the copy that drew it
            self._failed_starts[copy] = f" ({str(error).rstrip('.')})"

    @property
    def restarts(self) -> list[Restart | None]:
        episodes = map(self._episodes.get, range(self.copies))
        return [episode.session.restart if episode else None for episode in episodes]

    def begin_again(self, restarts: Sequence[Restart | None]) -> None:
        self.close()
        self._restarts = {copy: restart for copy, restart in enumerate(restarts) if restart}

    def reported(self, copy: int) -> list[tuple[str, Comparison]]:
        return self._episodes[copy].reported if copy in self._episodes else []

    def _prepare(self, seeds: Mapping[int, int | None]) -> None:
        with np.errstate(all="ignore"):
            together([self._starting(copy, seed or 0) for copy, seed in seeds.items()])

    def _start(self, copy: int, seed: int | None) -> Array:
        episode = self._episodes.get(copy)
        return episode.observation if episode else np.full(self.observation.shape[1:], np.nan)

    def _gathered(self, name: str, shape: tuple[int, ...]) -> Array:
        values = np.empty((self.copies, *shape))
        if len(self._episodes) < self.copies:
            values.fill(np.nan)
        for copy, episode in self._episodes.items():
            values[copy] = getattr(episode, name)
        return values

    @property
    def state(self) -> Array:
        return self._gathered("state", self._state_shape)

    @property
    def target_now(self) -> Array:
        return self._gathered("target", self._state_shape)

    @property
    def errors(self) -> Array:
        return self._gathered("errors", self._state_shape)

    def _advance(self, action: Array) -> tuple[Array, Array]:
        moving = self.moving & self.wanted
        episodes = [(copy, episode) for copy, episode in self._episodes.items() if moving[copy]]
        with np.errstate(all="ignore"), one_blas_thread():
            together([episode.stepping(action[copy]) for copy, episode in episodes])
        self.point_rewards = self._gathered("rewards", self.point_rewards.shape[1:])
        observation = self._gathered("observation", self.observation.shape[1:])
        for copy, episode in episodes:
            # A model that stops by itself, having given a whole episode, has not failed.
            if episode.session.ended_well and episode.steps > self.description.episode_steps:
                observation[copy] = self.observation[copy]
                self.point_rewards[copy] = 0.0
                self.terminated[copy] = True
        return observation, self.point_rewards.sum(1) / self.point_rewards.shape[1]

    def cause(self, copy: int) -> str:
        if copy in self._episodes:
            return self._episodes[copy].failure
        return self._failed_starts.get(copy, "")

    def close(self) -> None:
        while self._episodes:
            self._episodes.popitem()[1].session.close()

    @cached_property
    def control_rewards(self) -> Array:
        """The rewards under the defaults, unless episodes start at different times."""
        if self.hindcasting:
            return np.zeros((self.episode_steps, 1))
        return self.examination.control.rewards
