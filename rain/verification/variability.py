"""Measure the weather under each controller: its spread, and its persistence from step to step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rain.coordinates.fields import FREQUENCY, Field, field_slices
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.scoring.kept import FEWEST_STEPS, FEWEST_SWINGS, LEAST_WEATHER
from rain.scoring.plans import Plan
from rain.scoring.statistics.fluctuations import Fluctuations, Moments, moments_of, spread_and_lag1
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


def _moments_of_record(about: Description, window: Window) -> Moments | None:
    """Return those of the target, if it is weather with a value for each decision."""
    if about.target is None or about.means or not about.is_record:
        return None
    if about.trajectory:
        rows = about.target[: len(about.target) // about.substeps * about.substeps]
        record = rows.reshape(len(rows) // about.substeps, about.substeps, -1)
        record = record[..., window.places].mean(1)
    else:
        record = window.states - window.errors
    found = moments_of(record, Seasons.of(about, Plan(1, len(record))))
    return found._replace(places=window.places)


class WeatherSums:
    """Running sums of each copy's weather, over one window or over several that adjoin."""

    def __init__(self, windows: Sequence[Window]) -> None:
        self.windows = windows
        first = windows[0]
        self._plan = replace(first.plan, steps=windows[-1].plan.steps)
        self._sums = [Fluctuations.for_plan(first.description, self._plan) for _ in first.lasted]

    def add(self, model: Model) -> None:
        """Take in the step that a model has just taken, if it lies in the windows."""
        step = int(model.elapsed.max())
        if step in self._plan.window:
            for sums, state in zip(self._sums, model.state, strict=True):
                sums.add(state, step - self._plan.adjustment)

    def _of_default(self, name: str) -> tuple[Array, Array]:
        """Return the (step, place) states and errors of one field. The windows are alike."""
        places = self.windows[0].places_of(name)
        states = np.concatenate([each.states[:, places] for each in self.windows])
        return states, np.concatenate([each.errors[:, places] for each in self.windows])

    def variabilities(self) -> list[Variability]:
        """Return the variability of each scored quantity that has weather under default physics.

        Default physics is copy 0. One whose true variability the problem gives is always kept.
        """
        last = self.windows[-1]
        about = last.description
        if self._plan.scored_steps < FEWEST_STEPS:
            return []
        moments = [each.moments for each in self._sums]
        of_record = _moments_of_record(about, last)
        found = []
        for field, at in field_slices(about.fields_of("states")):
            if field.statistic == FREQUENCY:  # its ones and zeros must vary as their mean does
                continue
            weights = np.zeros(about.state_shape)
            weights[..., at] = 1.0 if about.skill_weights is None else about.skill_weights[..., at]
            blocks = np.array([each.averaged(weights) for each in moments])
            blocks[~last.lasted] = np.nan
            spread = spread_and_lag1(*blocks[0])[0]
            given = about.variability.get(field.name, {})
            if not (given or _has_weather(*self._of_default(field.name), spread, about)):
                continue
            observed = np.array([given.get(name, np.nan) for name in STATISTICS])
            if of_record and not given:
                observed = spread_and_lag1(*of_record.averaged(weights))
            found.append(Variability(field, blocks, observed))
        return found
