"""Measure the error of a model's mean as training runs, one visit to a season at a time.

A visit is a whole period of the target, such as one January, so that like is compared with like.
For a single time mean it is a stretch of the run that is long beside the weather.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rain.rollouts.description import Description
from rain.rollouts.means import NO_ROW, SEASONS, MeanPart, Timing, implied_mean
from rain.scoring.sums import RunningMean
from rain.support.arrays import Array, mean_of_present

_MEMORIES_AVERAGED = 30  # in the running mean that a response is measured from


class Visit(NamedTuple):
    """A visit that has just ended."""

    part: int
    season: int
    number: int  # how many visits to this season came before it
    error: Array  # (seed, point, value): the model's mean less the target, or NaN
    action: Array  # (seed, point, action): the mean


def _visit_lengths(part: MeanPart, description: Description) -> Array:
    """Return the number of decisions in a visit to each season."""
    if part.year_steps is None:
        return np.full(SEASONS, description.time_mean_length)
    substeps = description.substeps
    year = max(round(part.year_steps / substeps), 1)  # in decisions
    decisions = description.episode_steps
    if description.continuing:
        decisions = max(decisions, year)
    # A decision belongs to the season of its middle model step.
    seasons = part.timing(0, decisions * substeps).seasons[substeps // 2 :: substeps]
    years = np.split(seasons, range(year, decisions, year))
    lengths = [np.bincount(each[each != NO_ROW], minlength=SEASONS) for each in years]
    return np.max(lengths, axis=0)


class Visits:
    """Adds up every seed's error through each visit.

    After `record`, the attributes `seasons`, `response` and `ended` describe the latest decision.
    """

    def __init__(self, description: Description, seeds: int) -> None:
        assert description.means
        assert description.error_weights is not None
        self.means = description.means
        self._description = description
        parts = self.means.parts
        #: The numbers of seeds, points and scored values.
        self.shape = seeds, description.point_count, len(self.means.weather.memory)
        is_observed = [~np.isnan(part.rows).reshape(-1, *self.shape[1:]) for part in parts]
        #: For each part, which values it has.
        self.columns = np.array([each.any((0, 1)) for each in is_observed])
        #: What multiplies each (point, value)'s squared error, with default physics' mean as 1.
        self.weights = (
            np.reshape(description.error_weights, self.shape[1:]) / description.reward_spread
        )
        actions = len(description.actions)
        self.memory = {
            "visit_lengths": np.array([_visit_lengths(part, description) for part in parts]),
            "visit_decisions": np.zeros((len(parts), SEASONS), int),
            "visit_counts": np.zeros((len(parts), SEASONS), int),
            "visit_errors": np.zeros((SEASONS, *self.shape)),
            "visit_scored": np.zeros((SEASONS, *self.shape), np.float32),
            "visit_actions": np.zeros((len(parts), SEASONS, *self.shape[:2], actions)),
            "usual_state": np.zeros(self.shape),
        }
        self._timings: list[Timing] = []  # of each part, through one episode
        self._timings_start = -1  # the model step at which that episode begins
        #: For each part, the season, or NO_ROW.
        self.seasons = np.full(len(parts), NO_ROW)
        #: The `implied_mean` of the state, less its running mean.
        self.response = np.zeros(self.shape)
        self.ended: list[Visit] = []

    def _timing(self, step: int) -> list[Timing]:
        """Return each part's timing for the model steps of one decision, counted from 0."""
        episode, decision = divmod(step, self._description.episode_steps)
        substeps = self._description.substeps
        length = self._description.episode_steps * substeps
        first = episode * length if self._description.continuing else 0
        if self._timings_start != first:
            self._timings = [part.timing(first, first + length) for part in self.means.parts]
            self._timings_start = first
        steps = slice(decision * substeps, (decision + 1) * substeps)
        return [Timing(each.rows[steps], each.seasons[steps]) for each in self._timings]

    def _update_response(self, step: int, state: Array, state_before: Array) -> None:
        """Set `response`, and move the running mean that it is measured from."""
        memory = self.means.weather.memory
        implied = np.nan_to_num(implied_mean(state, state_before, memory))
        usual = self.memory["usual_state"]
        if step == 0:  # a diagnostic may hold nothing before the model's first step
            implied = np.nan_to_num(state)
            usual[:] = implied
        self.response = implied - usual
        usual += self.response / np.minimum(step + 2, _MEMORIES_AVERAGED * memory)

    def _errors_in(self, season: int) -> RunningMean:
        """Return the mean error of a season's present visit, which is kept in `memory`."""
        return RunningMean(self.memory["visit_errors"][season], self.memory["visit_scored"][season])

    def _add_to_visit(self, part: int, season: int, error: Array, action: Array) -> None:
        """Add one decision to the sums of the visit that it falls in."""
        memory = self.memory
        self._errors_in(season).add(error[None])
        memory["visit_actions"][part, season] += action
        memory["visit_decisions"][part, season] += 1
        if memory["visit_decisions"][part, season] >= memory["visit_lengths"][part, season]:
            self._end_visit(part, season)

    def _end_visit(self, part: int, season: int) -> None:
        """Put a finished visit's means in `ended`, and empty its sums for the next one."""
        memory = self.memory
        errors = self._errors_in(season)
        action_sums = memory["visit_actions"][part, season]
        in_part = self.columns[part]
        mean_error = np.where(in_part, errors.mean, np.nan)
        mean_action = action_sums / memory["visit_decisions"][part, season]
        number = int(memory["visit_counts"][part, season])
        self.ended.append(Visit(part, season, number, mean_error, mean_action))

        errors.total[..., in_part] = 0.0
        errors.weight[..., in_part] = 0.0
        action_sums[:] = 0.0
        memory["visit_decisions"][part, season] = 0
        memory["visit_counts"][part, season] += 1

    def _coarsened(self, states: Array) -> Array:
        """Return each seed's state, averaged over the target's cells if those are coarser."""
        coarsen = self._description.coarsening
        return np.array([coarsen(each) for each in states]) if coarsen else states

    @cached_property
    def coarse_cells(self) -> Array | None:
        """Number the cell of the target that each (point, value) shares with other points.

        It is -1 for those that have an observation of their own.
        """
        about = self._description
        if not (about.coarsening and about.points):
            return None
        return about.coarsening.shared_cells.reshape(self.shape[1:])

    def record(self, step: int, state_before: Array, state: Array, action: Array) -> None:
        """Take in one decision. `step` counts from 0, and each array has the seeds first."""
        compared = self._coarsened(state)
        if self._description.points is None:  # the policy acts on all of a coarse cell at once
            state = compared
            state_before = self._coarsened(state_before)
        self._update_response(step, state.reshape(self.shape), state_before.reshape(self.shape))
        self.ended = []
        for part, timing in enumerate(self._timing(step)):
            season = timing.seasons[len(timing.seasons) // 2]
            self.seasons[part] = season
            if season == NO_ROW:
                continue
            rows = self.means.parts[part].rows
            used = timing.rows[timing.rows != NO_ROW]
            is_one_period = (used == used[0]).all()
            target = rows[used[0]] if is_one_period else mean_of_present(rows[used])
            self._add_to_visit(part, season, (compared - target).reshape(self.shape), action)
