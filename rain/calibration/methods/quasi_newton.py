"""Scan the ranges, and refine the best point with L-BFGS-B. It needs only a cost, of any kind."""

from contextlib import suppress

import numpy as np

from rain.calibration.evaluator import Evaluator
from rain.calibration.methods import gauss_newton
from rain.calibration.probing import SCAN_POINTS, inwards, scan_points
from rain.calibration.tries import Fit, Try
from rain.calibration.uncertainty import regret
from rain.support.arrays import Array

NEEDS_RESIDUALS = False

_FULL_SCAN_BUDGET = 4 * SCAN_POINTS  # tries, which leaves half of them for refining
# Steps for finite differences.
_PROBE = 1e-5
_NOISY_PROBE = 0.05  # where no two episodes are alike
_PROGRAM_PROBES = 1e-2, 1e-3  # tried first, since a program may be chaotic or in single precision
_MOST_GRADIENTS = 60
_FAILED_COST = 1e6  # what the optimiser is told of a point at which the model blows up


def fewest_tries(numbers: int) -> int:
    """Return the tries that play the start, and scan a little."""
    return 3


class _OverBudgetError(Exception):
    """Raised to end a search whose next tries would exceed its budget."""


class _Search:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._family = evaluator.family
        self.tried: list[Try] = []

    def _try(self, points: Array) -> Array:
        """Play some points, and return their costs."""
        if len(points) > self._evaluator.tries_left:
            raise _OverBudgetError
        found = self._evaluator.measure(points)
        self.tried += found
        return np.array([each.cost for each in found])

    @property
    def best(self) -> Try:
        return min(self.tried, key=lambda each: each.cost)

    def guess(self) -> None:
        """Try the start, and then points all over the ranges.

        If the budget is too small for that, go where the squared errors lead, in few tries.
        """
        tries = self._evaluator.tries_left
        is_small = gauss_newton.fewest_tries(self._family.size) <= tries < _FULL_SCAN_BUDGET
        if is_small and self._evaluator.about.target is not None:
            self._evaluator.keeps_rows = True
            self._try(self._family.start[None])
            if not self.best.failure:
                most = max(tries // 2, self._family.size + 2) * self._evaluator.episodes_a_try
                guiding = self._evaluator.under(self._evaluator.plan, most)
                self.tried.append(gauss_newton.improve(guiding, Fit(self.best)).best)
                return
        count = min(SCAN_POINTS, max(tries // 4, 3), (self._evaluator.tries_left - 1) // 2)
        self._try(np.vstack([self._family.start, scan_points(self._family, count)]))

    def refine(self, probe: float) -> None:
        """Go downhill from the best point so far, with finite differences of size `probe`."""
        from scipy.optimize import minimize

        start = self.best
        # Costs are in units of the gain so far, so that the tolerance suits any problem.
        gain = np.nan_to_num(self.tried[0].cost - start.cost, posinf=0.0)
        scale = max(gain, 1e-3 * abs(start.cost), 1e-15)

        def cost_and_slope(point: Array) -> tuple[float, Array]:
            steps = inwards(self._family, point, probe)
            costs = (self._try(np.vstack([point, point + np.diag(steps)])) - start.cost) / scale
            if not np.isfinite(costs).all():
                return _FAILED_COST, np.zeros(len(point))
            return costs[0], (costs[1:] - costs[0]) / steps

        options = {"maxfun": _MOST_GRADIENTS, "ftol": 1e-7, "maxls": 8}
        bounds = list(zip(self._family.low, self._family.high, strict=True))
        minimize(
            cost_and_slope, start.point, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    def probes(self) -> list[float]:
        """Return the steps to refine with, from the coarsest to the finest."""
        model = self._evaluator.model
        if not self._evaluator.is_repeatable:
            return [_NOISY_PROBE]
        finest = _PROBE if model.deterministic else 100 * _PROBE  # it may work in float32
        probes = []
        if model.description.means:
            probes.append(_NOISY_PROBE)  # the weather of a chaotic model hides a small step
        if model.description.coupling:
            probes += [probe for probe in _PROGRAM_PROBES if probe > finest]
        return [*probes, finest]

    def best_with_idle_defaults(self) -> Try:
        """Return the best try, with each number that has no effect back at its start."""
        best = self.best
        with suppress(_OverBudgetError):
            for index, start in enumerate(self._family.start):
                if best.point[index] == start:
                    continue
                reverted = best.point.copy()
                reverted[index] = start
                if self._try(reverted[None])[0] == best.cost:
                    best = self.tried[-1]
        return best


def search(evaluator: Evaluator) -> Fit:
    """Return the best point that a scan and its refinement find."""
    searching = _Search(evaluator)
    cut_short = False
    try:
        searching.guess()
        for probe in searching.probes():
            if not searching.best.failure:
                searching.refine(probe)
    except _OverBudgetError:
        cut_short = True
    best = searching.best_with_idle_defaults()
    cost_left = regret(searching.tried)
    if cut_short:  # it might gain as much again as its later half did
        earlier = searching.tried[: len(searching.tried) // 2 + 1]
        cost_left += np.nan_to_num(min(each.cost for each in earlier) - best.cost, posinf=0.0)
    return Fit(best, cut_short=cut_short, cost_left=float(cost_left))
