"""Tune a few numbers of a controller to a program's squared errors, in few runs.

A run's errors at every place and time say far more than its one return does. So this takes
Gauss-Newton steps on them, and corrects the slopes after each step by Broyden's rule.
"""

from collections.abc import Callable

import numpy as np

from rain.rollouts.comparisons import TRAINED, Comparison, Pools
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, play
from rain.rollouts.settled_climate import damped_step
from rain.support.arrays import Array
from rain.support.current_cluster import copies_at_once

#: Takes a model and a point for each of its copies, and returns their policy.
Controller = Callable[[Model, Array], Callable[[Array], Array]]

# Each number of a point is between 0 and 1.
_PROBE = 0.15  # long enough to show above the weather
_LONGEST_STEP = 0.4
_SHORT_STEP = 0.05  # a shorter one shows mostly weather, and so changes the slopes little
_WORTH_A_STEP = 0.003  # of the error, as the slopes predict it
_WORTH_NEW_SLOPES = 0.02  # of the error, that the last slopes removed


def _weighted_errors(compared: list[Comparison], weights: Array) -> Array:
    """Return numbers whose squares add up to the weighted mean squared error of the means."""
    errors = np.array([each.state - each.target for each in compared])
    lengths = np.array([each.decisions for each in compared]).reshape(-1, *[1] * weights.ndim)
    lengths = np.where(np.isnan(errors), 0.0, lengths)
    shares = lengths / np.maximum(lengths.sum(0), np.finfo(float).tiny)
    return (np.nan_to_num(errors) * np.sqrt(shares * weights / weights.size)).ravel()


@np.errstate(all="ignore")
def _residuals(model: Model, policy: Callable[[Array], Array], episodes: int) -> list[Array | None]:
    """Return each copy's weighted errors, or None if it failed."""
    pools = [Pools() for _ in range(model.copies)]
    others: list[list[Comparison]] = [[] for _ in range(model.copies)]

    def note(running: Array) -> None:
        for copy in np.flatnonzero(running).tolist():
            for part, comparison in model.reported(copy):
                if part == TRAINED and comparison.pool is None:
                    others[copy].append(comparison)
                elif part == TRAINED:
                    pools[copy].add(comparison)

    model.for_skill()
    failed: set[int] = set()
    for episode in range(FIRST_SPARE_EPISODE, FIRST_SPARE_EPISODE + episodes):
        failed |= play(model, policy, episode, keep=(), after_step=note).failures.keys()
    weights = model.description.error_weights
    assert weights is not None
    return [
        None if copy in failed else _weighted_errors([*pools[copy].values(), *own], weights)
        for copy, own in enumerate(others)
    ]


def _size(residuals: Array | None) -> float:
    return np.inf if residuals is None else float(np.linalg.norm(residuals))


class LeastSquares:
    """`make` takes a number of copies. Each try takes `episodes`."""

    def __init__(
        self, make: Callable[[int], Model], controller: Controller, episodes: int, most_tries: int
    ) -> None:
        self._make = make
        self._controller = controller
        self._most_tries = most_tries
        self.episodes = episodes
        self.tried: list[tuple[float, Array]] = []  # each error, and its point
        self.cut_short = False

    @staticmethod
    def fewest_tries(numbers: int) -> int:
        """Return what the start, the slopes and one step take."""
        return numbers + 2

    def _try(self, points: Array) -> list[Array | None]:
        at_once = copies_at_once()
        found: list[Array | None] = []
        for group in np.split(points, range(at_once, len(points), at_once)):
            model = self._make(len(group))
            found += _residuals(model, self._controller(model, group), self.episodes)
        self.tried += zip(map(_size, found), points, strict=True)
        return found

    def _slopes(self, point: Array, residuals: Array) -> Array:
        probes = np.where(point > 0.5, -_PROBE, _PROBE)
        found = self._try(point + np.diag(probes))
        changes = [0 * residuals if each is None else each - residuals for each in found]
        return np.array(changes).T / probes

    def _descend(self, point: Array, residuals: Array) -> tuple[Array, Array]:
        """Measure the slopes once, and follow them for as long as that promises a gain."""
        slopes = self._slopes(point, residuals)
        radius = _LONGEST_STEP
        while True:
            step = damped_step(point, residuals, slopes, radius, (0, 1))
            predicted = residuals + slopes @ step
            if _size(predicted) >= (1 - _WORTH_A_STEP) * _size(residuals):
                return point, residuals
            if len(self.tried) >= self._most_tries:
                self.cut_short = True
                return point, residuals
            (found,) = self._try((point + step)[None])
            if found is not None:
                slopes = slopes + np.outer(found - predicted, step) / (step @ step + _SHORT_STEP**2)
            if found is not None and _size(found) < _size(residuals):
                point = point + step
                residuals = found
            else:
                radius = abs(step).max() / 2

    def best_from(self, point: Array) -> Array:
        """Search from a point, and return the best that was tried."""
        (residuals,) = self._try(point[None])
        while residuals is not None and _size(residuals) > 0:
            before = _size(residuals)
            point, residuals = self._descend(point, residuals)
            if _size(residuals) > (1 - _WORTH_NEW_SLOPES) * before:
                break
            if self._most_tries - len(self.tried) <= len(point):
                self.cut_short = True
                break
        return min(self.tried, key=lambda pair: pair[0])[1]
