"""Where the searches look: around a point for its slopes, and all over the ranges."""

import numpy as np

from rain.calibration.evaluator import Evaluator
from rain.calibration.family import Family
from rain.calibration.tries import Fit, Try
from rain.support.arrays import Array

#: A step for finite differences that is long enough to show above the weather of a chaotic model.
WIDE_PROBE = 0.15
_FINEST_PROBE = 1e-3  # which shows above the rounding of single precision
_NUDGE = 1e-5  # changes a smooth model by next to nothing, and a chaotic one's weather entirely
_PROBE_TO_ROUGHNESS = 10.0  # how many times a probe's effect should exceed the weather's
SCAN_POINTS = 12  # on the diagonal of the bounds, and as many scattered within


def inwards(family: Family, point: Array, size: float) -> Array:
    """Return a change of some size in each number, away from its nearer bound."""
    return np.where(point > (family.low + family.high) / 2, -size, size)


def probes_around(evaluator: Evaluator, centre: Try, size: float) -> list[Try]:
    """Change each number in turn, and return the tries that did not fail, after the centre.

    Where one fails, a shorter change is tried on the other side, if the budget allows.
    """
    family = evaluator.family
    changes = np.diag(inwards(family, centre.point, size))
    found = evaluator.measure(centre.point + changes)
    for index in np.flatnonzero([bool(each.failure) for each in found]).tolist():
        for factor in (-0.5, 0.25):
            point = np.clip(centre.point + factor * changes[index], family.low, family.high)
            if found[index].failure and evaluator.tries_left > 1 and (point != centre.point).any():
                found[index] = evaluator.measure_one(point)
    return [centre, *(each for each in found if not each.failure)]


def measure_roughness(evaluator: Evaluator, fit: Fit) -> None:
    """Nudge a fit's best point, to find how much weather two tries do not share."""
    assert fit.slopes is not None
    found = evaluator.measure_one(
        fit.best.point + inwards(evaluator.family, fit.best.point, _NUDGE)
    )
    if not found.failure:
        change = np.linalg.norm(found.residuals - fit.best.residuals)
        is_smooth = change <= _FINEST_PROBE * np.linalg.norm(fit.slopes)
        fit.roughness = 0.0 if is_smooth else float(change / np.sqrt(2))


def finest_probe(fit: Fit) -> float:
    """Return the shortest change whose effect stands out from the weather, up to `WIDE_PROBE`."""
    assert fit.slopes is not None
    usual_slope = np.median(np.linalg.norm(fit.slopes, axis=0)) or 1.0
    above_weather = _PROBE_TO_ROUGHNESS * (fit.roughness or 0.0) / usual_slope
    return float(np.clip(above_weather, _FINEST_PROBE, WIDE_PROBE))


def is_noisy(fit: Fit) -> bool:
    """Return whether even a wide probe hardly stands out from the weather."""
    return finest_probe(fit) >= WIDE_PROBE


def scan_points(family: Family, count: int = SCAN_POINTS) -> Array:
    """Return some points along the diagonal of the bounds, and as many scattered within."""
    from scipy.stats import qmc

    diagonal = np.linspace(0, 1, count)[:, None] * np.ones(family.size)
    scattered = qmc.Halton(family.size, seed=0).random(count)
    return family.low + np.vstack([diagonal, scattered]) * (family.high - family.low)
