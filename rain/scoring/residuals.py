"""Add up one controller's comparisons with one part of the observations."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rain.rollouts.comparisons import Comparison, Row
from rain.rollouts.description import Description
from rain.scoring.blocks import Block, BlockSums, Cost, cost_from, ways_to_leave_out
from rain.scoring.sampling import variance_of_mean
from rain.scoring.sums import Pools, RunningMean, Table, Weighting
from rain.support.arrays import Array

_MOST_WAITING = 100_000  # values that wait to be added up together, which is quicker than singly
POOLED = -1  # the run of a row that is the mean over all runs


@dataclass(frozen=True)
class Rows:
    """Each of a run's errors, weighted so that the sum of their squares is the cost.

    Attributes:
        labels: The run, the series and the number of each row, as (row, 3), in that order.
        errors: The errors, as (row, *state). They are zero where nothing is scored.
        factors: What the errors were multiplied by, in the same shape.
        weather: How far each replicate's mean lies from the whole's, weighted alike, as
            (replicate, row, *state). It is zero for a row that is not pooled.
    """

    labels: Array
    errors: Array
    factors: Array
    weather: Array


@dataclass(frozen=True)
class Residuals:
    """What is wrong with one controller's run, against one part of the observations.

    The means are over the times at which each value was scored, and have the shape of a state.
    """

    state: RunningMean
    target: RunningMean
    squared_error: RunningMean
    sampling_variance: RunningMean  # the part of `squared_error` that weather would explain
    cost: Cost
    rows: Rows | None  # if they were asked for


class Tally:
    """Takes in comparisons one at a time, and then gives their `Residuals`.

    Args:
        about: The model's description.
        weighting: How much each value counts.
        keeps_rows: Whether to keep every error, as a calibration needs. Otherwise only sums are.
    """

    def __init__(self, about: Description, weighting: Weighting, keeps_rows: bool) -> None:
        self._weighting = weighting
        self._state, self._target, self._squared_error, self._sampling_variance = (
            RunningMean.of_shape(about.state_shape) for _ in range(4)
        )
        self._block_sums = BlockSums(about)
        self._pools: dict[Block, Pools] = defaultdict(Pools)
        self._waiting: list[Comparison] = []
        self._waiting_in = 0, Block(0, 0)  # their run and their block
        self._most_waiting = _MOST_WAITING // weighting.areas.size + 1
        self._kept: list[tuple[list[tuple[int, int, int]], Table]] | None = None
        if keeps_rows:
            self._kept = []

    def add(self, comparison: Comparison, run: int, block: Block, is_pooled: bool) -> None:
        """Take in a comparison. If it is pooled, only the mean of its row will be scored."""
        if is_pooled:
            self._pools[block].add(comparison)
            return
        if self._waiting_in != (run, block) or len(self._waiting) >= self._most_waiting:
            self._add_waiting()
            self._waiting_in = run, block
        self._waiting.append(comparison)

    def _add_waiting(self) -> None:
        if self._waiting:
            run, block = self._waiting_in
            table = self._add_rows(self._waiting, run)
            self._block_sums.add(block, *self._costs_and_weights(table))
            self._waiting = []

    def _add_rows(self, comparisons: list[Comparison], run: int) -> Table:
        table = Table.of(comparisons)
        errors = table.errors
        durations = table.decisions * ~np.isnan(errors)
        self._state.add(table.states, durations)
        self._target.add(table.targets, durations)
        self._squared_error.add(errors * errors, durations)
        if self._kept is not None:
            labels = [(run, each.row.series, each.row.number) for each in comparisons]
            self._kept.append((labels, table))
        return table

    def _costs_and_weights(self, table: Table) -> tuple[Array, Array]:
        durations = self._weighting.durations(table)
        squares = np.where(durations > 0, durations * table.errors**2, 0.0).sum(0)
        return self._weighting.of_errors * squares, self._weighting.areas * durations.sum(0)

    def _pooled(self, blocks: set[Block]) -> Pools:
        """Return the mean of each row over some blocks."""
        merged = Pools()
        for block in sorted(blocks & self._pools.keys()):
            for comparison in self._pools[block].values():
                merged.add(comparison)
        return merged

    def _sums_of(self, blocks: set[Block]) -> Array:
        sums = self._block_sums.of_blocks(blocks)
        if pooled := self._pooled(blocks):
            table = Table.of(pooled.values())
            sums = sums + self._block_sums.by_site(*self._costs_and_weights(table))
        return sums

    def _replicate_means(self, means: dict[Row, Comparison]) -> Array:
        """Return each replicate's mean of each pooled row, or the whole's if it has none."""
        found = []
        for replicate in sorted({block.replicate for block in self._pools}):
            own = self._pooled({block for block in self._pools if block.replicate == replicate})
            found.append([own.get(row, whole).state for row, whole in means.items()])
        return np.array(found)

    def _rows(self, total_weight: float, pooled_weather: Array) -> Rows | None:
        if not self._kept:
            return None
        labels = np.array([label for listed, _ in self._kept for label in listed])
        tables = [table for _, table in self._kept]
        table = Table(*map(np.concatenate, zip(*tables, strict=True)))
        durations = self._weighting.durations(table)
        factors = np.sqrt(self._weighting.of_errors * durations / (total_weight or 1.0))
        weather = np.zeros((len(pooled_weather), *factors.shape))
        weather[:, labels[:, 0] == POOLED] = pooled_weather
        errors = np.where(factors > 0, factors * table.errors, 0.0)
        weather = np.where(factors > 0, factors * weather, 0.0)
        order = np.lexsort(labels.T[::-1])
        return Rows(labels[order], errors[order], factors[order], weather[:, order])

    def finish(self) -> Residuals:
        """Score the mean of each pooled row, and return the residuals. Call it once."""
        self._add_waiting()
        weather = np.zeros((0, 0, *self._state.total.shape))
        if pooled := self._pooled(set(self._pools)):
            means = {each.row: each for each in pooled.values()}
            table = self._add_rows(list(means.values()), POOLED)
            weather = self._replicate_means(means) - table.states
            durations = table.decisions * ~np.isnan(table.errors)
            self._sampling_variance.add(variance_of_mean(weather), durations)
        blocks = self._block_sums.blocks | self._pools.keys()
        remaining = {
            way: [self._sums_of(each) for each in choices]
            for way, choices in ways_to_leave_out(blocks).items()
        }
        cost = cost_from(self._sums_of(blocks or {Block(0, 0)}), remaining)
        rows = self._rows(cost.weight, weather)
        means_over_time = self._state, self._target, self._squared_error, self._sampling_variance
        return Residuals(*means_over_time, cost, rows)
