"""The functions of time that make up a model's seasons, and are not its weather."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rain.coordinates.calendars import DAY
from rain.rollouts.description import Description
from rain.scoring.plans import Plan
from rain.support.arrays import Array

_HARMONICS = 4  # of a cycle
_STEPS_A_HARMONIC = 4  # the fewest that resolve one period of a harmonic
_STEPS_A_TERM = 5  # at least, or the fit would take the weather too


def _frequencies(period: float, steps: int) -> tuple[float, ...]:
    """Return the harmonics of a cycle that some steps can show, in radians a step."""
    count = min(_HARMONICS, int(period / _STEPS_A_HARMONIC), steps // (2 * _STEPS_A_TERM))
    return tuple(2 * math.pi * number / period for number in range(1, count + 1))


@dataclass(frozen=True)
class Seasons:
    """A polynomial over a span of steps, and some sines and cosines.

    Whole years have harmonics. Less than a year does not come round to where it began, so it has a
    polynomial that can bend as often as they would.
    """

    frequencies: tuple[float, ...] = ()
    degree: int = 0
    span: int = 1

    @classmethod
    def of(cls, about: Description, plan: Plan) -> "Seasons":
        """Return the seasons, and any daily cycle, in the scored steps of a plan."""
        steps = plan.scored_steps
        span = len(plan.window)
        daily: tuple[float, ...] = ()
        if about.decision_seconds and span * about.decision_seconds >= DAY:
            daily = _frequencies(DAY / about.decision_seconds, steps)
        year = about.year
        if not year:
            return cls(daily)
        is_undated_record = about.is_record and not about.decision_seconds
        if span >= year and not is_undated_record:
            return cls(_frequencies(year, steps) + daily)
        span = min(span, math.ceil(year))
        degree = math.ceil(math.pi * _HARMONICS * span / year)
        return cls(daily, min(degree, span // _STEPS_A_TERM), span)

    @property
    def terms(self) -> int:
        """The number of functions, of which the first is 1."""
        return 1 + self.degree + 2 * len(self.frequencies)

    @cached_property
    def _polynomials(self) -> Array:
        return np.polynomial.legendre.legvander(np.linspace(-1, 1, self.span), self.degree)

    def at(self, step: int) -> Array:
        """Return each function's value at a step, counted from 1."""
        angles = np.multiply(self.frequencies, step)
        polynomials = self._polynomials[(step - 1) % self.span]
        return np.concatenate([polynomials, np.cos(angles), np.sin(angles)])
