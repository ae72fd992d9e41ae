"""The verdicts on a policy's weather: its variability, and whether its parameters flicker."""

from collections.abc import Iterator

import numpy as np

from rain.support.arrays import Array
from rain.verification.measurements import (
    CONSTANT,
    DEFAULT,
    SETTLED_CONSTANT,
    Measurements,
    taken_back,
)
from rain.verification.outcomes import FAILED, NOTE, PASSED, UNCHECKED, Finding, with_units
from rain.verification.variability import Variability

SPREAD_TOLERANCE = 0.1  # of the spread compared with
LAG1_TOLERANCE = 0.1
STANDARD_ERRORS = 2.5  # that a miss must exceed its limit by, if the weather is not to explain it
MOST_ZIGZAG = 0.005  # of a parameter's range, a step
_WHITE_NOISE = -0.5  # the correlation of its consecutive changes; any memory raises it
_REVERSAL_MARGIN = 0.1


def _misses(each: Variability, copies: list[int]) -> tuple[Array, Array, Array]:
    """Return how far the spread and lag-1 lie beyond all that is acceptable; limits; and noise."""
    own = each.of(copies)
    references = [DEFAULT, CONSTANT, SETTLED_CONSTANT]
    known = np.array([*(each.of([copy]) for copy in references), each.observed])
    nearest = np.clip(own, np.fmin.reduce(known), np.fmax.reduce(known))
    noise = np.fmax.reduce([each.noise(copies, copy) for copy in references])
    is_observed = nearest == each.observed
    noise = np.where(is_observed, each.noise(copies, None), noise)
    return own - nearest, np.array([SPREAD_TOLERANCE * nearest[0], LAG1_TOLERANCE]), noise


def _figures(each: Variability, copies: list[int]) -> str:
    def pair(values: Array) -> str:
        return " and ".join("unknown" if np.isnan(value) else f"{value:z.3g}" for value in values)

    spread, lag1 = each.of(copies)
    text = (
        f"its spread is {with_units(spread, each.field.units)} and its lag-1 correlation "
        f"{lag1:z.3g}, against {pair(each.of([DEFAULT]))} for default physics"
    )
    return text if np.isnan(each.observed).all() else f"{text}, and {pair(each.observed)} observed"


def _remedy(found: Measurements) -> str:
    about = found.description
    if about.means:
        return " Train for longer; with tmac, raise algorithm.steadiness."
    if about.cycle == 1 and not about.trajectory and about.target is not None:
        return " If the target is a time mean, give rain.Observations(target, climatology=True)."
    return ""


def variability(found: Measurements, copies: list[int]) -> Iterator[Finding]:
    """Judge the spread and the persistence of each scored quantity that has weather."""
    for each in found.variabilities:
        if np.isnan(each.of(copies)[0]):  # it did not last, and the check of drift says so
            continue
        misses, limits, noise = _misses(each, copies)
        name, figures = each.field.name, _figures(each, copies)
        are_clear = abs(misses) - STANDARD_ERRORS * np.nan_to_num(noise) > limits
        if are_clear.any():
            faults = [
                "damps" if misses[0] < 0 else "amplifies",
                "shortens the memory of" if misses[1] < 0 else "lengthens the memory of",
            ]
            does = " and ".join(fault for fault, it in zip(faults, are_clear, strict=True) if it)
            yield (
                FAILED,
                f"This policy spoils the variability of {name}. It {does} the weather: "
                f"{figures}.{_remedy(found)}",
            )
        elif (abs(misses) > limits).any():
            yield UNCHECKED, f"The run is too short to judge the variability of {name}: {figures}."
        else:
            yield PASSED, f"It keeps the variability of {name}: {figures}."


@np.errstate(all="ignore")
def _reversal(series: Array) -> Array:
    """Return the correlation of consecutive changes, for each of (step, ..., series)."""
    changes = np.diff(series.reshape(len(series), -1, series.shape[-1]), axis=0)
    return (changes[1:] * changes[:-1]).mean((0, 1)) / (changes * changes).mean((0, 1))


def _weather_reversal(found: Measurements) -> float | None:
    """Return the least `_reversal` of the inputs that have weather, under default physics."""
    inputs = found.control.settled.observations[:, DEFAULT] / found.description.observation_spread
    changes = np.diff(inputs.reshape(len(inputs), -1, inputs.shape[-1]), axis=0)
    has_weather = taken_back(changes).mean((0, 1)) > MOST_ZIGZAG
    return float(_reversal(inputs)[has_weather].min()) if has_weather.any() else None


def flicker(found: Measurements, copies: list[int]) -> Iterator[Finding]:
    """Fail a parameter that zigzags, unless that is only as much as the weather does."""
    zigzags = found.zigzags[copies].mean(0)
    are_flickering = zigzags > MOST_ZIGZAG
    if not are_flickering.any():
        return
    if (of_weather := _weather_reversal(found)) is not None:
        shares = found.shares[:, copies]
        noise = STANDARD_ERRORS * np.sqrt(0.5 / shares[..., 0].size)
        limit = min(of_weather, _WHITE_NOISE) - _REVERSAL_MARGIN - noise
        are_flickering &= _reversal(shares) < limit
    worst = np.where(are_flickering | ~are_flickering.any(), zigzags, 0).argmax()
    name = found.description.actions[worst].name
    size = f"{found.flickers[copies].mean(0)[worst]:.1%} of its range a step"
    if are_flickering.any():
        yield FAILED, f"{name} flickers by {size}. Raise algorithm.smoothness."
    else:
        yield NOTE, f"{name} follows the weather, changing by {size}."
