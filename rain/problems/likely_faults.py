"""Find a change to a target that would make it agree far better with the model's own run.

This needs no labels, so it catches what they got wrong. A model is biased, so patterns are compared
by their correlation, and a change counts only if it removes most of what disagrees.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from rain.coordinates.axis_kinds import LONGITUDE
from rain.coordinates.fields import Coordinate
from rain.support.arrays import ZERO_CELSIUS, Array, mean_of_present

_MOST_LEFT = 0.25  # of the disagreement, after a change that counts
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


def _disagreement(model: Array, target: Array) -> float:
    """Return one less the correlation of the values that both have, or NaN if it has no meaning."""
    both = np.isfinite(model + target)
    if both.sum() < _FEWEST_PAIRS:
        return np.nan
    x, y = (each[both] - each[both].mean() for each in (model, target))
    return 1 - (x @ y) / np.sqrt((x @ x) * (y @ y))


def _left(before: float, after: float) -> float:
    """Return the share of a disagreement that is left, of at most that of no correlation."""
    return after / min(before, 1.0) if before > _ROUNDING else np.nan


def _varying_along(values: Array, axis: int) -> Array:
    """Return departures from the mean along an axis, with those of rounding alone made zero."""
    mean = np.expand_dims(mean_of_present(np.moveaxis(values, axis, 0)), axis)
    return np.where(abs(values - mean) < 1e-9 * abs(mean), 0.0, values - mean)


def _shifts_in_time(model: Array, target: Array, period: str) -> Iterator[Candidate]:
    model, target = _varying_along(model, 0), _varying_along(target, 0)
    before = _disagreement(model, target)
    for lag in range(1, min(len(model) // 3, _MOST_LAG) + 1):
        later = _disagreement(model[lag:], target[:-lag])
        earlier = _disagreement(model[:-lag], target[lag:])
        for after, when in ((later, "later"), (earlier, "earlier")):
            fix = "Check the clock, the time zone, and 'stamped' in rain.Observations."
            yield _left(before, after), f"if it were {lag} x {period} {when}. {fix}"


def _moves_in_space(model: Array, target: Array, axes: Sequence[Coordinate]) -> Iterator[Candidate]:
    fix = "Check the order of the problem's 'grid' against the model's array."
    for place, axis in enumerate(axes, start=1):
        ours, theirs = _varying_along(model, place), _varying_along(target, place)
        before = _disagreement(ours, theirs)
        after = _disagreement(ours, np.flip(theirs, place))
        yield _left(before, after), f"if its {axis.name} ran the other way. {fix}"
        if axis.name == LONGITUDE:
            spectra = [
                np.fft.rfft(np.nan_to_num(np.moveaxis(x, place, -1))) for x in (ours, theirs)
            ]
            product = (spectra[0] * spectra[1].conj()).reshape(-1, spectra[0].shape[-1]).sum(0)
            cells = int(np.fft.irfft(product, len(axis.values)).argmax())
            after = _disagreement(ours, np.roll(theirs, cells, place))
            yield _left(before, after), f"if it were moved round by {cells} longitudes. {fix}"


def _changes_of_units(model: Array, target: Array) -> Iterator[Candidate]:
    both = np.isfinite(model + target)
    model, target = model[both], target[both]

    def left(changed: Array) -> float:
        # Shrinking both of two unrelated fields must not pass for agreement.
        before = min(np.mean((model - target) ** 2), np.mean(model**2))
        return np.mean((model - changed) ** 2) / before / _MOST_LEFT

    fix = "Correct the problem's 'units', or give rain.Observations(source, units=...)."
    for factor, example in _FACTORS.items():
        yield left(target * factor), f"times {factor:g}, as between {example}. {fix}"
        yield left(target / factor), f"over {factor:g}, as between {example}. {fix}"
    for sign, word in ((1, "plus"), (-1, "less")):
        yield left(target + sign * ZERO_CELSIUS), f"{word} 273.15, as between degC and K. {fix}"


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
    before = _disagreement(model, target)
    kinds: list[Iterable[Candidate]] = [
        [(_left(before, 2 - before), sign)],
        _moves_in_space(model, target, axes),
        _shifts_in_time(model, target, period),
        _changes_of_units(model, target),
    ]
    # Changes of different kinds can look alike, as half a year's shift and a flip of latitude do.
    best = (min((x for x in kind if x[0] < _MOST_LEFT), default=(0, ""))[1] for kind in kinds)
    return " Or else ".join(filter(None, best))
