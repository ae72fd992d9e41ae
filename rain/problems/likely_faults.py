"""Find a change to a target that would make it agree far better with the model's own run.

This needs no labels, so it catches what they got wrong. A model is biased, so patterns are compared
by their correlation. A change counts if it removes most of what disagrees, or if it gains more than
a model's bias would explain, and more than chance.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from rain.coordinates.axis_kinds import LONGITUDE
from rain.coordinates.fields import Coordinate
from rain.support.arrays import ZERO_CELSIUS, Array, mean_of_present

_MOST_LEFT = 0.25  # of the disagreement, after a change that counts
_LEAST_CORRELATION = 0.3  # after one that removes less
_STANDARD_ERRORS = 2.8  # by which that must gain
# The share of the best correlation that a right target may be left with, by a model that:
_LATE = 0.93  # is a seventeenth of a cycle late, such as three weeks in the year
_DISPLACED = 0.7  # has its patterns a little too far east or west
_FEWEST_PAIRS = 8  # of values, for a correlation to mean anything
_ROUNDING = 1e-3  # a disagreement that is too small to explain
_MOST_LAG = 24  # periods
#: The factors that lie between usual units, each with an example.
_FACTORS = {
    9.80665: "geopotential and height",
    10: "cm and mm",
    24: "days and hours",
    30.44: "months and days",
    100: "hPa and Pa, or a fraction and %",
    365.25: "years and days",
    1000: "kg and g",
    3600: "hours and seconds",
    86_400: "days and seconds",
    1e6: "a fraction and ppm",
}
Candidate = tuple[float, str]  # the share of the disagreement that a change leaves, and the advice


def _standard_errors(residual: Array, change: Array, gain: float) -> float:
    """Return a gain in a sum of products, over its standard error.

    The spectra allow for neighbouring values that are alike (Bartlett 1935).
    """
    powers = [abs(np.fft.fftn(each)) ** 2 for each in (residual, change)]
    return gain * change.size / np.sqrt(np.sum(powers[0] * powers[1]))


def _left(model: Array, target: Array, changed: Array, by_bias: float = 1.0) -> float:
    """Return the share of the disagreement that a change leaves, or NaN if it does not count.

    Args:
        model: The model's values.
        target: The target's.
        changed: The target's after the change.
        by_bias: The share of the changed target's correlation that a right one may be left with.
    """
    is_there = np.isfinite(model + target + changed)
    if is_there.sum() < _FEWEST_PAIRS:
        return np.nan
    centred = (np.where(is_there, x - x[is_there].mean(), 0.0) for x in (model, target, changed))
    model, target, changed = (each / np.linalg.norm(each) for each in centred)
    before, after = np.vdot(model, target), np.vdot(model, changed)
    if not (1 - before > _ROUNDING and after > max(before, _LEAST_CORRELATION)):
        return np.nan
    left = (1 - after) / min(1 - before, 1.0)
    if left < _MOST_LEFT:
        return left
    is_beyond_bias = before < by_bias * after
    if not is_beyond_bias:
        return np.nan
    errors = _standard_errors(model - after * changed, changed - target, after - before)
    return left if errors > _STANDARD_ERRORS else np.nan


def _varying_along(values: Array, axis: int) -> Array:
    """Return departures from the mean along an axis, with those of rounding alone made zero."""
    mean = np.expand_dims(mean_of_present(np.moveaxis(values, axis, 0)), axis)
    return np.where(abs(values - mean) < 1e-9 * abs(mean), 0.0, values - mean)


def _shifts_in_time(model: Array, target: Array, period: str) -> Iterator[Candidate]:
    model, target = _varying_along(model, 0), _varying_along(target, 0)
    fix = (
        "Unless the model itself is so far out, check the clock, the time zone, and 'stamped' in "
        "rain.Observations."
    )
    for lag in range(1, min(len(model) // 3, _MOST_LAG) + 1):
        shift = period if lag == 1 else f"{lag} periods of {period}"
        early, late = slice(-lag), slice(lag, None)
        for ours, theirs, when in ((late, early, "later"), (early, late, "earlier")):
            left = _left(model[ours], target[ours], target[theirs], _LATE)
            # Of shifts that are a whole cycle apart, the shortest is the likeliest.
            yield left + lag * _ROUNDING, f"if it were {shift} {when}. {fix}"


def _moves_in_space(model: Array, target: Array, axes: Sequence[Coordinate]) -> Iterator[Candidate]:
    fix = "Check the order of the problem's 'grid' against the model's array."
    for place, axis in enumerate(axes, start=1):
        ours, theirs = _varying_along(model, place), _varying_along(target, place)
        left = _left(ours, theirs, np.flip(theirs, place))
        yield left, f"if its {axis.name} ran the other way. {fix}"
        if axis.name == LONGITUDE:
            spectra = [
                np.fft.rfft(np.nan_to_num(np.moveaxis(x, place, -1))) for x in (ours, theirs)
            ]
            product = (spectra[0] * spectra[1].conj()).reshape(-1, spectra[0].shape[-1]).sum(0)
            cells = int(np.fft.irfft(product, len(axis.values)).argmax())
            left = _left(ours, theirs, np.roll(theirs, cells, place), _DISPLACED)
            yield left, f"if it were moved round by {cells} longitudes. {fix}"


def _changes_of_units(model: Array, target: Array) -> Iterator[Candidate]:
    both = np.isfinite(model + target)
    model, target = model[both], target[both]

    disagreement = np.mean((model - target) ** 2)

    def left(changed: Array, before: float) -> float:
        share = np.mean((model - changed) ** 2) / before
        return share if share < _MOST_LEFT**2 else np.nan  # since these are squares

    fix = "Correct the problem's 'units', or give rain.Observations(source, units=...)."
    # Shrinking one of two unrelated fields to nothing must not pass for agreement.
    unrelated = min(disagreement, np.mean(model**2))
    for factor, example in _FACTORS.items():
        yield left(target * factor, unrelated), f"times {factor:g}, as between {example}. {fix}"
        yield left(target / factor, unrelated), f"over {factor:g}, as between {example}. {fix}"
    for sign, word in ((1, "plus"), (-1, "less")):
        moved = target + sign * ZERO_CELSIUS
        yield left(moved, disagreement), f"{word} 273.15, as between degC and K. {fix}"


@np.errstate(all="ignore")
def likely_fault(model: Array, target: Array, axes: Sequence[Coordinate], period: str) -> str:
    """Return how the target would agree far better, and what to check; or "" if it would not.

    Args:
        model: The model's values under the defaults, as (period, *axes).
        target: The observations of the same, with NaN where there are none.
        axes: Their axes in space.
        period: How long a period is, in words.
    """
    if not np.isfinite(model + target).any():
        return ""
    sign = "with the opposite sign. Check whether each counts upwards or downwards."
    kinds: list[Iterable[Candidate]] = [
        [(_left(model, target, -target), sign)],
        _moves_in_space(model, target, axes),
        _shifts_in_time(model, target, period),
        _changes_of_units(model, target),
    ]
    # Changes of different kinds can look alike, as half a year's shift and a flip of latitude do.
    best = (min((x for x in kind if x[0] < 1), default=(0, ""))[1] for kind in kinds)
    return " Or else ".join(filter(None, best))
