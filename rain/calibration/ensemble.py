"""Make sure, by running them, that an ensemble's members fit about as well as the best point."""

from typing import NamedTuple

import numpy as np

from rain.calibration.evaluator import Evaluator
from rain.calibration.tries import Fit, Try, slopes_from
from rain.support.arrays import Array

MEMBERS = 20
_CORRECTIONS = 4  # of a member, along a ridge that bends
_LEAST_STRENGTH = 1e-2  # of a direction in which it is corrected, as a share of the strongest
#: A member may miss its predicted errors by this share of the best point's error,
_ALLOWED_SHARE = 0.2
_ALLOWED_OF_PROBES = 0.02  # and by this share of what a tenth of a range does to them.


class Ensemble(NamedTuple):
    """Points that fit about equally well. The first is the best."""

    points: Array
    are_checked: bool  # by running them, or because the model is linear


def spread_out(points: Array, count: int) -> list[int]:
    """Return the places of the first point, and of others that lie furthest from those before."""
    scaled = points / np.where(points.std(0) > 0, points.std(0), 1.0)
    chosen = [0]
    while len(chosen) < min(count, len(points)):
        distances = np.linalg.norm(scaled[:, None] - scaled[chosen], axis=2).min(1)
        distances[chosen] = -1.0
        chosen.append(int(distances.argmax()))
    return chosen


def checked(evaluator: Evaluator, fit: Fit, drawn: Array) -> Ensemble:
    """Play points that were drawn for a linear model, and move or drop those that fit worse.

    Args:
        evaluator: The plan on which the fit's slopes were measured, and what is left of the budget.
        fit: The fit.
        drawn: The (point, number) points.
    """
    everyone = np.vstack([fit.point, drawn])
    if fit.is_linear or evaluator.tries_left < 3:
        return Ensemble(everyone, fit.is_linear)
    family = evaluator.family
    slopes = slopes_from(fit.probed, [each.residuals for each in fit.probed])
    centre = evaluator.measure_one(fit.point)
    if centre.failure:
        return Ensemble(everyone, False)
    allowed = _ALLOWED_SHARE * np.linalg.norm(centre.residuals) + 2 * (fit.roughness or 0.0)
    allowed += _ALLOWED_OF_PROBES * np.linalg.norm(slopes, axis=0).max() / 10
    inverse = np.linalg.pinv(slopes, rtol=_LEAST_STRENGTH)

    def miss_of(found: Try, intended: Array) -> Array:
        return found.residuals - centre.residuals - slopes @ (intended - centre.point)

    kept = [fit.point]
    played = 0
    were_all_right = True
    while played < len(drawn) and evaluator.tries_left > 0:
        intended = drawn[played : played + max(evaluator.tries_left // _CORRECTIONS, 1)]
        played += len(intended)
        points = intended
        for _ in range(1 + _CORRECTIONS):
            count = min(len(points), evaluator.tries_left)
            pairs = list(zip(evaluator.measure(points[:count]), intended, strict=False))
            misses = [(each, aim, miss_of(each, aim)) for each, aim in pairs if not each.failure]
            kept += [each.point for each, _, miss in misses if np.linalg.norm(miss) <= allowed]
            wrong = [each for each in misses if np.linalg.norm(each[2]) > allowed]
            were_all_right &= len(misses) == len(pairs) and not wrong
            if not wrong:
                break
            intended = np.array([aim for _, aim, _ in wrong])
            corrected = [each.point - inverse @ miss for each, _, miss in wrong]
            points = np.clip(corrected, family.low, family.high)
    # If all that were played fitted as predicted, the others are taken to.
    return Ensemble(everyone if were_all_right else np.array(kept), True)
