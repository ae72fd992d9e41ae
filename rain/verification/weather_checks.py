"""Two checks of a policy: that it keeps the model's variability, and that it does not flicker."""

from collections.abc import Iterator

import numpy as np

from rain.scoring.kept import LAG1, SPREAD, TOLERANCES
from rain.support.arrays import Array
from rain.verification.measurements import Measurements, taken_back
from rain.verification.outcomes import FAILED, NOTE, PASSED, UNCHECKED, Finding, amount
from rain.verification.variability import Variability

STANDARD_ERRORS = 2.5  # by which a miss must exceed its tolerance, or else it may be chance
MOST_ZIGZAG = 0.005  # the share of a parameter's range by which it may go to and fro in a step
_WHITE_NOISE_REVERSAL = -0.5  # the correlation of its consecutive changes; any memory raises it
_REVERSAL_MARGIN = 0.1
#: The share of the constants' changes from step to step, below which the weather is gone. That
#: shows even where a cycle that RAIN does not know of makes up most of the spread.
_LEAST_CHANGES = 0.5


def _misses(
    quantity: Variability, copies: list[int], constants: list[int]
) -> tuple[Array, Array, Array]:
    """Compare a policy's variability with the range that the constants and observations span.

    Returns:
        How far the policy lies outside that range, the tolerance, and the standard error. Each has
        two values: one for the spread, and one for the lag-1 correlation.
    """
    own = quantity.of(copies)
    acceptable = np.array([*(quantity.of([copy]) for copy in constants), quantity.observed])
    nearest = np.clip(own, np.fmin.reduce(acceptable), np.fmax.reduce(acceptable))
    noise = np.fmax.reduce([quantity.noise(copies, copy) for copy in constants])
    noise = np.where(nearest == quantity.observed, quantity.noise(copies, None), noise)
    tolerances = np.array([TOLERANCES[SPREAD] * nearest[0], TOLERANCES[LAG1]])
    return own - nearest, tolerances, noise


def _comparison(quantity: Variability, copies: list[int], default: int) -> str:
    """Return a sentence that sets the policy's variability beside the default and the observed."""

    def both(values: Array) -> str:
        return " and ".join("unknown" if np.isnan(value) else f"{value:z.3g}" for value in values)

    spread, lag1 = quantity.of(copies)
    text = (
        f"The standard deviation is {amount(spread, quantity.field.units)} and the lag-1 "
        f"correlation is {lag1:z.3g}, against {both(quantity.of([default]))} for default physics"
    )
    if np.isnan(quantity.observed).all():
        return f"{text}."
    return f"{text}, and {both(quantity.observed)} in the observations."


def _remedy(measured: Measurements) -> str:
    about = measured.description
    if about.means:
        return (
            " If the parameters follow the weather, train for longer or raise "
            "algorithm.steadiness. If one has moved far from its default, narrow its bounds."
        )
    if about.cycle == 1 and not about.trajectory and about.target is not None:
        return " If the target is a time mean, give rain.Observations(target, climatology=True)."
    return ""


def check_variability(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    """Judge the spread and the persistence of each scored quantity that has weather."""
    for quantity in measured.variabilities:
        if np.isnan(quantity.of(copies)[0]):  # the run failed, and the check of drift says so
            continue
        name = quantity.field.name
        comparison = _comparison(quantity, copies, measured.default)
        misses, tolerances, noise = _misses(quantity, copies, measured.constants)
        spoils_spread, spoils_memory = (
            abs(misses) - STANDARD_ERRORS * np.nan_to_num(noise) > tolerances
        )
        faults = []
        if spoils_spread:
            faults.append("damps" if misses[0] < 0 else "amplifies")
        if spoils_memory:
            faults.append("shortens the memory of" if misses[1] < 0 else "lengthens the memory of")
        least = min(quantity.changes([copy]) for copy in measured.constants)
        spread, lag1 = quantity.observed
        least = np.fmin(least, spread * np.sqrt(2 * (1 - lag1)))
        if not faults and quantity.changes(copies) < _LEAST_CHANGES * least:
            faults.append(f"removes {1 - quantity.changes(copies) / least:.0%} of the changes in")
        if faults:
            yield (
                FAILED,
                f"The policy spoils the variability of {name}. It {' and '.join(faults)} the "
                f"weather. {comparison}{_remedy(measured)}",
            )
        elif (abs(misses) > tolerances).any():
            yield (
                UNCHECKED,
                f"The run is too short to judge the variability of {name}. {comparison}",
            )
        else:
            yield PASSED, f"The policy keeps the variability of {name}. {comparison}"


@np.errstate(all="ignore")
def _reversal(series: Array) -> Array:
    """Return the correlation of consecutive changes, for each of (step, ..., series).

    It is -1 for a series that reverses at every step, and near 1 for a smooth one.
    """
    changes = np.diff(series.reshape(len(series), -1, series.shape[-1]), axis=0)
    return (changes[1:] * changes[:-1]).mean((0, 1)) / (changes * changes).mean((0, 1))


def _weather_reversal(measured: Measurements) -> float | None:
    """Return the least `_reversal` of the inputs that have weather, under default physics."""
    inputs = measured.control.settled.inputs
    changes = np.diff(inputs, axis=0)
    has_weather = taken_back(changes).mean((0, 1)) > MOST_ZIGZAG
    return float(_reversal(inputs)[has_weather].min()) if has_weather.any() else None


def check_flicker(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    """Fail a parameter that zigzags from step to step, unless it only follows the weather."""
    zigzags = measured.zigzags[copies].mean(0)
    are_flickering = zigzags > MOST_ZIGZAG
    if not are_flickering.any():
        return
    weather_reversal = _weather_reversal(measured)
    if weather_reversal is not None:
        shares = measured.shares[:, copies]
        noise = STANDARD_ERRORS * np.sqrt(0.5 / shares[..., 0].size)
        limit = min(weather_reversal, _WHITE_NOISE_REVERSAL) - _REVERSAL_MARGIN - noise
        are_flickering &= _reversal(shares) < limit
    if are_flickering.any():
        zigzags = np.where(are_flickering, zigzags, 0)
    worst = zigzags.argmax()
    name = measured.description.actions[worst].name
    size = f"{measured.flickers[copies].mean(0)[worst]:.1%} of its range in a step"
    if are_flickering.any():
        yield (
            FAILED,
            f"The parameter {name} flickers by {size}, going up and down in turn. "
            "Train with a larger algorithm.smoothness.",
        )
    else:
        yield NOTE, f"The parameter {name} follows the weather, changing by {size}."
