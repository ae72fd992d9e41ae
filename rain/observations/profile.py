"""Check temperature profiles from any kind of file, and interpolate them to a model's levels."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rain.observations.units import HIGHEST_HPA, POSSIBLE_DEGC
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

_SAME_LEVEL = 1e-6  # relative: single precision moves a level by less
_WIDE_GAP = 3.5  # a ratio of pressures; the widest between standard levels is 2.5
_NEAR_LEVEL = 1.05  # a ratio of pressures, within which a level counts as observed
_REPEATS_AGREE = 2.0  # K, the spread allowed among temperatures at one pressure
# Real air is colder than this above this level, so a profile that is not has the wrong units.
_UPPER_AIR_HPA = 250
_WARMEST_UPPER_AIR_DEGC = -25
_ALWAYS_FREEZING_HPA = (30, 150)  # the lower stratosphere


class NoTemperatureError(RainError):
    """A file holds no temperature profile. Among several files, it may simply be skipped."""


@dataclass(frozen=True)
class Profile:
    """Temperatures at pressures, in any order and perhaps repeated."""

    hpa: Array
    celsius: Array


def listed(values: Sequence[object] | Array, most: int = 17) -> str:
    """Join values with commas for a message. Beyond the first `most`, they are only counted."""
    shown = [f"{value:g}" if isinstance(value, float) else str(value) for value in values[:most]]
    text = ", ".join(shown)
    if len(values) > most:
        text += f" and {len(values) - most} more"
    return text


def in_use(hpa: Array, levels_hpa: Array) -> Array:
    """Return a mask of the pressures that interpolation to the model's levels needs.

    They are those within the model's range, and the nearest one beyond each end of it.
    """
    top = hpa[hpa <= levels_hpa.min() * (1 + _SAME_LEVEL)].max(initial=0)
    bottom = hpa[hpa >= levels_hpa.max() * (1 - _SAME_LEVEL)].min(initial=np.inf)
    return (hpa >= top) & (hpa <= bottom)


def interpolate(hpa: Array, values: Array, levels_hpa: Array) -> Array:
    """Interpolate profiles linearly in log pressure, skipping NaNs.

    Args:
        hpa: The pressure of each value, in any order.
        values: The profiles, of shape (..., observed level).
        levels_hpa: The pressures to interpolate to.

    Returns:
        An array of shape (..., len(levels_hpa)). A level outside a profile's range is NaN.
    """
    log_p = np.log(np.where(np.isnan(values) | (hpa <= 0), np.nan, hpa))
    order = np.argsort(log_p)  # NaNs go last
    log_p = np.take_along_axis(log_p, order, -1)
    values = np.take_along_axis(values, order, -1)
    last_valid = np.maximum((~np.isnan(log_p)).sum(-1, keepdims=True) - 1, 0)
    by_level = []
    for level in np.log(levels_hpa):
        above = np.maximum((log_p <= level + _SAME_LEVEL).sum(-1, keepdims=True) - 1, 0)
        below = np.minimum(above + 1, last_valid)
        log_p_above = np.take_along_axis(log_p, above, -1)
        log_p_below = np.take_along_axis(log_p, below, -1)
        value_above = np.take_along_axis(values, above, -1)
        value_below = np.take_along_axis(values, below, -1)
        is_bracketed = (log_p_above < level) & (level < log_p_below)
        span = np.where(is_bracketed, log_p_below - log_p_above, np.nan)
        between = value_above + (value_below - value_above) * (level - log_p_above) / span
        is_observed = abs(log_p_above - level) <= _SAME_LEVEL
        by_level.append(np.where(is_observed, value_above, between))
    return np.concatenate(by_level, -1)


def require_possible_pressures(lowest: float, highest: float) -> None:
    """Raise unless a range of pressures, in hPa, could occur in the atmosphere."""
    if not 0 <= lowest <= highest <= HIGHEST_HPA:
        raise RainError(
            f"pressures of {lowest:g} to {highest:g} hPa are impossible. Check the units."
        )


def _checked(profile: Profile, levels_hpa: Array) -> Profile:
    """Return the part of a profile that the model uses, top first, with repeats averaged."""
    require_possible_pressures(profile.hpa.min(), profile.hpa.max())
    used = in_use(profile.hpa, levels_hpa)
    hpa = profile.hpa[used]
    celsius = profile.celsius[used]
    coldest, warmest = POSSIBLE_DEGC
    wrong = (celsius < coldest) | (celsius > warmest)
    if wrong.any():
        raise RainError(
            f"{celsius[wrong][0]:g} degC at {hpa[wrong][0]:g} hPa is an impossible temperature. "
            "Check the units, and leave missing values empty."
        )
    levels, level_indices, counts = np.unique(hpa, return_inverse=True, return_counts=True)
    means = np.bincount(level_indices, celsius) / counts
    disagrees = abs(celsius - means[level_indices]) > _REPEATS_AGREE / 2
    if disagrees.any():
        logger.warning(
            "The observations repeat %s hPa with quite different temperatures, which are averaged.",
            listed(np.unique(hpa[disagrees])),
        )
    return Profile(levels, means)


def _across_gaps(profile: Profile, levels_hpa: Array) -> Array:
    """Mark the model's levels that lie inside a wide gap between observations."""
    upper, lower = profile.hpa[:-1, None], profile.hpa[1:, None]
    inside = (levels_hpa > upper * _NEAR_LEVEL) & (levels_hpa < lower / _NEAR_LEVEL)
    return np.asarray((inside & (lower > upper * _WIDE_GAP)).any(0))


def _require_sensible_coverage(profiles: list[Profile], target: Array, levels_hpa: Array) -> None:
    """Raise if the profiles' range of pressure suggests that its units are wrong."""
    hpa = np.concatenate([profile.hpa for profile in profiles])
    lowest_level_degc = np.concatenate([profile.celsius for profile in profiles])[hpa.argmax()]
    covers = f"it covers {hpa.min():g} to {hpa.max():g} hPa"
    if (~np.isnan(target)).sum() < min(2, len(levels_hpa)):
        raise RainError(
            f"{covers}, which holds fewer than two of the model's levels ({levels_hpa.min():g} to "
            f"{levels_hpa.max():g} hPa). Check the pressure units, or add levels."
        )
    if hpa.max() < _UPPER_AIR_HPA and lowest_level_degc > _WARMEST_UPPER_AIR_DEGC:
        raise RainError(
            f"{covers}, yet ends at {lowest_level_degc:.0f} degC, as if at the ground. "
            "Check the pressure units."
        )


def on_model_levels(profiles: list[Profile], levels_hpa: Array) -> Array:
    """Check profiles, interpolate each to the model's levels, and return their mean in degC.

    A level that no profile covers is NaN.
    """
    # Downloads of overlapping periods hold some soundings twice.
    by_contents = {}
    for profile in profiles:
        checked = _checked(profile, levels_hpa)
        by_contents[checked.hpa.tobytes(), checked.celsius.tobytes()] = checked
    distinct = list(by_contents.values())
    interpolated = np.array([interpolate(each.hpa, each.celsius, levels_hpa) for each in distinct])
    counts = (~np.isnan(interpolated)).sum(0)
    target = np.nansum(interpolated, 0) / np.where(counts, counts, np.nan)
    _require_sensible_coverage(profiles, target, levels_hpa)
    _warn_of_coverage(distinct, counts, levels_hpa)
    _warn_of_warm_stratosphere(target, levels_hpa)
    return target


def _warn_of_coverage(profiles: list[Profile], counts: Array, levels_hpa: Array) -> None:
    """Warn of levels that rest on few observations. `counts` is the profiles at each level."""
    if len(profiles) > 1:
        partly_covered = levels_hpa[(counts > 0) & (counts < len(profiles))]
        remark = ""
        if len(partly_covered):
            remark = f" Only some of them cover {listed(partly_covered)} hPa."
        logger.warning(
            "The observations hold %d profiles, weighed equally whatever their place or date.%s",
            len(profiles),
            remark,
        )
    bridged = np.any([_across_gaps(profile, levels_hpa) for profile in profiles], 0) & (counts > 0)
    if bridged.any():
        logger.warning(
            "The target at %s hPa is interpolated across a wide gap in the observations.",
            listed(levels_hpa[bridged]),
        )


def _warn_of_warm_stratosphere(target: Array, levels_hpa: Array) -> None:
    top, bottom = _ALWAYS_FREEZING_HPA
    too_warm = (target > 0) & (levels_hpa >= top) & (levels_hpa <= bottom)
    if too_warm.any():
        logger.warning(
            "The observations are above freezing at %s hPa, unlike any real atmosphere. Check "
            "that they are air temperatures on pressure levels, in the right order.",
            listed(levels_hpa[too_warm]),
        )
