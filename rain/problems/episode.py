"""Play one episode: step a session of the model, compare it with the target, and reward it."""

from collections.abc import Generator, Hashable
from typing import Any

import numpy as np

from rain.problems.targets import Follower
from rain.problems.task import Task
from rain.rollouts.comparisons import ANY_ACTION, Comparison
from rain.scoring.sums import Pools
from rain.simulators.simulator import Session, Start
from rain.support.arrays import Array, all_finite, mean_of_present
from rain.support.errors import RainError, SessionError
from rain.support.interleaving import Work, interleave
from rain.support.user_code import describe_failure, reporting_failure


def spinning_up(task: Task, session: Session) -> Work:
    """Take the problem's spin-up steps under the default parameters."""
    with reporting_failure("The spin-up"):
        yield from session.spin_up(task.layout.default_action, task.problem.spin_up)
    yield


class Episode:
    """One episode of a task. Run it with NumPy's floating-point warnings off.

    Once the model has failed, `observation`, `state` and `rewards` are NaN.

    Args:
        task: The task to play.
        session: A run of the model that has finished any spin-up.
        start: Where the episode starts.
        reporting: Whether to compare the model with the held-out and watched observations too.

    Attributes:
        observation: What the policy sees now.
        state: The mean of what is scored over the latest decision.
        rewards: The latest decision's reward at each point.
        reported: If `reporting`, the latest decision's comparisons, each with the name of its part
            of the observations.
        steps: The number of decisions so far.
        failure: The error that ended the episode, as " (cause)" to append to a sentence, or "".
        reward_error: The error, if it was the user's reward function that failed.
    """

    def __init__(self, task: Task, session: Session, start: Start, reporting: bool = False) -> None:
        self.task = task
        self.session = session
        self.start = start
        self.steps = 0
        self.failure = ""
        self.reward_error: RainError | None = None
        self.rewards = np.zeros(task.layout.leading or 1)
        self._compared: list[Comparison] = []
        self._follower = task.target.follow(start.step)
        self._pools = Pools()
        self._pool_rewards: dict[Hashable, Array] = {}  # the reward so far, by pool
        self._reporters: dict[str, Follower] = {}
        if reporting:
            for part, target in task.reported.items():
                is_rewarded = target is task.target
                self._reporters[part] = self._follower if is_rewarded else target.follow(start.step)
        self._followers = list(dict.fromkeys([self._follower, *self._reporters.values()]))
        self._of_squares: dict[Follower, Follower] = {}  # each one's twin, for standard deviations
        if task.statistics.has_spreads:
            targets = {each: task.reported[part] for part, each in self._reporters.items()}
            targets[self._follower] = task.target
            self._of_squares = {each: own.follow(start.step) for each, own in targets.items()}
        self._mean_square: Any = 0.0  # of the latest decision's states
        self.reported: list[tuple[str, Comparison]] = []
        self._scores_observation = task.layout.scored is task.layout.observed
        with reporting_failure("Starting the model"):
            if not start.continues:
                session.begin(start)
            first = session.scored()
            self.observation = self._observed(first)
            self.state = task.statistics.counted(task.masks.hide(first))

    def _observed(self, scored: Array) -> Array:
        """Return the policy's inputs, reusing the `scored` values if they are the same thing."""
        seen = scored if self._scores_observation else self.session.observed()
        return self.task.masks.stand_in_for(seen)

    @property
    def errors(self) -> Array:
        """The model minus the target where the latest decision was scored, and NaN elsewhere."""
        differences = [each.state - each.target for each in self._compared]
        if not differences:
            return np.full_like(self.state, np.nan)
        errors = mean_of_present(np.array(differences))
        if self._of_squares:  # a standard deviation is of a whole period, and not of a step
            errors[..., self.task.statistics.is_spread] = np.nan
        return errors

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
        # A sum shows no fill value, no threshold and no square.
        statistics = self.task.statistics
        if self.task.masks.has_fill_values or statistics.has_frequencies or statistics.has_spreads:
            return 1
        return min(follower.batchable_steps(most) for follower in self._followers)

    def stepping(self, action: Array) -> Generator[None, None, None]:
        """Hold an action for one decision and score it, yielding wherever the model is busy."""
        self.steps += 1
        if not self.is_running:
            self.rewards = np.full_like(self.rewards, np.nan)
            return
        substeps = self.task.problem.substeps
        recorded_action = action if self.task.reward.reads_action else ANY_ACTION
        try:
            self.session.set_parameters(action)
            total: Any = 0.0
            self._mean_square = 0.0
            steps_left = substeps
            while steps_left:
                steps = self._steps_at_once(steps_left) if steps_left > 1 else 1
                scored = yield from self.session.total_over(steps)
                latest = self.task.statistics.counted(self.task.masks.hide(scored))
                for follower in self._followers:
                    follower.add(latest, recorded_action, steps)
                if self._of_squares:
                    self._add_squares(latest**2, recorded_action)
                total = total + latest
                steps_left -= steps
            if steps > 1:  # `scored` is then a sum, and the policy sees only the last step
                scored = self.session.scored()
            self.observation = self._observed(scored)
            self.state = total / substeps
        except Exception as error:
            cause = str(error) if isinstance(error, SessionError) else describe_failure(error)
            self._fail(cause)
        else:
            self._score_decision(recorded_action)

    def _add_squares(self, squares: Array, action: Array) -> None:
        self._mean_square = self._mean_square + squares / self.task.problem.substeps
        for follower in self._of_squares.values():
            follower.add(squares, action, 1)

    def _comparisons(self, follower: Follower, action: Array) -> list[Comparison]:
        """End the decision for one follower, and return its comparisons on the target's grid."""
        compared = follower.decided(self.state, action)
        if self._of_squares:
            squares = self._of_squares[follower].decided(self._mean_square, action)
            return list(map(self.task.statistics.with_spreads, compared, squares))
        coarsen = self.task.coarsening
        if coarsen:
            return [each._replace(state=coarsen(each.state)) for each in compared]
        return compared

    def _reward_for(self, comparison: Comparison) -> Array:
        """Return a comparison's reward at each point.

        A pool, such as all the Januaries, is scored on its mean so far. Each new member earns the
        change in that score, so the rewards add up to the score of the episode's mean.
        """
        reward = self.task.reward
        if not comparison.is_pooled or reward.reads_action:
            return reward.of_points(comparison)
        paid = self._pool_rewards.get(comparison.row, 0.0)
        self._pool_rewards[comparison.row] = reward.of_points(self._pools.add(comparison))
        return self._pool_rewards[comparison.row] - paid

    def _score_decision(self, action: Array) -> None:
        rewards = np.zeros_like(self.rewards)
        compared = {follower: self._comparisons(follower, action) for follower in self._followers}
        self._compared = compared[self._follower]
        self.reported = [
            (part, comparison)
            for part, follower in self._reporters.items()
            for comparison in compared[follower]
        ]
        try:
            with reporting_failure("'reward'"):
                for comparison in self._compared:
                    rewards += self._reward_for(comparison)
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
        """Take one decision, without interleaving it with other episodes."""
        interleave([self.stepping(action)])


def new_episode(
    task: Task, seed: int, start: Start, decisions: int, reporting: bool = False
) -> Episode:
    """Open a session, spin it up, and begin an episode that will last `decisions` decisions."""
    session = task.simulator.open(seed, start, task.problem.model_steps(decisions))
    interleave([spinning_up(task, session)])
    return Episode(task, session, start, reporting)
