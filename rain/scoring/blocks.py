"""Cut a run into blocks, and give its cost with each block in turn left out."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rain.rollouts.description import Description
from rain.scoring.plans import Plan
from rain.support.arrays import Array

#: The ways in which a run is a sample. Each has blocks of its own.
WEATHER = "weather"
TIMES = "times"
SITES = "sites"

_MOST_BLOCKS = 10
_FEWEST_YEARS = 5  # that a record needs, for its years to be its blocks


class Block(NamedTuple):
    """A part of a plan's runs."""

    replicate: int  # replicates cover the same seasons, under other weather
    stretch: int  # stretches cover different times of the target


class Blocks:
    """Says which block each step of a plan falls in."""

    def __init__(self, about: Description, plan: Plan) -> None:
        self._runs = plan.runs
        self._steps = len(plan.window)
        # One long run has replicates if it goes round the target's cycle more than once.
        self._cycle = self._steps
        if plan.is_settled or (about.continuing and about.means):
            self._cycle = about.mean_cycle if about.means else about.cycle
        self._cycles = max(self._steps // self._cycle, 1)
        self.replicates = min(self._runs * self._cycles, _MOST_BLOCKS)

        # The times of a record are a sample, unless each replicate already starts at another.
        is_alone = self.replicates == 1
        has_times = about.is_record and (is_alone or not about.trajectory)
        self.stretches = 1
        if has_times or (is_alone and about.means):
            years = round(self._steps / about.year) if about.year else 0
            most = years if years >= _FEWEST_YEARS else self._steps
            self.stretches = min(most, _MOST_BLOCKS)

    def of(self, run: int, step: int) -> Block:
        """Return the block of a run's scored step. Both count from 0."""
        cycle = run * self._cycles + min(step // self._cycle, self._cycles - 1)
        replicate = cycle * self.replicates // (self._runs * self._cycles)
        return Block(replicate, step * self.stretches // self._steps)

    @cached_property
    def lengths(self) -> Counter[Block]:
        """The number of steps in each block."""
        runs = range(self._runs)
        return Counter(self.of(run, step) for run in runs for step in range(self._steps))


@dataclass(frozen=True)
class Cost:
    """A weighted mean of squared errors, or of minus the rewards.

    Attributes:
        mean: The cost.
        weight: The sum of the weights. For a return, that is the number of decisions.
        left_out: For each way in which the run is a sample, the cost without each block in turn.
    """

    mean: float
    weight: float
    left_out: dict[str, Array]

    @property
    def without_weather(self) -> float:
        """The cost less what the weather adds to the square of a mean, by the jackknife."""
        if WEATHER not in self.left_out:
            return self.mean
        others = self.left_out[WEATHER]
        return self.mean - (len(others) - 1) * (float(others.mean()) - self.mean)


class BlockSums:
    """The sums of the costs and of their weights, in each block and at each site."""

    def __init__(self, about: Description) -> None:
        self._first_points = [site.points.start for site in about.sites]
        sites = max(len(about.sites), 1)
        self._sums: dict[Block, Array] = defaultdict(lambda: np.zeros((2, sites)))

    def by_site(self, costs: Array, weights: Array) -> Array:
        """Return the (2, site) sums of costs and weights that have the shape of a state."""
        both = np.array([costs, weights])
        if not self._first_points:
            return both.reshape(2, 1, -1).sum(2)
        by_point = both.reshape(2, len(costs), -1).sum(2)
        return np.add.reduceat(by_point, self._first_points, axis=1)

    def add(self, block: Block, costs: Array, weights: Array) -> None:
        """Take in costs and weights that have the shape of a state, or one for each point."""
        self._sums[block] += self.by_site(costs, weights)

    def of_blocks(self, blocks: set[Block]) -> Array:
        """Return the (2, site) sums over some blocks."""
        return np.sum([self._sums[block] for block in sorted(blocks)], axis=0)

    @property
    def blocks(self) -> set[Block]:
        """The blocks that have anything."""
        return {block for block, sums in self._sums.items() if sums[1].any()}


def ways_to_leave_out(blocks: set[Block]) -> dict[str, list[set[Block]]]:
    """Return, for the weather and for the times, the blocks that remain as each is left out."""
    ways = {}
    for way, position in ((WEATHER, 0), (TIMES, 1)):
        numbers = sorted({block[position] for block in blocks})
        if len(numbers) > 1:
            ways[way] = [{each for each in blocks if each[position] != n} for n in numbers]
    return ways


def cost_from(whole: Array, remaining: dict[str, list[Array]]) -> Cost:
    """Return a cost, from the (2, site) sums of a whole run and of what remains in each way."""
    left_out = {}
    for way, sums in remaining.items():
        costs, weights = np.sum(sums, axis=2).T
        left_out[way] = costs / weights
    cost, weight = whole.sum(1)
    site_costs, site_weights = whole[:, whole[1] > 0]
    if len(site_weights) > 1:
        left_out[SITES] = (cost - site_costs) / (weight - site_weights)
    return Cost(float(cost / weight) if weight else np.nan, float(weight), left_out)
