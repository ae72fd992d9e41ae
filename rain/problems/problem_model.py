"""Offer a user's problem through `Model`, the batched interface that every environment has."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from rain.problems.description import describe
from rain.problems.episode import Episode, spinning_up
from rain.problems.examination import examine
from rain.problems.problem import Problem
from rain.problems.start_budget import allowance_for
from rain.rollouts.comparisons import Comparison
from rain.rollouts.model import RANDOM_EPISODES, Model, Restart, Step
from rain.simulators.remote_session import RemoteSession
from rain.simulators.simulator import Session, Start
from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.support.current_cluster import current_cluster
from rain.support.errors import RainError
from rain.support.interleaving import Work, in_turn, interleave


class ProblemModel(Model):
    """A batch of copies of a problem's model, each of which plays an episode of its own.

    A copy whose episode has failed, or could not start, holds NaN.
    """

    can_be_spread = True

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
            self._set_costs()
        self._state_shape = self.task.layout.shape(self.task.layout.scored)
        self._episodes: dict[int, Episode] = {}
        self._failed_starts: dict[int, str] = {}
        self._restarts: dict[int, Restart] = {}  # by copy: where its next episode begins

    def _set_costs(self) -> None:
        """Tell the rest of RAIN how few episodes a costly program can afford."""
        examination = self.examination
        sites = self.task.problem.sites
        self.allowance = allowance_for(examination)
        self.usual_episodes = self.allowance.evaluation
        self.runs_per_episode = len(sites.problems) if sites else 1
        self.episode_seconds = examination.episode_seconds
        self.trial_answers = examination.first_trial.answers if examination.first_trial else None
        self.repeats_trials = examination.comparable
        self.inputs_digest = examination.inputs_digest
        self.control_answers = examination.control_answers
        self.programs_digest = examination.programs_digest
        self.task.simulator.keep_recordings()

    def start_hindcasting(self) -> None:
        if self.description.hindcast_steps:
            self.deterministic = False  # each hindcast starts elsewhere
        super().start_hindcasting()

    def with_scenario(self, name: str, **options: float) -> Self:
        """Give the model one scenario, whose options may depend on the model's own options."""
        self.description = replace(self.description, scenarios={name: options})
        return self

    def _open(self, seed: int, start: Start) -> Session:
        steps = self.task.problem.model_steps(self.episode_steps)
        simulator = self.task.simulator
        cluster = current_cluster()
        # A program's simulator uses the cluster itself, and only for runs that it cannot replay.
        if cluster and not simulator.is_costly:
            return RemoteSession(cluster, partial(simulator.open, seed, start, steps))
        return simulator.open(seed, start, steps)

    @cached_property
    def _spun_up(self) -> Session:
        """A session that has finished its spin-up, for episodes to copy.

        Each model makes its own, in case something that `build` reads has changed.
        """
        session = self._open(0, Start())
        interleave([spinning_up(self.task, session)])
        return session

    def _continuation(
        self, copy: int, last: Episode | None, seed: int
    ) -> tuple[Session, Start] | None:
        """Return the session and start with which a copy continues its run, or None if it does not.

        A run continues from saved restart files, or from the `last` episode if that finished well.
        """
        problem = self.task.problem
        restart = self._restarts.pop(copy, None)
        if restart:
            start = Start(restart.step - problem.spin_up, restart=restart, continues=True)
            return self._open(seed, start), start
        if not (self.continuing and last and last.is_running and last.steps == self.episode_steps):
            return None
        last.session.carry_on()
        end_step = last.start.step + problem.substeps * last.steps
        return last.session, Start(end_step, continues=True)

    def _start_episode(self, copy: int, seed: int) -> Work:
        """Replace a copy's last episode by a new one, reusing its session where that is safe."""
        last = self._episodes.pop(copy, None)
        self._failed_starts[copy] = ""
        try:
            if not self.wanted[copy]:
                if last:
                    last.session.close()
                return
            continuation = self._continuation(copy, last, seed)
            if continuation:
                session, start = continuation
                self._episodes[copy] = Episode(self.task, session, start)
                return
            is_reused = last and last.is_running and self.examination.reusable
            if last and not is_reused:
                last.session.close()
            start = self.task.starts.choose(seed, self.hindcasting)
            if last and is_reused:
                session = last.session
            elif self.examination.shares_spin_up and not current_cluster():
                session = self._spun_up.copy()
            else:
                session = self._open(seed, start)
                yield from spinning_up(self.task, session)
            self._episodes[copy] = Episode(self.task, session, start, self.reporting)
        except RainError as error:
            # The model started in the trials, so let this failure cost only the one copy.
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
            interleave([self._start_episode(copy, seed or 0) for copy, seed in seeds.items()])

    def _start(self, copy: int, seed: int | None) -> Array:
        episode = self._episodes.get(copy)
        return episode.observation if episode else np.full(self.observation.shape[1:], np.nan)

    def _gathered(self, name: str, shape: tuple[int, ...]) -> Array:
        """Stack one attribute of every copy's episode, with NaN for copies that have none."""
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

    def _moving_episodes(self) -> list[tuple[int, Episode]]:
        moving = self.moving & self.wanted
        return [(copy, episode) for copy, episode in self._episodes.items() if moving[copy]]

    def _advance(self, action: Array) -> tuple[Array, Array]:
        episodes = self._moving_episodes()
        with np.errstate(all="ignore"), one_blas_thread():
            interleave([episode.stepping(action[copy]) for copy, episode in episodes])
        return self._outcome(episodes)

    def stepping(self, action: Array) -> Generator[None, None, Step]:
        if not self.task.simulator.is_costly:
            return self.step(action)
        self._begin_step(action, None)
        episodes = self._moving_episodes()
        with np.errstate(all="ignore"), one_blas_thread():
            yield from in_turn(episode.stepping(self.action[copy]) for copy, episode in episodes)
        return self._end_step(*self._outcome(episodes), None)

    def _outcome(self, episodes: list[tuple[int, Episode]]) -> tuple[Array, Array]:
        """Return the observations and the rewards, now that some episodes have taken a step."""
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
            _, episode = self._episodes.popitem()
            episode.session.close()

    @cached_property
    def control_rewards(self) -> Array:
        """The control run's rewards, or zeros for hindcasts, which each start somewhere else."""
        if self.hindcasting:
            return np.zeros((self.episode_steps, 1))
        return self.examination.control.rewards
