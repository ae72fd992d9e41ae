"""The controllers that hold each parameter at one value, as conventional tuning does."""

import numpy as np

from rain.calibration.family import Family
from rain.rollouts.description import Description, bounds
from rain.scoring.controllers import Rule, holding
from rain.support.arrays import Array


class Constants(Family):
    """A point holds each parameter's share of its range, or of the range of its logarithm."""

    def __init__(self, about: Description) -> None:
        self._default = about.default_action
        self._bounds = bounds(about.actions)
        beliefs = about.beliefs
        self._is_log = np.array([each.log for each in beliefs] or [False] * len(about.actions))
        self._origin, top = map(self._scaled, self._bounds)
        self._span = top - self._origin
        super().__init__(self.point_of(self._default), 0.0, 1.0)
        self._default_point = self.start.copy()
        if beliefs:
            means, deviations = np.array([(each.mean, each.deviation) for each in beliefs]).T
            has_prior = np.isfinite(deviations)
            means = np.where(has_prior, means, self._default)
            deviations = deviations / np.where(self._is_log, means, 1.0) / self._span
            self.prior_mean = self.point_of(means)
            self.prior_precision = np.where(has_prior, deviations**-2, 0.0)

    def _scaled(self, values: Array) -> Array:
        return np.where(self._is_log, np.log(np.where(self._is_log, values, 1.0)), values)

    def point_of(self, values: Array) -> Array:
        """Return the point that stands for some values of the parameters."""
        return (self._scaled(values) - self._origin) / self._span

    def values_at(self, points: Array) -> Array:
        """Return the parameters' values at some points.

        They are measured from the default, so that the default's point gives it exactly.
        """
        change = (points - self._default_point) * self._span
        factor = np.exp(np.where(self._is_log, change, 0.0))
        values = np.where(self._is_log, self._default * factor, self._default + change)
        low, high = self._bounds
        return np.select([points <= 0, points >= 1], [low, high], values.clip(low, high))

    def rule(self, points: Array) -> Rule:
        return holding(self.values_at(points))
