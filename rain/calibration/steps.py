"""The step that a linear model of the residuals advises, within bounds, priors and limits."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rain.calibration.evaluator import Evaluator
from rain.calibration.tries import Fit, Try
from rain.calibration.uncertainty import Information
from rain.scoring.kept import Limits, cost_of_keeping, kept_figures
from rain.support.arrays import Array

# A little damping leaves a number that does nothing where it is. It is a share of the error that
# no step can remove, and of the slopes, which rounding spoils.
_DAMPING_BY_ERROR = 1e-3
_DAMPING_BY_SLOPES = 1e-6
_MOST_NOISE_SHARE = 0.6  # of a slope's square, beyond which too little is left to correct
_STANDARD_ERRORS = 2.0  # of a kept figure's forecast, that must fit within its range
_TO_MEND = 1.5  # times the shortest step that could, so that other figures can be spared
_LEAST_PRIOR_WEIGHT = 1e-4  # of the slopes, so that a prior settles what exact data leave open


@dataclass(frozen=True)
class Advice:
    """A step from the best try.

    Attributes:
        step: The change in each number.
        gain: The fall that it should bring in the cost, with the penalties.
        gain_in_errors: The fall without them. It is negative if keeping a figure costs some skill.
        prior_mean: What each number is believed to be.
        prior_weights: The factor on each number's distance from that, as if it were a residual.
        limits: Those of the kept figures, if there are any.
    """

    step: Array
    gain: float
    gain_in_errors: float
    prior_mean: Array
    prior_weights: Array
    limits: Limits | None

    def cost_of(self, found: Try) -> float:
        """Return a try's cost, with the penalties of the priors and of what it fails to keep."""
        distances = self.prior_weights * (found.point - self.prior_mean)
        penalty = self.limits.penalty(found.kept) if self.limits and not found.failure else 0.0
        return found.cost + float(distances @ distances) + penalty


def _prior_weights(evaluator: Evaluator, fit: Fit, slopes_size: float) -> Array:
    """Weigh the priors against the residuals, by how much those can be trusted."""
    precision = evaluator.family.prior_precision
    if not precision.any():
        return precision
    noise = Information(fit, evaluator.about).noise_level
    least = _LEAST_PRIOR_WEIGHT * slopes_size / np.sqrt(precision.max())
    return max(noise, least) * np.sqrt(precision)


def _without_slope_noise(slopes: Array, residuals: Array, noise: Array) -> tuple[Array, Array]:
    """Pose the problem without what weather adds to the slopes, which would shorten the step."""
    patterns, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    of_noise = np.einsum("ij,jk,ik->i", directions, noise, directions)
    noise_share = of_noise / np.maximum(sizes**2, np.finfo(float).tiny)
    kept = np.sqrt(np.where(noise_share < _MOST_NOISE_SHARE, 1 - noise_share, 1.0))
    along = patterns.T @ residuals
    rest = np.sqrt(max(residuals @ residuals - along @ along, 0.0))
    new_slopes = np.vstack([(kept * sizes)[:, None] * directions, np.zeros(slopes.shape[1])])
    return new_slopes, np.append(along / kept, rest)


def _one_sided_rows(limits: Limits, fit: Fit) -> tuple[Array, Array]:
    """Return rows, and what is wanted of them, that keep the figures within their ranges.

    Each row has one more number, which is where in its range that figure is to lie.
    """
    rows = limits.factors[:, None] * fit.kept_slopes
    return np.hstack([rows, -np.eye(len(rows))]), -limits.residuals(fit.best.kept)


def advise(
    evaluator: Evaluator, fit: Fit, radius: float = np.inf, freed: int | None = None
) -> Advice:
    """Return the Gauss-Newton step from a fit's best try, with no number moved beyond `radius`.

    If `freed` is given, the kept figure at that place is left out.
    """
    from scipy.optimize import lsq_linear

    assert fit.slopes is not None
    family = evaluator.family
    point = fit.best.point
    limits = evaluator.limits and evaluator.limits.without(freed)
    # The triangular factor poses the same problem, with a row for each number and one more.
    both = np.column_stack([fit.slopes, fit.best.residuals])
    triangle = np.asarray(np.linalg.qr(both, mode="r"))
    slopes, residuals = triangle[:, :-1], triangle[:, -1]
    slopes_size = float(np.linalg.norm(slopes, axis=0).max())
    prior_weights = _prior_weights(evaluator, fit, slopes_size)
    if slopes_size == 0:
        return Advice(np.zeros(family.size), 0.0, 0.0, family.prior_mean, prior_weights, limits)
    if fit.roughness:
        slopes, residuals = _without_slope_noise(slopes, residuals, fit.slope_noise)

    freely = np.linalg.lstsq(slopes, -residuals, rcond=_DAMPING_BY_SLOPES)[0]
    error_left = np.linalg.norm(residuals + slopes @ freely)
    damping = _DAMPING_BY_ERROR * error_left + _DAMPING_BY_SLOPES * slopes_size
    matrix = np.vstack([slopes, np.diag(prior_weights)])
    wanted = np.append(-residuals, prior_weights * (family.prior_mean - point))
    low = np.maximum(family.low - point, -radius)
    high = np.minimum(family.high - point, radius)
    if limits:
        rows, wanted_of_rows = _one_sided_rows(limits, fit)
        matrix = np.vstack([np.pad(matrix, ((0, 0), (0, len(rows)))), rows])
        wanted = np.append(wanted, wanted_of_rows)
        nearest = fit.best.kept.clip(limits.low, limits.high)
        room = np.array([limits.low, limits.high]) - nearest
        room = np.where(limits.factors > 0, room, [[-np.inf], [np.inf]])
        low, high = np.hstack([[low, high], room * np.where(limits.factors > 0, limits.factors, 1)])
    damped = np.vstack([matrix, damping * np.eye(family.size, len(low))])
    padded = np.pad(wanted, (0, family.size))
    solved = lsq_linear(damped / slopes_size, padded / slopes_size, (low, high), "bvls", tol=1e-15)
    numbers = np.clip(solved.x, low, high)
    gain = float(wanted @ wanted - np.sum((wanted - matrix @ numbers) ** 2))
    step = numbers[: family.size]
    gain_in_errors = float(residuals @ residuals - np.sum((residuals + slopes @ step) ** 2))
    return Advice(step, gain, gain_in_errors, family.prior_mean, prior_weights, limits)


def safe_radius(evaluator: Evaluator, fit: Fit) -> float:
    """Return how far each number may move in a step that is not tried, and still keep the figures.

    That follows from what the slopes fail to explain in the tries that they were fitted to. It is
    never less than it takes to mend a figure that is missed now.
    """
    limits = evaluator.limits
    if limits is None:
        return np.inf
    points = np.array([each.point for each in fit.probed])
    kept = np.array([each.kept for each in fit.probed])
    spare = len(points) - points.shape[1] - 1
    is_held = limits.factors > 0
    if spare < 1 or not is_held.any():
        return np.inf
    slopes = fit.kept_slopes
    changes = points - points.mean(0)
    unexplained = np.sqrt(np.sum((kept - kept.mean(0) - changes @ slopes.T) ** 2, 0) / spare)
    tiny = np.finfo(float).tiny
    now = fit.best.kept
    room = np.minimum(now - limits.low, limits.high - now).clip(0) + limits.margins
    allowed = np.sqrt(np.mean(changes**2)) * room / (_STANDARD_ERRORS * unexplained + tiny)
    needed = abs(now - now.clip(limits.low, limits.high)) / (abs(slopes).sum(1) + tiny)
    return float(max(allowed[is_held].min(), _TO_MEND * needed[is_held].max()))


def prices_of_keeping(evaluator: Evaluator, fit: Fit, check: Try | None) -> Iterator[str]:
    """Yield sentences on what the kept figures cost a fit, and on any that it could not keep.

    The `check` is a later try of the fit's best point, if there was one.
    """
    limits = evaluator.limits
    if limits is None or fit.slopes is None:
        return
    figures = kept_figures(evaluator.about)

    def cost_without(figure: int | None) -> float:
        step = advise(evaluator, fit, freed=figure).step
        return float(np.sum((fit.best.residuals + fit.slopes @ step) ** 2))

    kept = fit.kept_at_point(check)
    with_all = cost_without(None)
    for index in np.flatnonzero(limits.are_pressing(kept)).tolist():
        yield from cost_of_keeping(figures[index], with_all, cost_without(index))
    yield from limits.misses(figures, kept)
