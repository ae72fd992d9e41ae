"""Measure the weather under each controller: its spread, and its persistence from step to step."""

from dataclasses import dataclass

import numpy as np

from rain.coordinates.fields import FREQUENCY, Field, field_slices
from rain.rollouts.description import Description
from rain.scoring.kept import FEWEST_STEPS, FEWEST_SWINGS, LEAST_WEATHER
from rain.scoring.plans import Plan
from rain.scoring.statistics.fluctuations import moments_of, spread_and_lag1
from rain.scoring.statistics.seasons import Seasons
from rain.support.arrays import Array, mean_of_present
from rain.verification.window import Window

STATISTICS = ("spread", "lag1")


@dataclass(frozen=True)
class Variability:
    """The variability of one scored quantity, in each copy of the model and in the observations."""

    field: Field
    blocks: Array  # (copy, 2, block): the variance and the lag-1 autocovariance
    observed: Array  # the spread and the lag-1 correlation, or NaN

    def of(self, copies: list[int]) -> Array:
        """Return the spread and the lag-1 correlation of some copies together."""
        return spread_and_lag1(*self.blocks[copies].mean(0))

    def changes(self, copies: list[int]) -> float:
        """Return the RMS change in a step, which a slow cycle of any length hardly adds to."""
        variance, autocovariance = self.blocks[copies].mean((0, 2))
        return float(np.sqrt(2 * max(variance - autocovariance, 0.0)))

    def noise(self, copies: list[int], other: int | None) -> Array:
        """Return the standard errors of `of(copies)`, or of its difference from an `other` copy's.

        This is a jackknife over the blocks, so weather that the two share cancels.
        """
        count = self.blocks.shape[-1]
        estimates = []
        for left_out in range(count):
            rest = np.delete(self.blocks, left_out, -1)
            own = spread_and_lag1(*rest[copies].mean(0))
            if other is not None:
                own = own - spread_and_lag1(*rest[other])
            estimates.append(own)
        return np.sqrt((count - 1) * np.var(estimates, 0))


def _has_weather(states: Array, errors: Array, spread: float, about: Description) -> bool:
    """Return whether a run's (step, value) states vary by more than their seasons and a trend."""
    cycle = about.cycle if 2 * about.cycle <= len(states) else 1
    whole_cycles = states[len(states) % cycle :].reshape(-1, cycle, states.shape[-1])
    anomalies = np.nan_to_num(whole_cycles - whole_cycles.mean(0)).reshape(-1, states.shape[-1])
    pattern = states - mean_of_present(states.ravel())
    squares = [mean_of_present(each.ravel() ** 2) for each in (errors, pattern)]
    least = LEAST_WEATHER * np.sqrt(np.nansum(squares))
    swings = np.diff(anomalies > 0, axis=0).sum(0)
    is_varying = anomalies.any(0)
    return bool(min(spread, anomalies.std()) > least and swings[is_varying].mean() >= FEWEST_SWINGS)


def _record_of_weather(window: Window) -> Array | None:
    """Return the target as (decision, ...), if it is weather with a value for each decision."""
    about = window.description
    if about.target is None or about.means:
        return None
    if about.trajectory:
        rows = about.target[: len(about.target) // about.substeps * about.substeps]
        return rows.reshape(-1, about.substeps, *rows.shape[1:]).mean(1)
    return (window.states - window.errors)[:, 0] if about.is_record else None


def variabilities(window: Window) -> list[Variability]:
    """Return the variability of each scored quantity that has weather under default physics.

    Default physics is copy 0. A quantity whose true variability the problem gives is always kept.
    """
    about = window.description
    steps, copies, *shape = window.states.shape
    if steps < FEWEST_STEPS:
        return []
    seasons = Seasons.of(about, window.plan)
    moments = [moments_of(window.states[:, copy], seasons) for copy in range(copies)]
    record = _record_of_weather(window)
    of_record = None
    if record is not None:
        of_record = moments_of(record, Seasons.of(about, Plan(1, len(record))))
    found = []
    for field, at in field_slices(about.fields_of("states")):
        if field.statistic == FREQUENCY:  # its ones and zeros must vary as their mean does
            continue
        weights = np.zeros(shape)
        weights[..., at] = 1.0 if about.skill_weights is None else about.skill_weights[..., at]
        blocks = np.array([each.averaged(weights) for each in moments])
        states = window.states[:, 0, ..., at].reshape(steps, -1)
        spread = spread_and_lag1(*blocks[0])[0]
        given = about.variability.get(field.name, {})
        if not (given or _has_weather(states, window.errors[:, 0, ..., at], spread, about)):
            continue
        observed = np.array([given.get(name, np.nan) for name in STATISTICS])
        if of_record and not given:
            observed = spread_and_lag1(*of_record.averaged(weights))
        found.append(Variability(field, blocks, observed))
    return found
