"""Checks and interpolation of temperature profiles, whatever file they came from."""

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
_REPEATS_AGREE = 2.0  # K


class NoTemperatureError(RainError):
    """A file holds something else altogether."""


@dataclass(frozen=True)
class Profile:
    """Temperatures at pressures, in any order and perhaps repeated."""

    hpa: Array
    celsius: Array


def listed(values: Sequence[object] | Array, most: int = 17) -> str:
    """Return values for a message, cut short if they are many."""
    shown = [f"{value:g}" if isinstance(value, float) else str(value) for value in values[:most]]
    return ", ".join(shown) + f" and {len(values) - most} more" * (len(values) > most)


def in_use(hpa: Array, levels_hpa: Array) -> Array:
    """Mark the pressures among the model's levels, and the nearest beyond either end."""
    top = hpa[hpa <= levels_hpa.min() * (1 + _SAME_LEVEL)].max(initial=0)
    bottom = hpa[hpa >= levels_hpa.max() * (1 - _SAME_LEVEL)].min(initial=np.inf)
    return (hpa >= top) & (hpa <= bottom)


def interpolate(hpa: Array, values: Array, levels_hpa: Array) -> Array:
    """Interpolate along the last axis in log pressure, over NaNs. Nothing is extrapolated."""
    log_p = np.log(np.where(np.isnan(values) | (hpa <= 0), np.nan, hpa))
    order = np.argsort(log_p)  # NaNs go last
    log_p, values = (np.take_along_axis(array, order, -1) for array in (log_p, values))
    last = np.maximum((~np.isnan(log_p)).sum(-1, keepdims=True) - 1, 0)
    found = []
    for level in np.log(levels_hpa):
        above = np.maximum((log_p <= level + _SAME_LEVEL).sum(-1, keepdims=True) - 1, 0)
        ends = above, np.minimum(above + 1, last)
        p0, p1, t0, t1 = (np.take_along_axis(a, end, -1) for a in (log_p, values) for end in ends)
        span = np.where((p0 < level) & (level < p1), p1 - p0, np.nan)
        between = t0 + (t1 - t0) * (level - p0) / span
        found.append(np.where(abs(p0 - level) <= _SAME_LEVEL, t0, between))
    return np.concatenate(found, -1)


def require_possible_pressures(lowest: float, highest: float) -> None:
    """Raise unless pressures in hPa could be the atmosphere's."""
    if not 0 <= lowest <= highest <= HIGHEST_HPA:
        raise RainError(
            f"pressures of {lowest:g} to {highest:g} hPa are impossible. Check the units."
        )


def _checked(profile: Profile, levels_hpa: Array) -> Profile:
    """Return the part of a profile that the model uses, top first, with repeats averaged."""
    require_possible_pressures(profile.hpa.min(), profile.hpa.max())
    used = in_use(profile.hpa, levels_hpa)
    hpa, celsius = profile.hpa[used], profile.celsius[used]
    if (wrong := (celsius < POSSIBLE_DEGC[0]) | (celsius > POSSIBLE_DEGC[1])).any():
        raise RainError(
            f"{celsius[wrong][0]:g} degC at {hpa[wrong][0]:g} hPa is an impossible temperature. "
            "Check the units, and leave missing values empty."
        )
    levels, place, counts = np.unique(hpa, return_inverse=True, return_counts=True)
    means = np.bincount(place, celsius) / counts
    if (apart := abs(celsius - means[place]) > _REPEATS_AGREE / 2).any():
        logger.warning(
            "The observations repeat %s hPa with quite different temperatures, which are averaged.",
            listed(np.unique(hpa[apart])),
        )
    return Profile(levels, means)


def _across_gaps(profile: Profile, levels_hpa: Array) -> Array:
    """Mark the model's levels that lie inside a wide gap between observations."""
    upper, lower = profile.hpa[:-1, None], profile.hpa[1:, None]
    inside = (levels_hpa > upper * 1.05) & (levels_hpa < lower / 1.05)
    return np.asarray((inside & (lower > upper * _WIDE_GAP)).any(0))


def _require_sensible_coverage(profiles: list[Profile], target: Array, levels_hpa: Array) -> None:
    hpa = np.concatenate([profile.hpa for profile in profiles])
    deepest = np.concatenate([profile.celsius for profile in profiles])[hpa.argmax()]
    covers = f"it covers {hpa.min():g} to {hpa.max():g} hPa"
    if (~np.isnan(target)).sum() < min(2, len(levels_hpa)):
        raise RainError(
            f"{covers}, which holds fewer than two of the model's levels ({levels_hpa.min():g} to "
            f"{levels_hpa.max():g} hPa). Check the pressure units, or add levels."
        )
    if hpa.max() < 250 and deepest > -25:
        raise RainError(
            f"{covers}, yet ends at {deepest:.0f} degC, as if at the ground. "
            "Check the pressure units."
        )


def on_model_levels(profiles: list[Profile], levels_hpa: Array) -> Array:
    """Check profiles, interpolate each, and average them. Levels that none covers are NaN."""
    checked = [_checked(profile, levels_hpa) for profile in profiles]
    # Downloads of overlapping periods hold some soundings twice.
    distinct = list({(p.hpa.tobytes(), p.celsius.tobytes()): p for p in checked}.values())
    each = np.array([interpolate(p.hpa, p.celsius, levels_hpa) for p in distinct])
    counts = (~np.isnan(each)).sum(0)
    target = np.nansum(each, 0) / np.where(counts, counts, np.nan)
    _require_sensible_coverage(profiles, target, levels_hpa)
    if len(distinct) > 1:
        few = levels_hpa[(counts > 0) & (counts < len(distinct))]
        logger.warning(
            "The observations hold %d profiles, weighed equally whatever their place or date.%s",
            len(distinct),
            f" Only some of them cover {listed(few)} hPa." * bool(len(few)),
        )
    bridged = np.any([_across_gaps(p, levels_hpa) for p in distinct], 0) & (counts > 0)
    if bridged.any():
        logger.warning(
            "The target at %s hPa is interpolated across a wide gap in the observations.",
            listed(levels_hpa[bridged]),
        )
    if (warm := (target > 0) & (levels_hpa >= 30) & (levels_hpa <= 150)).any():
        logger.warning(
            "The observations are above freezing at %s hPa, unlike any real atmosphere. Check "
            "that they are air temperatures on pressure levels, in the right order.",
            listed(levels_hpa[warm]),
        )
    return target
