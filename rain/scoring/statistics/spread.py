"""The size of the weather."""

from rain.scoring.statistics import Statistic
from rain.scoring.statistics.fluctuations import Fluctuations, spread_and_lag1
from rain.support.arrays import Array


class Spread(Statistic):
    """The standard deviation in time, about the seasonal cycle."""

    name = "spread"
    sums = Fluctuations

    @staticmethod
    def of(sums: Fluctuations, weights: Array) -> float:
        return float(spread_and_lag1(*sums.moments.averaged(weights))[0])
