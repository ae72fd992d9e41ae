"""How well the observations determine a fit's numbers.

Near the best point the residuals are linear in the numbers, so any combination of the numbers is a
weighted sum of the residuals: its *influence*. The error of that sum is estimated in three ways,
and the largest counts:

- From its parts in clusters of residuals. That covers whatever the residuals show: noise in the
  observations, correlation in space and time, and a model that no constants can make right.
- From its values in replicates of the weather, which may be hidden from the residuals.
- From the observations' own error, where the user gives it.

The first is a cluster-robust variance. Its bias and its degrees of freedom are those that it would
have for independent errors, in the manner of Bell and McCaffrey.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rain.calibration.clusters import clusterings
from rain.calibration.tries import Fit, Try
from rain.rollouts.description import Description
from rain.scoring.residuals import POOLED
from rain.scoring.sampling import CONFIDENCE, student_quantile
from rain.support.arrays import Array

NORMAL_QUANTILE = 1.96
#: Slopes, exact or not, whose patterns differ by less than these shares cannot be told apart.
_EXACT_SLOPES = 1e-5
_ROUGH_SLOPES = 1e-2
_LEAST_FREEDOM = 2.0  # with fewer degrees, the clusters are made smaller
_LEAST_VISIBLE = 1e-6  # the share of an error that must be left in the residuals, to be estimated
_LEAST_DEVIATION = 1e-6  # of a number, which keeps its precision finite
_RESAMPLINGS = 200


class Information:
    """What a fit's residuals and slopes say of its numbers.

    Attributes:
        is_undetermined: For each number, whether some change in it, with others, has no effect.
        residuals: The residuals, less all that the numbers could remove.
        freedom: How many more residuals there are than the combinations that they determine.
    """

    def __init__(self, fit: Fit, about: Description) -> None:
        assert fit.slopes is not None
        assert fit.best.rows is not None
        self._about = about
        self._rows = fit.best.rows
        self._slopes = fit.slopes
        sizes = np.linalg.norm(fit.slopes, axis=0)
        self._sizes = np.where(sizes > _EXACT_SLOPES * sizes.max(), sizes, sizes.max() or 1.0)
        scales = np.outer(self._sizes, self._sizes)
        noise = fit.slope_noise / scales
        strengths, directions = np.linalg.eigh(fit.slopes.T @ fit.slopes / scales - noise)
        tolerance = _EXACT_SLOPES if fit.is_linear else _ROUGH_SLOPES
        noise_along = np.einsum("ij,ik,kj->j", directions, noise, directions)
        is_seen = strengths > tolerance**2 + noise_along / 2
        self._strengths = strengths[is_seen]
        self._directions = directions[:, is_seen]
        self.is_undetermined = (directions[:, ~is_seen] ** 2).sum(1) > _ROUGH_SLOPES**2

        self._basis = np.linalg.qr(fit.slopes / self._sizes @ self._directions)[0]
        residuals = fit.best.residuals
        self.residuals = residuals - self._basis @ (self._basis.T @ residuals)
        self._count = np.count_nonzero(self._rows.factors)
        self.freedom = self._count - self._basis.shape[1]

    def _influences(self, power: float) -> Array:
        """Return influences, as (residual, number). A power of 1/2 whitens them."""
        matrix = self._directions * self._strengths**-power @ self._directions.T
        return self._slopes / self._sizes @ matrix

    def _in_clusters(self, influences: Array) -> tuple[Array, Array]:
        """Return each influence's variance and degrees of freedom, from clusters of residuals."""
        from scipy.sparse import csr_array

        total = (influences**2).sum(0)
        variances = total * (self.residuals @ self.residuals) / max(self.freedom, 1)
        freedoms = np.full(len(total), max(self.freedom, 1.0))
        is_open = total > 0
        for numbers in clusterings(self._rows, self.residuals, self._about):
            places = np.arange(len(numbers))
            adding = csr_array((np.ones(len(numbers)), (numbers, places)))
            for index in np.flatnonzero(is_open).tolist():
                influence = influences[:, index]
                squares = adding @ influence**2
                fitted = adding @ (influence[:, None] * self._basis)
                hidden = (fitted**2).sum(1)  # the fit takes this much of each cluster's error
                visible = (squares - hidden).sum()
                if visible < _LEAST_VISIBLE * total[index]:
                    continue
                scatter = squares @ (squares - 2 * hidden) + np.sum((fitted.T @ fitted) ** 2)
                sums = adding @ (influence * self.residuals)
                variances[index] = sums @ sums * total[index] / visible
                freedoms[index] = max(visible**2 / scatter, 1.0) if scatter > 0 else 1.0
                is_open[index] = freedoms[index] < _LEAST_FREEDOM
            if not is_open.any():
                break
        return variances, freedoms

    def _in_replicates(self, influences: Array) -> tuple[Array, int]:
        """Return each influence's variance from the weather, and the number of replicates."""
        rows = self._rows
        variances = np.zeros(influences.shape[1])
        replicates = len(rows.weather)
        if replicates > 1:
            values = rows.weather.reshape(replicates, -1) @ influences
            variances += values.var(0, ddof=1) / replicates
        runs = np.setdiff1d(rows.labels[:, 0], POOLED)
        if len(runs) > 1:
            by_row = (self.residuals[:, None] * influences).reshape(
                len(rows.labels), -1, len(variances)
            )
            values = np.array([by_row[rows.labels[:, 0] == run].sum((0, 1)) for run in runs])
            variances += values.var(0, ddof=1) * len(runs)
        return variances, max(replicates, len(runs))

    def _as_given(self, influences: Array) -> Array:
        """Return each influence's variance from the error that the observations are said to have.

        The errors are taken to be independent, but for any part that the residuals are too small
        to hold. That part must look like a change in the numbers, and so does not average out.
        """
        from scipy.special import chdtri

        if self._about.observation_errors is None:
            return np.zeros(influences.shape[1])
        errors = self._rows.factors * self._about.observation_errors
        effects = influences.reshape(*errors.shape, -1) * errors[..., None]
        _, observation = np.unique(self._rows.labels[:, 1:], axis=0, return_inverse=True)
        summed = np.zeros((observation.max() + 1, *effects.shape[1:]))
        np.add.at(summed, observation, effects)  # every run meets the same observations
        summed = summed.reshape(-1, influences.shape[1])
        hidden_share = 0.0
        if self.freedom > 0 and errors.any():
            shown = np.sum(self.residuals[errors.ravel() > 0] ** 2) / np.sum(errors**2)
            most_shown = shown * self._count / chdtri(self.freedom, 0.999)
            hidden_share = max(1 - most_shown, 0.0)
        independent = (summed**2).sum(0)
        return independent + hidden_share * (abs(summed).sum(0) ** 2 - independent)

    def _half_widths(self, influences: Array) -> Array:
        """Return half of the 95% interval of each influence."""
        variances, freedoms = self._in_clusters(influences)
        of_weather, replicates = self._in_replicates(influences)
        as_given = self._as_given(influences)
        weather_quantile = student_quantile(max(replicates - 1, 1))
        # What is known beforehand includes the weather, and the residuals may show more than both.
        known = np.sqrt(NORMAL_QUANTILE**2 * as_given + weather_quantile**2 * of_weather)
        shown = student_quantile(freedoms) * np.sqrt(variances)
        return np.where(variances > of_weather + as_given, shown, known)

    @cached_property
    def half_widths(self) -> Array:
        """Half of each number's 95% interval. It does not hold for one that is undetermined."""
        return self._half_widths(self._influences(1.0)) / self._sizes

    @cached_property
    def _whitened_deviations(self) -> Array:
        influences = self._influences(0.5)
        lengths = np.linalg.norm(influences, axis=0)
        return self._half_widths(influences) / NORMAL_QUANTILE / np.where(lengths, lengths, np.inf)

    @property
    def noise_level(self) -> float:
        """The size that independent errors would need, to leave the numbers as uncertain."""
        deviations = self._whitened_deviations
        return float(np.sqrt(np.sum(deviations**2) / max(np.count_nonzero(deviations), 1)))

    @property
    def precision(self) -> Array:
        """The inverse of the numbers' covariance, which is zero in any undetermined direction."""
        root = self._directions * np.sqrt(self._strengths) @ self._directions.T * self._sizes
        least = _LEAST_DEVIATION * self._sizes.max()
        deviations = np.where(
            self._whitened_deviations, self._whitened_deviations, self.noise_level
        )
        return root.T / np.maximum(deviations, least) ** 2 @ root

    def cost_of_weather(self, has_weather: bool) -> float:
        """Return how much tuning to one sample of the weather may have raised the cost.

        Args:
            has_weather: Whether the model has any. Without replicates, the residuals then stand in.
        """
        variances, replicates = self._in_replicates(self._basis)
        if replicates < 2 and has_weather:
            variances, _ = self._in_clusters(self._basis)
        return float(NORMAL_QUANTILE**2 * variances.sum())


def regret(tries: Sequence[Try]) -> float:
    """Return how much choosing among some tries by one sample of the weather may have cost."""
    costs = np.array([each.replicate_costs for each in tries if not each.failure])
    if not costs.size:
        return 0.0
    random = np.random.default_rng(0)
    samples = random.integers(costs.shape[1], size=(_RESAMPLINGS, costs.shape[1]))
    chosen = costs[:, samples].mean(2).argmin(0)
    means = costs.mean(1)
    return float(np.quantile(means[chosen] - means.min(), CONFIDENCE))
