"""Pair a model's values with the observations of the same place and time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rain.support.arrays import Array

#: The parts of the observations: those that training may see, and those that it may not.
TRAINED = "trained"
HELD_OUT = "held_out"
#: A problem may split the trained part. `auto` then fits one piece, and chooses on the other.
FITTED = "fitted"
VALIDATION = "validation"
#: The observations of another problem than the one that a policy was trained on.
UNSEEN = "unseen"
#: Stands for the action where nothing will look at it, so that actions need not be kept.
ANY_ACTION = np.zeros(0)


class Row(NamedTuple):
    """The label of one time of the target."""

    number: int  # in order of time
    series: int = 0  # quantities or sites that are observed at other times have their own


class Comparison(NamedTuple):
    """Values of the model, the observations of the same, and the actions that led to them."""

    state: Array
    target: Array
    #: Each action that was held during the period, and for how many decisions.
    held: Sequence[tuple[Array, float]]
    row: Row = Row(0)
    #: Whether only the mean of all this row's comparisons is scored, such as all the Januaries.
    is_pooled: bool = False
    share: float = 1.0  # of the reward, that goes to this row's series
    #: The model's mean where `state` is a standard deviation, and NaN elsewhere; if it is anywhere.
    centre: Array | None = None
    #: The start and the end of its period, in decisions since the run began. It has two parts if
    #: the episode's ends cut it in two, and none if it is simply the latest decision.
    spans: Sequence[tuple[float, float]] = ()

    @property
    def decisions(self) -> float:
        """The number of decisions that the comparison counts for."""
        return sum(count for _, count in self.held)
