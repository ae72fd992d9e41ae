"""The points that fit about as well as the best one: their intervals, and a sample of them."""

from functools import cached_property

import numpy as np

from rain.calibration.evaluator import Evaluator
from rain.calibration.steps import advise
from rain.calibration.tries import Fit
from rain.calibration.uncertainty import NORMAL_QUANTILE, Information
from rain.scoring.sampling import CONFIDENCE
from rain.support.arrays import Array

_CHAINS = 1000
_SWEEPS = 12
_FLAT = 1e-6  # a precision that makes no difference within the bounds
_WITHIN_BOUNDS = 12.0  # the precision of a value that is anywhere between 0 and 1
_AT_A_BOUND = 1e-3
#: The standard deviation that a number has even if the others are known, if it is hardly seen.
_HARDLY_SEEN = 0.2
#: A number is tangled with others if they widen its interval this many times, to this much.
_TANGLED_FACTOR = 3.0
_TANGLED_WIDTH = 0.1
_ALIKE = 0.2  # the correlation of their effects that puts two tangled numbers in one group
_MOVING_TOGETHER = 0.7  # the correlation with a tangled number that brings another into its group


def _sampled(centre: Array, precision: Array, low: Array, high: Array) -> Array:
    """Draw from a normal distribution within bounds, by Gibbs' method.

    It moves along the principal axes, which follow any ridge, and along each number, which leads
    out of any corner.
    """
    from scipy.stats import truncnorm

    random = np.random.default_rng(0)
    points = np.tile(centre, (_CHAINS, 1))
    directions = [*np.eye(len(centre)), *np.linalg.eigh(precision)[1].T]
    for direction in directions * _SWEEPS:
        pull = precision @ direction
        along = max(direction @ pull, _FLAT)
        mean = -(points - centre) @ pull / along if along > _FLAT else np.zeros(_CHAINS)
        moves = abs(direction) > 1e-9
        limits = np.array([low - points, high - points])[..., moves] / direction[moves]
        least, most = limits.min(0).max(1), limits.max(0).min(1)
        is_free = most - least > 1e-12
        ends = [(each - mean)[is_free] * np.sqrt(along) for each in (least, most)]
        steps = mean[is_free] + truncnorm.rvs(*ends, random_state=random) / np.sqrt(along)
        points[is_free] += np.outer(np.nan_to_num(steps), direction)
        points = points.clip(low, high)
    return points


class Posterior:
    """What is known of a fit's numbers, from the observations, the bounds and any priors."""

    def __init__(self, fit: Fit, evaluator: Evaluator) -> None:
        self._fit = fit
        self._family = evaluator.family
        self.information = Information(fit, evaluator.about)
        # Where the slopes lead, which is further on if the search was cut short.
        self._aim = fit.best.point + advise(evaluator, fit).step

    @cached_property
    def _precision(self) -> Array:
        return self.information.precision

    @cached_property
    def sample(self) -> Array:
        """Many (point, number) points, drawn as if the model were linear around the best one."""
        family = self._family
        precision = self._precision + np.diag(family.prior_precision)
        return _sampled(self._fit.point, precision, family.low, family.high)

    @cached_property
    def interval(self) -> tuple[Array, Array]:
        """The lower and the upper end of each number's 95% interval."""
        family = self._family
        best = self._fit.point
        half_widths = self.information.half_widths
        low = np.minimum(best, self._aim) - half_widths
        high = np.maximum(best, self._aim) + half_widths
        is_undetermined = self.information.is_undetermined
        is_sampled = is_undetermined | family.prior_precision.any()
        if is_sampled.any():
            tail = (1 - CONFIDENCE) / 2
            lowest, highest = np.quantile(self.sample, [tail, 1 - tail], axis=0)
            low = np.where(is_sampled, lowest, low)
            high = np.where(is_sampled, highest, high)
        if not (self._fit.is_linear or family.prior_precision.any()):
            # A ridge may bend, and then its straight course says little of how far it runs.
            low = np.where(is_undetermined, family.low, low)
            high = np.where(is_undetermined, family.high, high)
        return np.clip(low, family.low, best), np.clip(high, best, family.high)

    @property
    def at_bounds(self) -> tuple[Array, Array]:
        """Whether each number is at its lower bound, and whether it is at its upper."""
        best = self._fit.point
        return best <= self._family.low + _AT_A_BOUND, best >= self._family.high - _AT_A_BOUND

    @cached_property
    def _of_observations(self) -> Array:
        return self._precision + _WITHIN_BOUNDS * np.eye(self._family.size)

    @property
    def is_hardly_seen(self) -> Array:
        """Whether the observations would say little of each number, even by itself."""
        return self._of_observations.diagonal() < _HARDLY_SEEN**-2

    @property
    def tangled(self) -> list[list[int]]:
        """The groups of numbers that the observations cannot tell apart."""
        from scipy.sparse.csgraph import connected_components

        precision = self._of_observations
        alone = precision.diagonal() ** -0.5
        covariance = np.linalg.inv(precision)
        with_others = np.sqrt(abs(covariance.diagonal()))
        is_wide = 2 * NORMAL_QUANTILE * with_others > _TANGLED_WIDTH
        is_tangled = is_wide & (with_others > _TANGLED_FACTOR * alone)
        is_tangled |= self.information.is_undetermined & ~self.is_hardly_seen
        are_alike = abs(precision * np.outer(alone, alone)) > _ALIKE
        are_linked = are_alike & np.outer(is_tangled, is_tangled)
        # One of a pair may hardly move, if its effect is far the stronger.
        move_together = abs(covariance / np.outer(with_others, with_others)) > _MOVING_TOGETHER
        are_linked |= move_together & (is_tangled[:, None] | is_tangled)
        count, groups = connected_components(are_linked)
        members = [np.flatnonzero(groups == number).tolist() for number in range(count)]
        return [each for each in members if len(each) > 1]
