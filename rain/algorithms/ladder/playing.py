"""Play one frozen policy in one climate, a step at a time, and keep a sample of what it did."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rain.algorithms.ladder.sample import Sample
from rain.algorithms.ladder.sensitivity import Series
from rain.policies.policy import Policy
from rain.policies.rungs import unit_action
from rain.rollouts.comparisons import Row
from rain.rollouts.model import Model
from rain.rollouts.rollout import STEPPED, playing
from rain.scoring.accumulator import Accumulator, Score
from rain.scoring.kept import RESPONSE, Figure, weather_plan
from rain.scoring.plans import Plan
from rain.scoring.sums import RunningMean
from rain.support.arrays import Array

#: Takes a step's (point, parameter) actions, from -1 to 1, and returns the noise to add to them.
Noise = Callable[[Array], Array]


class Compared(NamedTuple):
    """Which steps a `Comparison` covered."""

    part: str
    row: Row
    is_pooled: bool
    decisions: float
    spans: Sequence[tuple[float, float]]


def next_step(play: Iterator[bool | None]) -> Generator[None, None, bool]:
    """Take one step of some play, and return whether any are left."""
    for sign in play:
        if sign is STEPPED:
            return True
        yield
    return False


def _widened(extremes: Array, values: Array) -> Array:
    return np.array([np.minimum(extremes[0], values), np.maximum(extremes[1], values)])


class Run:
    """What is kept of one run.

    Args:
        model: A single copy of the model.
        plan: One run.
        figures: What the problem keeps.
        sample: The decisions to keep.
        climate: Which of the sample's climates the model is in.

    Attributes:
        observations: For each step, the inputs at the sample's points.
        actions: Likewise the parameters, from -1 to 1.
        states: For each step, the values at the long view's points.
        area_means: For each step, the mean over space of each figure's quantity.
        others: The run at the sample's other points, in the problem's own climate.
        seen: The least and the most of each (point, input).
        extremes: The least and the most of each (point, parameter).
        late_state: The mean of each (point, value), once the model has had time to settle.
        compared: What was set beside the observations.
    """

    score: Score

    def __init__(
        self, model: Model, plan: Plan, figures: Sequence[Figure], sample: Sample, climate: int
    ) -> None:
        self._model = model
        self._about = about = model.description
        self._plan = plan
        self._settling = weather_plan(about, plan).adjustment
        self._sample = sample
        self._climate = climate
        shown = [each for each in figures if each.kind != RESPONSE]  # by one climate alone
        self._sums = Accumulator(model, plan, False, keeps_rows=True, kept=shown, validates=True)
        self.observations: list[Array] = []
        self.actions: list[Array] = []
        self.states: list[Array] = []
        self._figures = figures
        self.area_means: list[list[float]] = []
        shape = plan.steps, len(sample.other_points) * (climate == 0)
        widths = len(about.observations), len(about.actions), about.state_shape[-1]
        self.others = Series(*(np.zeros((*shape, each), np.float32) for each in widths))
        no_range = np.array([np.inf, -np.inf])[:, None, None]
        self.seen = self.extremes = no_range
        self.late_state = RunningMean.of_shape(self._by_point(np.zeros(about.state_shape)).shape)
        self.compared: list[Compared] = []

    def _by_point(self, values: Array) -> Array:
        return values.reshape(self._about.point_count, -1)

    def _sampled(self, values: Array) -> Array:
        return values[self._sample.points.get((self._climate, len(self.states)), [])]

    def _keep_others(self, series: Array, values: Array) -> None:
        if series.size:
            series[len(self.states)] = values[self._sample.other_points]

    def _after_step(self, running: Array, rewards: Array) -> None:
        model = self._model
        self._sums.add(running, rewards)
        action = self._by_point(unit_action(model.action[0], self._about))
        self.extremes = _widened(self.extremes, action)
        self.actions.append(self._sampled(action))
        state = np.nan_to_num(self._by_point(model.state[0]))
        self._keep_others(self.others.actions, action)
        self._keep_others(self.others.states, state)
        self.states.append(state[self._sample.long_points])
        self.area_means.append([np.vdot(each.weights, state) for each in self._figures])
        steps = len(self.states)
        if steps > self._settling:
            self.late_state.add(state[None])
        if steps > self._plan.adjustment:
            for part, each in model.reported(0):
                spans = each.spans or [(steps - 1, steps)]
                if self._plan.includes(each):
                    compared = Compared(part, each.row, each.is_pooled, each.decisions, spans)
                    self.compared.append(compared)

    def playing(self, policy: Policy, noise: Noise) -> Generator[bool | None, None, None]:
        """Play the run, and yield as `rollout.playing` does."""
        model = self._model
        half_range = (model.high - model.low) / 2

        def act(observation: Array) -> Array:
            inputs = self._by_point(observation[0])
            self.seen = _widened(self.seen, inputs)
            self.observations.append(self._sampled(inputs).astype(np.float32))
            self._keep_others(self.others.observations, inputs)
            action = policy(observation)
            change = noise(self._by_point(unit_action(action[0], self._about)))
            return action + change.reshape(action.shape) * half_range

        model.set_episode_steps(self._plan.steps)
        episode = self._plan.first_episode
        self._sums.end_run((yield from playing(model, act, episode, (), self._after_step)))
        (self.score,) = self._sums.scores()
        model.close()  # so that no program waits, holding its memory
