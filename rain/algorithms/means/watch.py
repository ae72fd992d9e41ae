"""Check that TMAC's measured bias does not grow, whatever its critic predicts.

The critic sees only what a parameter does at its own point, and soon. If the whole effect has
another sign, the policy would run to a bound. So a seed that is clearly worse than it began goes
back to its best policy. The third time, it stops learning there. If that policy proves worse too,
it goes back to its first.
"""

import numpy as np

from rain.algorithms.means.visits import Visits
from rain.rollouts.means import SEASONS
from rain.support.arrays import Array

_CHANCES = 3  # to go back; an early critic is rough, and may overshoot once or twice
#: How many times its first squared bias a seed may have, by how often it has gone back.
_MOST_GROWTH = np.array([*[1.5] * _CHANCES, 1.1, np.inf])
_STRIKES = 3  # visits in a row, so that the weather alone is not the cause


class BiasWatch:
    """Follows each seed's squared bias in its latest visit to every season."""

    def __init__(self, visits: Visits, actors: Array) -> None:
        self._visits = visits
        seeds = len(actors)
        by_season = len(visits.columns), SEASONS, seeds
        self.memory = {
            "first_biases": np.full(by_season, np.nan),
            "latest_biases": np.full(by_season, np.nan),
            "least_growth": np.full(seeds, np.inf),
            "fallback_actors": np.array([actors, actors]),  # the best so far, and the first
            "strikes": np.zeros(seeds, int),
            "retreats": np.zeros(seeds, int),
        }

    @property
    def is_learning(self) -> Array:
        """Which seeds have a chance left."""
        return self.memory["retreats"] < _CHANCES

    def _growth(self) -> Array:
        """Take in the visits that have ended, and return each seed's bias over its first."""
        first, latest = self.memory["first_biases"], self.memory["latest_biases"]
        visits = self._visits
        for visit in visits.ended:
            at = visit.part, visit.season
            latest[at] = np.nansum(visits.weights * visit.error**2, (1, 2))
            first[at] = np.where(np.isnan(first[at]), latest[at], first[at])
        is_known = ~np.isnan(first[..., 0])
        lengths = visits.memory["visit_lengths"][is_known]
        # A mean over one visit has this much weather, which may be all that the first one had.
        of_weather = np.sum(visits.weights * visits.means.weather.noise**2) * np.sum(1 / lengths)
        return latest[is_known].sum(0) / (first[is_known].sum(0) + of_weather)

    def checked(self, actors: Array) -> Array:
        """Return the seeds' actors, or those that they must go back to. Call it as visits end."""
        memory = self.memory
        if np.isnan(memory["first_biases"]).all():
            memory["fallback_actors"][:] = actors
        growth = self._growth()
        is_best = self.is_learning & (growth < memory["least_growth"])
        memory["least_growth"][is_best] = growth[is_best]
        memory["fallback_actors"][0, is_best] = actors[is_best]
        memory["strikes"][:] = (memory["strikes"] + 1) * (growth > _MOST_GROWTH[memory["retreats"]])
        actors = actors.copy()
        has_stopped = ~self.is_learning  # its model is then given longer to settle
        for seed in np.flatnonzero(memory["strikes"] >= _STRIKES * (1 + has_stopped)):
            actors[seed] = memory["fallback_actors"][int(has_stopped[seed]), seed]
            memory["retreats"][seed] += 1
            memory["strikes"][seed] = 0
            memory["latest_biases"][..., seed] = np.nan
        return actors
