"""Measure the error of a model's mean as training runs, one visit to a season at a time.

A visit is a whole period of the target, such as one January, so that like is compared with like.
For a single time mean it is a stretch of the run that is long beside the weather.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rain.rollouts.means import NO_ROW, SEASONS, MeanPart, Timing, implied_mean
from rain.rollouts.model import Description
from rain.support.arrays import Array, mean_of_present

_MEMORIES_AVERAGED = 30  # in the running mean that a response is measured from


class Visit(NamedTuple):
    """A visit that has just ended."""

    part: int
    season: int
    number: int  # of those to this season before it
    error: Array  # (seed, point, value): the model's mean less the target, or NaN
    action: Array  # (seed, point, action): the mean


def _visit_lengths(part: MeanPart, about: Description) -> Array:
    """Return the decisions in a visit to each season."""
    if part.year_steps is None:
        return np.full(SEASONS, about.time_mean_length)
    substeps = about.substeps
    year = max(round(part.year_steps / substeps), 1)
    decisions = max(about.episode_steps, year) if about.continuing else about.episode_steps
    seasons = part.timing(0, decisions * substeps).seasons[substeps // 2 :: substeps]
    years = np.split(seasons, range(year, decisions, year))
    return np.max([np.bincount(each[each != NO_ROW], minlength=SEASONS) for each in years], 0)


class Visits:
    """Follows all seeds at once. After `note`, the attributes describe the latest decision."""

    def __init__(self, about: Description, seeds: int) -> None:
        assert about.means
        assert about.error_weights is not None
        self.means = about.means
        self._about = about
        parts = self.means.parts
        self.shape = seeds, about.point_count, len(self.means.weather.memory)
        is_observed = [~np.isnan(part.rows).reshape(-1, *self.shape[1:]) for part in parts]
        #: For each part, which values it has.
        self.columns = np.array([each.any((0, 1)) for each in is_observed])
        #: What multiplies each (point, value)'s squared error, with default physics' mean as 1.
        self.weights = np.reshape(about.error_weights, self.shape[1:]) / about.reward_spread
        actions = len(about.actions)
        self.memory = {
            "visit_lengths": np.array([_visit_lengths(part, about) for part in parts]),
            "visit_decisions": np.zeros((len(parts), SEASONS), int),
            "visit_counts": np.zeros((len(parts), SEASONS), int),
            "visit_errors": np.zeros((SEASONS, *self.shape)),
            "visit_scored": np.zeros((SEASONS, *self.shape), np.float32),
            "visit_actions": np.zeros((len(parts), SEASONS, *self.shape[:2], actions)),
            "usual_state": np.zeros(self.shape),
        }
        self._timings: tuple[int, list[Timing]] = -1, []
        #: For each part, the season, or NO_ROW.
        self.seasons = np.full(len(parts), NO_ROW)
        #: The `implied_mean` of the state, less its running mean.
        self.response = np.zeros(self.shape)
        self.ended: list[Visit] = []

    def _timing(self, step: int) -> list[Timing]:
        """Return each part's timing for the model steps of one decision, counted from 0."""
        episode, decision = divmod(step, self._about.episode_steps)
        substeps = self._about.substeps
        length = self._about.episode_steps * substeps
        first = episode * length if self._about.continuing else 0
        if self._timings[0] != first:
            self._timings = first, [part.timing(first, first + length) for part in self.means.parts]
        steps = slice(decision * substeps, (decision + 1) * substeps)
        return [Timing(each.rows[steps], each.seasons[steps]) for each in self._timings[1]]

    def _note_response(self, step: int, state: Array, state_before: Array) -> None:
        memory = self.means.weather.memory
        implied = np.nan_to_num(implied_mean(state, state_before, memory))
        usual = self.memory["usual_state"]
        if step == 0:  # a diagnostic may hold nothing before the model's first step
            usual[:] = implied = np.nan_to_num(state)
        self.response = implied - usual
        usual += self.response / np.minimum(step + 2, _MEMORIES_AVERAGED * memory)

    def _gather(self, part: int, season: int, error: Array, action: Array) -> None:
        is_scored = ~np.isnan(error)
        errors = self.memory["visit_errors"][season]
        scored = self.memory["visit_scored"][season]
        actions = self.memory["visit_actions"][part, season]
        errors += np.where(is_scored, error, 0.0)
        scored += is_scored
        actions += action
        self.memory["visit_decisions"][part, season] += 1
        decisions = self.memory["visit_decisions"][part, season]
        if decisions < self.memory["visit_lengths"][part, season]:
            return
        own = self.columns[part]
        mean = np.where(own & (scored > 0), errors / np.maximum(scored, 1), np.nan)
        number = int(self.memory["visit_counts"][part, season])
        self.ended.append(Visit(part, season, number, mean, actions / decisions))
        errors[..., own] = 0.0
        scored[..., own] = 0.0
        actions[:] = 0.0
        self.memory["visit_decisions"][part, season] = 0
        self.memory["visit_counts"][part, season] += 1

    def _coarsened(self, states: Array) -> Array:
        coarsen = self.means.coarsening
        return np.array([coarsen(each) for each in states]) if coarsen else states

    @cached_property
    def coarse_cells(self) -> Array | None:
        """Number the cell of the target that each (point, value) shares with other points.

        It is -1 for those that have an observation of their own.
        """
        if not (self.means.coarsening and self._about.points):
            return None
        unlike = np.random.default_rng(0).uniform(size=self.shape[1:])
        means = self.means.coarsening(unlike)
        _, cells, sizes = np.unique(means.round(12), return_inverse=True, return_counts=True)
        cells = cells.reshape(means.shape)
        return np.where((sizes[cells] > 1) & ~np.isnan(means), cells, -1)

    def note(self, step: int, state_before: Array, state: Array, action: Array) -> None:
        """Take in the decision that has some number, from 0. Each array has the seeds first."""
        compared = self._coarsened(state)
        if self._about.points is None:  # it acts on all of a coarse cell at once
            state = compared
            state_before = self._coarsened(state_before)
        self._note_response(step, state.reshape(self.shape), state_before.reshape(self.shape))
        self.ended = []
        for number, timing in enumerate(self._timing(step)):
            self.seasons[number] = season = timing.seasons[len(timing.seasons) // 2]
            if season == NO_ROW:
                continue
            rows = self.means.parts[number].rows
            used = timing.rows[timing.rows != NO_ROW]
            target = rows[used[0]] if (used == used[0]).all() else mean_of_present(rows[used])
            self._gather(number, season, (compared - target).reshape(self.shape), action)
