"""Choose the simplest rung of the ladder that no other clearly beats."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rain.algorithms.ladder.recording import Outcome, Recording
from rain.policies.rungs import NETWORK
from rain.rollouts.description import Description
from rain.scoring.blocks import TIMES
from rain.scoring.controllers import CONSTANT, LINEAR
from rain.scoring.kept import Limits
from rain.scoring.sampling import jackknife_half_width
from rain.support.arrays import Array

_WORTH_A_RUNG = 0.05  # the least fall in the cost for which a policy may be less simple
_CLEAR_IN_ALL_TRIALS = 0.3  # a gain that is far more than a network gets by fitting the weather
_CONFIDENCE = 0.9  # of an interval, so that 5% of equal policies lie above it
_BLOCKS = 10  # of the validation part


class Judge:
    """Compares the outcomes of trials that shared their weather.

    Costs are compared by their ratio, so that a site or a year with large errors does not decide.

    Args:
        like: Any trial's recording, which shows what is for validation.
        about: The model's description.
        limits: Those of the kept figures.
        floor: A cost that is too small to matter.
        has_weather: Whether a trial's outcome depends on chance.
    """

    def __init__(
        self, like: Recording, about: Description, limits: Limits, floor: float, has_weather: bool
    ) -> None:
        self._like = like
        self._about = about
        # One run measures a figure roughly, so only what lies beyond its margin counts against it.
        self._limits = replace(
            limits, low=limits.low - limits.margins, high=limits.high + limits.margins
        )
        self._floor = floor + np.finfo(float).tiny
        self._has_weather = has_weather

    def _log(self, cost: Array | float, outcome: Outcome) -> Array:
        return np.log(cost + self._limits.penalty(outcome.kept) + self._floor)

    def gain(self, new: Outcome, old: Outcome) -> float:
        """Return the logarithm of the old cost over the new, on all the trained observations."""
        return float(self._log(old.cost, old) - self._log(new.cost, new))

    def _chance(self, new: Outcome, old: Outcome) -> float:
        """Return how much of a gain the weather, the times and the sites might explain."""
        widths = []
        for way in new.left_out.keys() & old.left_out.keys():
            is_single_mean = way == TIMES and not self._about.is_record
            if self._has_weather or not is_single_mean:
                gains = self._log(old.left_out[way], old) - self._log(new.left_out[way], new)
                widths.append(jackknife_half_width(gains, is_single_mean, _CONFIDENCE))
        return math.hypot(*sorted(widths))

    def _validation_costs(self, outcome: Outcome) -> Array:
        """Return the cost in each block of the validation part, by point and then by time."""
        is_used = self._like.is_validation & (self._like.factors > 0)
        squares = outcome.errors.swapaxes(0, 1)[is_used.swapaxes(0, 1)] ** 2
        return np.array(
            [each.sum() for each in np.array_split(squares, min(_BLOCKS, len(squares)))]
        )

    def _passes_validation(self, new: Outcome, old: Outcome) -> bool:
        if not self._like.is_validation.any():
            return True
        of_new, of_old = self._validation_costs(new), self._validation_costs(old)
        gain = self._log(of_old.sum(), old) - self._log(of_new.sum(), new)
        if not (self._about.sites or self._about.is_record):  # its points are no sample of others
            return bool(gain > 0)
        left_out = self._log(of_old.sum() - of_old, old) - self._log(of_new.sum() - of_new, new)
        return len(left_out) > 1 and bool(gain > jackknife_half_width(left_out, False, _CONFIDENCE))

    def clearly_beats(self, new: Outcome, old: Outcome) -> bool:
        """Return whether a gain is worth having, is beyond chance, and holds in validation."""
        is_clear = self.gain(new, old) > max(_WORTH_A_RUNG, self._chance(new, old))
        return is_clear and self._passes_validation(new, old)

    def choose(self, outcomes: Mapping[str, Outcome], network_gain: float) -> str:
        """Return the constants, or else the simplest rung that beats them and is not beaten.

        Args:
            outcomes: Each rung's, under one weather.
            network_gain: What the network gains over the linear rule in the mean of all the trials,
                which one run may be too noisy to show.
        """
        winners = {
            rung: outcomes[rung]
            for rung in (LINEAR, NETWORK)
            if rung in outcomes and self.clearly_beats(outcomes[rung], outcomes[CONSTANT])
        }
        if len(winners) < 2:
            return next(iter(winners), CONSTANT)
        rule, network = winners.values()
        is_better = network_gain > _CLEAR_IN_ALL_TRIALS and not self.clearly_beats(rule, network)
        return NETWORK if is_better or self.clearly_beats(network, rule) else LINEAR
