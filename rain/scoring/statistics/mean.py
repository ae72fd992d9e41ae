"""The mean over time and space."""

import numpy as np

from rain.scoring.statistics import Statistic
from rain.scoring.statistics.fluctuations import Fluctuations
from rain.support.arrays import Array


class Mean(Statistic):
    """The weighted mean of the time means, leaving out any value that is masked."""

    name = "mean"
    sums = Fluctuations

    @staticmethod
    def of(sums: Fluctuations, weights: Array) -> float:
        time_mean = sums.mean
        return float(np.nansum(weights * time_mean) / weights[~np.isnan(time_mean)].sum())
