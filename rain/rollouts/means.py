"""Describe a target of time means, and the model's weather, to the algorithms that learn it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from rain.support.arrays import Array

SEASONS = 12  # at most, in a year: a daily climatology is learnt by month
NO_ROW = -1  # for a step at which nothing is observed


class Timing(NamedTuple):
    """For each of some model steps: the target's row, or NO_ROW; and that row's season."""

    rows: Array
    seasons: Array


@dataclass(frozen=True, eq=False)
class MeanPart:
    """The observations of those quantities that have the same periods."""

    rows: Array  # (row, *the state's shape), with NaN for the other quantities
    #: Returns the timing of the model steps from a first to a last, counted from the spin-up's end.
    timing: Callable[[int, int], Timing]
    year_steps: float | None  # the model steps in its seasonal cycle; None for a single time mean


@dataclass(frozen=True, eq=False)
class Weather:
    """How each scored value fluctuates, in two runs that are disturbed differently."""

    memory: Array  # decisions: the sum of its autocorrelations, from a lag of zero
    noise: Array  # the standard deviation of its `implied_mean`
    is_forced: bool  # whether the two runs share a course, such as a seasonal cycle or a spin-up


def implied_mean(state: Array, state_before: Array, memory: Array) -> Array:
    """Return the value that a step was relaxing towards.

    A quantity x with a memory of m decisions is taken to follow x' = x + (mean - x) / m, so that
    mean = x + m (x' - x). This has the same time mean as x, but responds to an action at once.
    """
    return state_before + memory * (state - state_before)


@dataclass(frozen=True, eq=False)
class Means:
    """A target of time means, with the model's weather."""

    parts: Sequence[MeanPart]
    measure_weather: Callable[[], Weather]

    @cached_property
    def weather(self) -> Weather:
        """The model's weather. Measuring it costs an episode, so that waits until it is needed."""
        return self.measure_weather()
