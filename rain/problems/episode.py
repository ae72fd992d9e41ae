"""One episode of a task: a session of its model, followed through its target."""

from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import Any

import numpy as np

from rain.problems.targets import Comparison
from rain.problems.task import Task
from rain.simulators.simulator import Session, Start
from rain.support.arrays import Array, all_finite, mean_of_present
from rain.support.errors import RainError, SessionError
from rain.support.user_code import describe_failure, explained

#: Work that pauses wherever a session may be busy, so that other sessions can be set going.
Work = Iterator[None]


def together(work: Iterable[Work]) -> None:
    """Take turns at some episodes' work, until all of it is done."""
    for _ in zip_longest(*work):
        pass


def spinning_up(task: Task, session: Session) -> Work:
    """Take the steps that come before an episode."""
    for _ in range(task.problem.spin_up):
        yield
        with explained("The spin-up"):
            session.set_parameters(task.layout.default_action)
            session.advance()
    yield


class Episode:
    """Run it with NumPy's floating-point warnings off.

    `state` is the mean of what is scored over the latest decision, and `rewards` has that
    decision's reward for each point. They and `observation` are NaN once the model has failed.
    """

    def __init__(self, task: Task, session: Session, start: Start) -> None:
        """Begin from a session that has spun up, or that has run an earlier episode."""
        self.task = task
        self.session = session
        self.steps = 0
        self.failure = ""  # any error that ended it, in brackets after a space
        self.reward_error: RainError | None = None  # set if it was the reward that failed
        self.rewards = np.zeros(task.layout.leading or 1)
        self._compared: list[Comparison] = []
        self._follower = task.target.follow(start.step)
        self._scores_observation = task.layout.scored is task.layout.observed
        with explained("Starting the model"):
            session.begin(start)
            first = session.scored()
            self.observation = self._observed(first)
            self.state = task.masks.hide(first)

    def _observed(self, scored: Array) -> Array:
        seen = scored if self._scores_observation else self.session.observed()
        return self.task.masks.stand_in_for(seen)

    @property
    def errors(self) -> Array:
        """The model less the target, in what the latest decision scored; and NaN elsewhere."""
        differences = [each.state - each.target for each in self._compared]
        return mean_of_present(np.array(differences or [np.full_like(self.state, np.nan)]))

    @property
    def target(self) -> Array:
        """What was observed for the latest decision."""
        return self._follower.now

    @property
    def is_running(self) -> bool:
        """Whether the model has neither raised nor blown up."""
        return all_finite(self.observation)

    def stepping(self, action: Array) -> Work:
        """Hold an action for one decision."""
        self.steps += 1
        if not self.is_running:
            self.rewards = np.full_like(self.rewards, np.nan)
            return
        substeps = self.task.problem.substeps
        try:
            self.session.set_parameters(action)
            total: Any = 0.0
            for _ in range(substeps):
                self.session.advance()
                yield
                scored = self.session.scored()
                latest = self.task.masks.hide(scored)
                self._follower.add(latest, action)
                total = total + latest
            self.observation = self._observed(scored)
            self.state = total / substeps
        except Exception as error:
            cause = str(error) if isinstance(error, SessionError) else describe_failure(error)
            self._fail(cause)
        else:
            self._earn(action)

    def _earn(self, action: Array) -> None:
        rewards = np.zeros_like(self.rewards)
        self._compared = self._follower.decided(self.state, action)
        if coarsen := self.task.coarsening:
            self._compared = [each._replace(state=coarsen(each.state)) for each in self._compared]
        try:
            with explained("'reward'"):
                for comparison in self._compared:
                    rewards += self.task.reward.of_points(comparison)
        except RainError as error:
            self.reward_error = error
            self._fail(str(error).rstrip("."))
        else:
            self.rewards = rewards

    def _fail(self, cause: str) -> None:
        self.failure = f" ({cause})"
        self._compared = []
        self.observation = np.full_like(self.observation, np.nan)
        self.state = np.full_like(self.state, np.nan)
        self.rewards = np.full_like(self.rewards, np.nan)

    def step(self, action: Array) -> None:
        """Take one decision's steps, alone."""
        together([self.stepping(action)])


def new_episode(task: Task, seed: int, start: Start, decisions: int) -> Episode:
    """Open a session and spin it up, alone."""
    session = task.simulator.open(seed, start, task.problem.model_steps(decisions))
    together([spinning_up(task, session)])
    return Episode(task, session, start)
