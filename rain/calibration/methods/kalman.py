"""An iterated ensemble Kalman smoother.

Each round plays an ensemble around the present mean, regresses its residuals on its numbers, and
moves the mean as the Kalman update would. The regression averages out weather that the members do
not share, and it needs no run for each number. So this suits a chaotic model, or a small budget.
"""

from dataclasses import replace

import numpy as np

from rain.calibration.evaluator import Evaluator
from rain.calibration.probing import WIDE_PROBE, finest_probe, is_noisy, measure_roughness
from rain.calibration.steps import advise
from rain.calibration.tries import Fit, Try, slopes_from
from rain.support.arrays import Array

NEEDS_RESIDUALS = True

_FEWEST_MEMBERS = 8  # unless the budget has no room for them
_FEWEST_ROUNDS = 3  # likewise
_MOST_ROUNDS = 15
_WIDEST = 0.25  # spread
_MOST_STRETCH = 2.0  # spreads, by which a member may differ from the mean in any one number
_REACH = 4.0  # spreads, that the mean may move in a round
_SIGNAL_TO_NOISE = 5.0  # that a member should have, in a noisy model
_LINEAR_SHARE = 1e-4  # of the members' differences, that a linear model may leave unexplained
_SETTLED_NOISE = 0.02  # the share of the slopes' squares that may still be weather


def fewest_tries(numbers: int) -> int:
    """Return the tries that play the start, two members and one step."""
    return 4


def _members(
    evaluator: Evaluator, random: np.random.Generator, mean: Array, spread: float
) -> list[Try]:
    """Play members along directions at right angles and their opposites, leaving one try over."""
    family = evaluator.family
    wanted = max(2 * family.size, _FEWEST_MEMBERS)
    left = evaluator.tries_left - 1
    count = min(wanted, left, max(left // _FEWEST_ROUNDS, family.size + 1))
    directions: list[Array] = []
    while len(directions) < count:
        rotation = np.linalg.qr(random.normal(size=(family.size, family.size)))[0]
        directions += [*rotation, *-rotation]
    changes = spread * min(np.sqrt(family.size), _MOST_STRETCH) * np.array(directions[:count])
    # Members that would pass a bound go the other way, so that they still differ from the mean.
    is_outside = (mean + changes < family.low) | (mean + changes > family.high)
    points = np.clip(mean + np.where(is_outside, -changes / 2, changes), family.low, family.high)
    return [each for each in evaluator.measure(points) if not each.failure]


def _regress(fit: Fit, ensemble: list[Try]) -> bool:
    """Give a fit an ensemble's slopes, and return whether they explain it exactly."""
    residuals = np.array([each.residuals for each in ensemble])
    points = np.array([each.point for each in ensemble])
    fit.slopes = slopes_from(ensemble, list(residuals))
    fit.probed = ensemble
    anomalies = residuals - residuals.mean(0)
    misses = anomalies - (points - points.mean(0)) @ fit.slopes.T
    has_spare_members = len(ensemble) > 1 + points.shape[1]
    return has_spare_members and np.linalg.norm(misses) < _LINEAR_SHARE * np.linalg.norm(anomalies)


def _as_regressed(fit: Fit, like: Try, point: Array) -> Try:
    """Return a try with the ensemble's residuals at a point, which hold less weather."""
    assert like.rows
    centre = np.mean([each.point for each in fit.probed], 0)
    residuals = np.mean([each.residuals for each in fit.probed], 0) + fit.slopes @ (point - centre)
    rows = replace(like.rows, errors=residuals.reshape(like.rows.errors.shape))
    all_kept = [each.kept for each in fit.probed]
    kept = np.mean(all_kept, 0) + fit.kept_slopes @ (point - centre)
    return replace(like, point=point, cost=float(residuals @ residuals), rows=rows, kept=kept)


def average_out(evaluator: Evaluator, fit: Fit) -> Fit:
    """Go on from a fit of a noisy model, by regression on all the members that lie near."""
    random = np.random.default_rng(0)
    spread = WIDE_PROBE
    fit.cut_short = True
    for _ in range(_MOST_ROUNDS):
        assert fit.slopes is not None
        assert fit.roughness
        signals = np.sum(fit.slopes**2, 0) - fit.slope_noise.diagonal()
        usual_slope = np.sqrt(max(np.median(signals), np.finfo(float).tiny))
        spread = np.clip(_SIGNAL_TO_NOISE * fit.roughness / usual_slope, spread / 2, _WIDEST)
        mean = fit.best.point
        if evaluator.tries_left < 2:
            break
        members = _members(evaluator, random, mean, spread)
        near = [x for x in fit.probed if abs(x.point - mean).max() <= _MOST_STRETCH * spread]
        _regress(fit, near + members if len(near + members) > len(mean) else fit.probed + members)
        fit.best = _as_regressed(fit, fit.best, mean)
        advice = advise(evaluator, fit, _REACH * spread / 2)
        fit.best = _as_regressed(fit, fit.best, mean + advice.step)
        is_sharp = fit.slope_noise.trace() < _SETTLED_NOISE * np.sum(fit.slopes**2)
        if is_sharp and advice.gain < fit.roughness**2 / len(fit.probed):
            fit.cut_short = False
            break
    if evaluator.tries_left > 0:  # so that its statistics are its own
        found = evaluator.measure_one(fit.best.point)
        if found.failure:
            fit.best = min(fit.probed, key=lambda each: each.cost)
        else:
            fit.best = _as_regressed(fit, found, found.point)
    return fit


def search(evaluator: Evaluator) -> Fit:
    """Move and narrow an ensemble, until its mean has settled or the budget is spent."""
    random = np.random.default_rng(0)
    fit = Fit(evaluator.measure_one(evaluator.family.start), cut_short=True)
    spread = WIDE_PROBE
    for _ in range(_MOST_ROUNDS):
        if evaluator.tries_left < 3 or fit.best.failure:
            break
        ensemble = [fit.best, *_members(evaluator, random, fit.best.point, spread)]
        fit.is_linear = _regress(fit, ensemble)
        if fit.is_linear:
            fit.roughness = 0.0
        if fit.roughness is None and evaluator.tries_left > 2:
            measure_roughness(evaluator, fit)
        if is_noisy(fit):
            return average_out(evaluator, fit)
        advice = advise(evaluator, fit, np.inf if fit.is_linear else _REACH * spread)
        found = evaluator.measure_one(fit.best.point + advice.step)
        is_better = advice.cost_of(found) < advice.cost_of(fit.best)
        if is_better:
            fit.best = found
        further = advise(evaluator, fit)
        fit.cost_left = max(further.gain_in_errors, 0.0)
        narrowest = finest_probe(fit)
        has_settled = spread <= narrowest and further.gain <= fit.least_gain
        if len(ensemble) > evaluator.family.size and ((fit.is_linear and is_better) or has_settled):
            fit.cut_short = False
            break
        wanted = min(spread, abs(advice.step).max() / 2) if is_better else 0.0
        spread = max(wanted, spread / 8, narrowest)
    return fit
