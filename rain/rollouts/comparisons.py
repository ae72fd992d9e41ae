"""Pair a model's values with observations, and average the pairs over a climatology's years."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from rain.support.arrays import Array

#: The parts of the observations: those that training may see, and those that it may not.
TRAINED = "trained"
HELD_OUT = "held_out"
#: Stands for the action where nothing will look at it, so that actions need not be kept.
ANY_ACTION = np.zeros(0)


class Comparison(NamedTuple):
    """Values of the model, the observations of the same, and the actions that led to them."""

    state: Array
    target: Array
    #: Each action that was held during the period, and for how many decisions.
    held: Sequence[tuple[Array, float]]
    #: For a climatology, a key that all the Januaries share, say. It is their mean that is scored.
    pool: Hashable | None = None

    @property
    def decisions(self) -> float:
        """The number of decisions that the comparison counts for."""
        return sum(count for _, count in self.held)


class Pools(dict[Hashable, Comparison]):
    """The running mean of the comparisons in each pool, weighted by their decisions."""

    def add(self, new: Comparison) -> Comparison:
        """Take in a comparison, and return its pool's mean."""
        mean = new.state
        decisions = new.decisions
        old = self.get(new.pool)
        if old is not None:
            decisions += old.decisions
            mean = old.state + (new.state - old.state) * (new.decisions / decisions)
        self[new.pool] = Comparison(mean, new.target, [(ANY_ACTION, decisions)], new.pool)
        return self[new.pool]
