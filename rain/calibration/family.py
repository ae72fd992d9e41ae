"""A family of controllers, of which a few numbers pick out one."""

from abc import ABC, abstractmethod

import numpy as np

from rain.scoring.controllers import Rule
from rain.support.arrays import Array


class Family(ABC):
    """Turns points, which are vectors of numbers, into controllers.

    A change of 1 in a number should be a large one, such as a parameter's whole range.

    Attributes:
        start: The point at which a search begins.
        low: The least value of each number.
        high: The greatest.
        scatter: How widely a random search should first try each number.
        prior_mean: What each number is believed to be, before any observation.
        prior_precision: One over the variance of that belief, or 0 if there is none.
    """

    def __init__(self, start: Array, low: Array | float, high: Array | float) -> None:
        self.start = start
        self.low = np.broadcast_to(low, start.shape).astype(float)
        self.high = np.broadcast_to(high, start.shape).astype(float)
        self.size = len(start)
        self.scatter = np.full(self.size, 0.15)
        self.prior_mean = start.copy()
        self.prior_precision = np.zeros(self.size)

    @abstractmethod
    def rule(self, points: Array) -> Rule:
        """Return the rule of a model that has a copy for each of some (point, number) points."""
