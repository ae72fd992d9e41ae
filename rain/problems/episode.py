"""One episode of a task: a session of its model, followed through its target."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import zip_longest
from typing import Any

import numpy as np

from rain.problems.targets import Follower
from rain.problems.task import Task
from rain.rollouts.comparisons import ANY_ACTION, Comparison, Pools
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
    with explained("The spin-up"):
        yield from session.spin_up(task.layout.default_action, task.problem.spin_up)
    yield


class Episode:
    """Run it with NumPy's floating-point warnings off.

    `state` is the mean of what is scored over the latest decision, and `rewards` has that
    decision's reward for each point. They and `observation` are NaN once the model has failed.
    """

    def __init__(self, task: Task, session: Session, start: Start, reporting: bool = False) -> None:
        """Begin from a session that is at its start. Only a `reporting` one sees held-out data."""
        self.task = task
        self.session = session
        self.start = start
        self.steps = 0
        self.failure = ""  # any error that ended it, in brackets after a space
        self.reward_error: RainError | None = None  # set if it was the reward that failed
        self.rewards = np.zeros(task.layout.leading or 1)
        self._compared: list[Comparison] = []
        self._follower = task.target.follow(start.step)
        self._pools = Pools()
        self._paid: dict[Hashable, Array] = {}  # for each pool, so far
        self._reporters = {
            part: target.follow(start.step) for part, target in task.reported.items() if reporting
        }
        self._followers = [self._follower, *self._reporters.values()]
        self.reported: list[tuple[str, Comparison]] = []  # by the latest decision
        self._scores_observation = task.layout.scored is task.layout.observed
        with explained("Starting the model"):
            if not start.continues:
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

    def _steps_at_once(self, most: int) -> int:
        """Return how many of the coming model steps are needed only as their sum."""
        if self.task.masks.has_fill_values:  # which a sum would hide
            return 1
        return min(follower.steps_alike(most) for follower in self._followers)

    def stepping(self, action: Array) -> Work:
        """Hold an action for one decision."""
        self.steps += 1
        if not self.is_running:
            self.rewards = np.full_like(self.rewards, np.nan)
            return
        substeps = self.task.problem.substeps
        noted = action if self.task.reward.reads_action else ANY_ACTION
        try:
            self.session.set_parameters(action)
            total: Any = 0.0
            left = substeps
            while left:
                steps = self._steps_at_once(left) if left > 1 else 1
                scored = yield from self.session.total_over(steps)
                latest = self.task.masks.hide(scored)
                for follower in self._followers:
                    follower.add(latest, noted, steps)
                total = total + latest
                left -= steps
            self.observation = self._observed(scored if steps == 1 else self.session.scored())
            self.state = total / substeps
        except Exception as error:
            cause = str(error) if isinstance(error, SessionError) else describe_failure(error)
            self._fail(cause)
        else:
            self._earn(noted)

    def _decided(self, follower: Follower, action: Array) -> list[Comparison]:
        compared = follower.decided(self.state, action)
        if coarsen := self.task.coarsening:
            return [each._replace(state=coarsen(each.state)) for each in compared]
        return compared

    def _pay(self, comparison: Comparison) -> Array:
        """Return its reward. A pool's rewards add up to that of its mean over the episode."""
        reward = self.task.reward
        if comparison.pool is None or reward.reads_action:
            return reward.of_points(comparison)
        paid = self._paid.get(comparison.pool, 0.0)
        self._paid[comparison.pool] = reward.of_points(self._pools.add(comparison))
        return self._paid[comparison.pool] - paid

    def _earn(self, action: Array) -> None:
        rewards = np.zeros_like(self.rewards)
        self._compared = self._decided(self._follower, action)
        self.reported = [
            (part, comparison)
            for part, follower in self._reporters.items()
            for comparison in self._decided(follower, action)
        ]
        try:
            with explained("'reward'"):
                for comparison in self._compared:
                    rewards += self._pay(comparison)
        except RainError as error:
            self.reward_error = error
            self._fail(str(error).rstrip("."))
        else:
            self.rewards = rewards

    def _fail(self, cause: str) -> None:
        self.failure = f" ({cause})"
        self._compared = []
        self.reported = []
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
