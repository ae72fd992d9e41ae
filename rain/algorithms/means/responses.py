"""Measure what follows each decision, less what could be foreseen before it was taken.

A seasonal cycle or a drift can be far larger than the effect of exploration, and would hide it.
Both can be forecast from the recent past. The forecast knows nothing of the decision's own noise,
so taking it away leaves the effect of that noise whole.
"""

import math

import numpy as np

from rain.support.arrays import Array

_TIME_SCALES = np.array([0.0, 0.1, 0.25, 0.5, 1.0, 2.0])  # of the running means, in horizons
_RECENCY = 3  # a decision's weight in the fit grows as this power of its number
_HORIZONS_TO_FIT = 3  # that pass before the forecast is used
_FEWEST_LAGS = 3
_LEAST_DISCOUNT = 0.02  # a lag that is discounted to less than this is left out
#: Lags are left out from where the forecast's squared error is this many times that at the first.
_MOST_ERROR_GROWTH = 1.5


class Responses:
    """A least-squares forecast of each scored value, shared by all points, for each lag.

    Responses are (seed, point, value), in units of the weather's noise.
    """

    def __init__(self, shape: tuple[int, int, int], memory: float, gamma: float) -> None:
        lags = np.arange(max(math.ceil(memory), _FEWEST_LAGS))
        lags_that_count = int((gamma**lags > _LEAST_DISCOUNT).sum())
        horizon = max(lags_that_count, _FEWEST_LAGS)
        #: The decisions that a response lasts: the model's memory, unless the discount is shorter.
        self.horizon = horizon
        #: The first decision that has a surprise.
        self.first_known = _HORIZONS_TO_FIT * horizon
        self._discounts = gamma ** np.arange(horizon)
        self._rates = 1 / (1 + _TIME_SCALES * horizon)
        seeds, points, values = shape
        terms = len(_TIME_SCALES)
        self.memory: dict[str, Array] = {
            "running_means": np.zeros((seeds, values, points, terms)),
            # These two hold the latest decisions, each at its number modulo the horizon.
            "means_before": np.zeros((horizon, seeds, values, points, terms), np.float32),
            "latest_responses": np.zeros((seeds, values, points, horizon)),
            "forecast_gram": np.zeros((seeds, values, terms, terms)),
            "forecast_moments": np.zeros((seeds, values, terms, horizon)),
            "forecast_errors": np.zeros((seeds, values, horizon)),
        }

    def record(self, step: int, response: Array) -> None:
        """Take in the (seed, point, value) response to one decision. `step` counts from 0."""
        by_value = response.swapaxes(1, 2)
        running_means = self.memory["running_means"]
        self.memory["means_before"][step % self.horizon] = running_means
        self.memory["latest_responses"][..., step % self.horizon] = by_value
        running_means += self._rates * (by_value[..., None] - running_means)

    def _forecast_errors(self, step: int) -> Array:
        """Return one decision's (seed, value, point, lag) errors, then add it to the fit."""
        before = self.memory["means_before"][step % self.horizon].astype(float)
        after = np.roll(self.memory["latest_responses"], -step, -1)
        gram = self.memory["forecast_gram"]
        moments = self.memory["forecast_moments"]
        ridge = self.horizon * np.eye(len(_TIME_SCALES))  # holds it at zero until it is known
        errors = after - before @ np.linalg.solve(gram + ridge, moments)
        kept = step / (step + _RECENCY)
        gram[:] = kept * gram + before.swapaxes(2, 3) @ before
        moments[:] = kept * moments + before.swapaxes(2, 3) @ after
        if step >= self.first_known:
            squares = self.memory["forecast_errors"]
            squares[:] = kept * squares + (errors * errors).sum(2)
        return errors

    def surprise(self, step: int) -> Array | None:
        """Return the sum of what was not foreseen after a decision whose horizon has just ended.

        There is none until the forecast has had time to be fitted.
        """
        if step < self.horizon:  # the running means were still empty
            return None
        errors = self._forecast_errors(step)
        if step < self.first_known:
            return None
        squares = self.memory["forecast_errors"]
        is_predictable = squares <= _MOST_ERROR_GROWTH * squares[..., :1]
        is_used = np.logical_and.accumulate(is_predictable, -1)  # up to the first lag that is not
        weights = self._discounts * is_used
        return (errors * weights[:, :, None]).sum(-1).swapaxes(1, 2)
