"""The persistence of the weather."""

from rain.scoring.statistics import Statistic
from rain.scoring.statistics.fluctuations import Fluctuations, spread_and_lag1
from rain.support.arrays import Array


class Persistence(Statistic):
    """The correlation from one decision to the next, about the seasonal cycle."""

    name = "lag1_correlation"
    sums = Fluctuations
    has_units = False

    @staticmethod
    def of(sums: Fluctuations, weights: Array) -> float:
        return float(spread_and_lag1(*sums.moments.averaged(weights))[1])
