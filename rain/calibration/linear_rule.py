"""The controllers whose parameters are linear in the policy's inputs.

To keep a search small, the rule acts on a few features, which are the inputs' leading patterns.
"""

from dataclasses import dataclass

import numpy as np

from rain.calibration.family import Family
from rain.rollouts.description import Description, bounds
from rain.support.arrays import Array

_GAIN_SCALE = 1.5  # half-ranges for each unit of a feature; larger gains are searched in logarithm
_LARGEST_GAIN_NUMBER = 10.0
_GAIN_SCATTER = 1.25


@dataclass(frozen=True)
class LinearRule:
    """A rule whose parameters are linear in its inputs.

    The action is `clip(offset + (observation - centre) @ gain, -1, 1)`, where -1 stands for `low`
    and 1 for `high`. If `offset` and `gain` have a leading axis, each copy of a model has its own.
    """

    centre: Array
    offset: Array
    gain: Array
    low: Array
    high: Array

    def __call__(self, observation: Array) -> Array:
        rows = (observation - self.centre).reshape(len(observation), -1, len(self.centre))
        unit = (self.offset[..., None, :] + rows @ self.gain).clip(-1, 1)
        physical = self.low + (unit + 1) / 2 * (self.high - self.low)
        return physical.reshape(*observation.shape[:-1], -1)


def _features(about: Description, seen: Array, most: int) -> Array:
    """Return the (input, feature) matrix that projects inputs on a run's leading patterns.

    Each feature has a root mean square of 1 over the observations `seen` in that run.
    """
    scaled = (seen - about.observation_centre) / about.observation_spread
    scaled = scaled.reshape(-1, seen.shape[-1])
    scaled = scaled[np.isfinite(scaled).all(1)]
    _, sizes, patterns = np.linalg.svd(scaled / np.sqrt(len(scaled)), full_matrices=False)
    rank = (sizes > 1e-6 * sizes[0]).sum()
    count = min(most, max(rank, 1))
    sizes = np.where(sizes > 1e-9, sizes, 1.0)  # another episode may vary where this one does not
    return (patterns[:count] / about.observation_spread).T / sizes[:count]


class LinearRules(Family):
    """A point holds each parameter's share of its range, and then each feature's gains.

    Args:
        about: The model's description.
        constant: The parameters at which a search begins, with no feedback.
        seen: The inputs in a run of the model, from which the features are taken.
        most_features: How many features there may be.
    """

    def __init__(
        self, about: Description, constant: Array, seen: Array, most_features: int
    ) -> None:
        self._centre = about.observation_centre
        self._bounds = low, high = bounds(about.actions)
        self._features = _features(about, seen, most_features)
        no_gains = np.zeros(len(constant) * self._features.shape[1])
        start = np.append((constant - low) / (high - low), no_gains)
        super().__init__(start, -_LARGEST_GAIN_NUMBER, _LARGEST_GAIN_NUMBER)
        self.scatter[len(constant) :] = _GAIN_SCATTER

    def rule(self, points: Array) -> LinearRule:
        low, high = self._bounds
        rows = points.reshape(*points.shape[:-1], -1, len(low))
        # Good gains range from a tenth to ten, so the search is spread over their logarithm.
        gain = self._features @ (_GAIN_SCALE * np.sinh(2 * rows[..., 1:, :]))
        return LinearRule(self._centre, 2 * rows[..., 0, :] - 1, gain, low, high)
