"""Gauss-Newton steps within a trust region, with Broyden's correction of the slopes after each.

A run's errors at every place and time say far more than its one return does. So a linear model is
fitted exactly by one run at the start, one for each number, and two steps. Where chaos hides the
slopes of single runs, the search goes on with an ensemble.
"""

import numpy as np

from rain.calibration.evaluator import Evaluator
from rain.calibration.methods import kalman
from rain.calibration.probing import (
    SCAN_POINTS,
    WIDE_PROBE,
    finest_probe,
    is_noisy,
    measure_roughness,
    probes_around,
    scan_points,
)
from rain.calibration.steps import advise
from rain.calibration.tries import Fit, Try, slopes_from

NEEDS_RESIDUALS = True

_FIRST_RADIUS = 0.5
_LINEAR_MISS = 1e-4  # the share of a predicted change by which a linear model may miss it
_GOOD_MISS = 0.25  # up to which the trust region grows
_WORTH_NEW_SLOPES = 1e-3  # the least gain from one set of slopes for which another is measured
_PERFECT = 1e-12  # the share of the first cost below which no other valley can matter
_MOST_ROUNDS = 20
_MOST_STEPS = 12  # on one set of slopes
_MOST_MISSES = 3  # likewise


def fewest_tries(numbers: int) -> int:
    """Return the tries that play the start, measure each slope and take one step."""
    return numbers + 2


def _measure_slopes(evaluator: Evaluator, fit: Fit, probe: float) -> None:
    probed = probes_around(evaluator, fit.best, probe)
    slopes = slopes_from(probed, [each.residuals for each in probed])
    if fit.slopes is not None:
        # A short probe misses a threshold that a long one crossed, and a failed one shows nothing.
        sizes, earlier = (np.linalg.norm(each, axis=0) for each in (slopes, fit.slopes))
        slopes = np.where(sizes > _LINEAR_MISS * earlier, slopes, fit.slopes)
    fit.slopes = slopes
    fit.probed = probed


def _learn_from(evaluator: Evaluator, fit: Fit, found: Try, probe: float) -> float:
    """Correct the slopes by a step, and return the share of its change that they missed."""
    assert fit.slopes is not None
    step = found.point - fit.best.point
    predicted = fit.slopes @ step
    miss = found.residuals - fit.best.residuals - predicted
    missed_share = float(np.linalg.norm(miss) / (np.linalg.norm(predicted) or 1.0))
    if missed_share < _LINEAR_MISS:
        return missed_share
    if fit.roughness is None and evaluator.tries_left > 1:
        measure_roughness(evaluator, fit)
    if not is_noisy(fit):
        # A step that is short beside the probes shows mostly noise, and so changes little.
        trusted_length = probe / 10 if fit.roughness == 0 else probe
        fit.slopes = fit.slopes + np.outer(miss, step) / (step @ step + trusted_length**2)
    return missed_share


def _descend(evaluator: Evaluator, fit: Fit, probe: float) -> bool:
    """Follow the slopes while that promises a gain. Return whether the model proved linear."""
    radius = _FIRST_RADIUS
    misses = 0
    is_linear = False
    for number in range(_MOST_STEPS):
        advice = advise(evaluator, fit, radius)
        is_finished = advice.gain <= fit.least_gain or (is_linear and number > 1)
        fit.cut_short = not is_finished and evaluator.tries_left < 1
        if is_finished or fit.cut_short or misses >= _MOST_MISSES or is_noisy(fit):
            break
        found = evaluator.measure_one(fit.best.point + advice.step)
        missed_share = np.inf if found.failure else _learn_from(evaluator, fit, found, probe)
        length = abs(advice.step).max()
        if length > probe / 100:  # or rounding is all that it shows
            # Any smooth model seems linear over a short enough way.
            is_linear = missed_share < _LINEAR_MISS and (
                is_linear or (number == 0 and probe == WIDE_PROBE)
            )
        if missed_share < _GOOD_MISS:
            radius = np.inf if is_linear else max(radius, 2 * length)
        if advice.cost_of(found) < advice.cost_of(fit.best):
            fit.best = found
        else:
            misses += 1
            radius = length / 2
    return is_linear


def improve(evaluator: Evaluator, fit: Fit) -> Fit:
    """Go downhill from a fit, measuring its slopes if it has none, and again as they fail."""
    probe = WIDE_PROBE
    has_borrowed_slopes = fit.slopes is not None
    if not has_borrowed_slopes:
        _measure_slopes(evaluator, fit, probe)
    for _ in range(_MOST_ROUNDS):
        before = fit.best
        is_linear = _descend(evaluator, fit, probe)
        gain = before.cost - fit.best.cost
        advice = advise(evaluator, fit)
        fit.cost_left = max(advice.gain_in_errors, 0.0)
        if is_linear:
            fit.is_linear = True
            fit.roughness = 0.0
            break
        if has_borrowed_slopes and advice.gain <= _WORTH_NEW_SLOPES * fit.best.cost:
            break
        has_borrowed_slopes = False
        if fit.roughness is None and evaluator.tries_left > 0:
            measure_roughness(evaluator, fit)
        if is_noisy(fit):
            return kalman.average_out(evaluator, fit) if evaluator.has_residuals else fit
        has_gained = gain > _WORTH_NEW_SLOPES * abs(fit.best.cost) + fit.least_gain
        if probe <= finest_probe(fit) and not has_gained:
            fit.cost_left = min(fit.cost_left, max(gain, fit.least_gain))
            break
        if evaluator.tries_left <= evaluator.family.size:
            fit.cut_short |= has_gained
            break
        moved = abs(fit.best.point - before.point).max()
        shorter = min(moved / 4, probe) if has_gained else 0.0
        probe = max(shorter, finest_probe(fit))
        _measure_slopes(evaluator, fit, probe)
    return fit


def _elsewhere(evaluator: Evaluator, start: Try, fit: Fit) -> Fit:
    """Look all over the ranges for another valley, and return the better of the two."""
    scanned = evaluator.measure(scan_points(evaluator.family))
    lowest = min(scanned, key=lambda each: each.cost)
    if lowest.cost >= start.cost:
        return fit
    other = improve(evaluator, Fit(lowest, roughness=fit.roughness))
    cost_of = advise(evaluator, fit).cost_of
    is_better = cost_of(other.best) < (1 - _WORTH_NEW_SLOPES) * cost_of(fit.best)
    return other if is_better else fit


def search(evaluator: Evaluator) -> Fit:
    """Go downhill from the family's start, and then from elsewhere if that is affordable."""
    family = evaluator.family
    start = evaluator.measure_one(family.start)
    if start.failure and evaluator.tries_left > fewest_tries(family.size):
        start = evaluator.measure_one(family.start)  # the crash may have been the machine's
    if start.failure:
        return Fit(start, cut_short=True)
    fit = improve(evaluator, Fit(start))
    is_affordable = evaluator.tries_left >= 2 * SCAN_POINTS + 2 * fewest_tries(family.size)
    is_settled = fit.is_linear or is_noisy(fit) or fit.best.cost <= _PERFECT * start.cost
    return _elsewhere(evaluator, start, fit) if is_affordable and not is_settled else fit
