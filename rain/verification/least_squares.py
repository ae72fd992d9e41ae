"""Tune a few numbers of a controller to a program's squared errors, in few runs.

A run's errors at every place and time say far more than its one return does. So this takes
Gauss-Newton steps on them, and corrects the slopes after each step by Broyden's rule.
"""

from collections.abc import Callable

import numpy as np

from rain.rollouts.comparisons import TRAINED, Comparison, Pools
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, mean_return_of, play
from rain.rollouts.settled_climate import damped_step
from rain.support.arrays import Array
from rain.support.current_cluster import copies_at_once

#: Takes a model and a point for each of its copies, and returns their policy.
Controller = Callable[[Model, Array], Callable[[Array], Array]]

# A point holds the numbers being tuned, each between 0 and 1. These are distances between points.
_PROBE = 0.15  # a finite-difference step that is long enough to show above the weather
_LONGEST_STEP = 0.4
_SHORT_STEP = 0.05  # a shorter one shows mostly weather, and so changes the slopes little
# These are shares of the error.
_WORTH_A_STEP = 0.003  # the least predicted gain for which a step is tried
_WORTH_NEW_SLOPES = 0.02  # the least gain from one set of slopes for which another is measured


def _weighted_errors(compared: list[Comparison], weights: Array) -> Array:
    """Return numbers whose squares add up to the weighted mean squared error of the means."""
    errors = np.array([each.state - each.target for each in compared])
    lengths = np.array([each.decisions for each in compared]).reshape(-1, *[1] * weights.ndim)
    lengths = np.where(np.isnan(errors), 0.0, lengths)
    shares = lengths / np.maximum(lengths.sum(0), np.finfo(float).tiny)
    return (np.nan_to_num(errors) * np.sqrt(shares * weights / weights.size)).ravel()


@np.errstate(all="ignore")
def _residuals_and_returns(
    model: Model, policy: Callable[[Array], Array], episodes: int
) -> tuple[list[Array | None], Array]:
    """Return each copy's weighted errors, or None if it failed, and each copy's mean return."""
    pools = [Pools() for _ in range(model.copies)]
    unpooled: list[list[Comparison]] = [[] for _ in range(model.copies)]

    def collect(running: Array) -> None:
        for copy in np.flatnonzero(running).tolist():
            for part, comparison in model.reported(copy):
                if part != TRAINED:  # a baseline must not see held-out data either
                    continue
                if comparison.pool is None:
                    unpooled[copy].append(comparison)
                else:
                    pools[copy].add(comparison)

    model.for_skill()
    numbers = range(FIRST_SPARE_EPISODE, FIRST_SPARE_EPISODE + episodes)
    played = [play(model, policy, number, keep=(), after_step=collect) for number in numbers]
    returns, failed = mean_return_of(played)
    weights = model.description.error_weights
    assert weights is not None
    residuals = [
        None if copy in failed else _weighted_errors([*pools[copy].values(), *own], weights)
        for copy, own in enumerate(unpooled)
    ]
    return residuals, returns


def _norm(residuals: Array | None) -> float:
    """Return the size of the errors, which is infinite for a run that failed."""
    return np.inf if residuals is None else float(np.linalg.norm(residuals))


class LeastSquares:
    """A Gauss-Newton search within a trust region, which keeps to a budget of tries.

    Args:
        make: Takes a number of copies, and returns a model that has them.
        controller: Turns points into the policy that is played.
        episodes: The number of episodes in each try.
        most_tries: The number of points that may be tried.
    """

    def __init__(
        self, make: Callable[[int], Model], controller: Controller, episodes: int, most_tries: int
    ) -> None:
        self._make = make
        self._controller = controller
        self._most_tries = most_tries
        self.episodes = episodes
        self.tried: list[tuple[float, Array]] = []  # each cost, and its point
        self.cut_short = False

    @staticmethod
    def fewest_tries(numbers: int) -> int:
        """Return the tries needed to play the start, measure each slope and take one step."""
        return numbers + 2

    def _try(self, points: Array) -> list[Array | None]:
        """Play each of some points, and return its residuals, or None if it failed."""
        at_once = copies_at_once()
        measured: list[Array | None] = []
        for group in np.split(points, range(at_once, len(points), at_once)):
            model = self._make(len(group))
            policy = self._controller(model, group)
            residuals, returns = _residuals_and_returns(model, policy, self.episodes)
            costs = [_norm(each) for each in residuals]
            if model.description.has_own_reward:
                # The errors only guide the steps, so a search on the return may find better.
                costs = np.nan_to_num(-returns, nan=np.inf).tolist()
                self.cut_short = True
            self.tried += zip(costs, group, strict=True)
            measured += residuals
        return measured

    def _slopes(self, point: Array, residuals: Array) -> Array:
        """Return the (residual, number) Jacobian, by steps away from the nearer bound."""
        probes = np.where(point > 0.5, -_PROBE, _PROBE)
        measured = self._try(point + np.diag(probes))
        changes = [0 * residuals if each is None else each - residuals for each in measured]
        return np.array(changes).T / probes

    def _descend(self, point: Array, residuals: Array) -> tuple[Array, Array]:
        """Measure the slopes once, and follow them for as long as that promises a gain."""
        slopes = self._slopes(point, residuals)
        radius = _LONGEST_STEP
        while True:
            step = damped_step(point, residuals, slopes, radius, (0, 1))
            predicted = residuals + slopes @ step
            if _norm(predicted) >= (1 - _WORTH_A_STEP) * _norm(residuals):
                return point, residuals
            if len(self.tried) >= self._most_tries:
                self.cut_short = True
                return point, residuals
            (measured,) = self._try((point + step)[None])
            if measured is not None:  # Broyden's update
                slopes = slopes + np.outer(measured - predicted, step) / (
                    step @ step + _SHORT_STEP**2
                )
            if measured is not None and _norm(measured) < _norm(residuals):
                point = point + step
                residuals = measured
            else:
                radius = abs(step).max() / 2

    def best_from(self, point: Array) -> Array:
        """Search from a point, and return the best that was tried."""
        (residuals,) = self._try(point[None])
        while residuals is not None and _norm(residuals) > 0:
            before = _norm(residuals)
            point, residuals = self._descend(point, residuals)
            if _norm(residuals) > (1 - _WORTH_NEW_SLOPES) * before:
                break
            if self._most_tries - len(self.tried) <= len(point):
                self.cut_short = True
                break
        return min(self.tried, key=lambda pair: pair[0])[1]
