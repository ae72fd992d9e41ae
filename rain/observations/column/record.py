"""Join the files of a record into an annual mean, and say where it falls short of one."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rain.observations.column.months import WHOLE_YEAR
from rain.observations.profile import Profile, in_use, listed, on_model_levels
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

_ENOUGH = 0.9  # of an area, for its mean to pass without a warning


@dataclass(frozen=True)
class Part:
    """One file, summed over area. Both tables have a row a time and a column a pressure."""

    sums: pd.DataFrame  # degC times weight, by grid, month and stamp
    weights: pd.DataFrame  # NaN where there were no values
    full_weight: float  # of a level with no value missing
    months: set[int]
    rows: Array | None  # the southern and northern edge of each row of latitude
    latitudes: Array | None  # those in the band
    longitude_share: float
    cautions: list[str]


def annual_mean(parts: list[Part], levels_hpa: Array, band: tuple[float, float] | None) -> Array:
    """Return degrees C on the model's levels, with each calendar month weighing the same."""
    if band is not None and not any(part.full_weight for part in parts):
        raise RainError(
            f"none of its latitudes lies between {band[0]:g} and {band[1]:g}. Widen the band."
        )
    all_sums = pd.concat([part.sums for part in parts])
    # Averaging each time's copies counts it once, in whichever order the files come.
    sums, weights = (
        table.groupby(["grid", "month", "stamp"]).mean().dropna(how="all").sort_index(axis=1)
        for table in (all_sums, pd.concat([part.weights for part in parts]))
    )
    if sums.empty:
        raise RainError("it holds no temperatures there. Check the file and 'latitude_band'.")
    by_month = sums.groupby("month").sum() / weights.groupby("month").sum()
    if WHOLE_YEAR in by_month.index and len(by_month) > 1:
        raise RainError(
            "some files are dated by month, and others are annual or undated, so they cannot be "
            "weighed together. Give only one kind."
        )
    profile = by_month.mean().dropna()
    hpa = profile.index.to_numpy(float)
    target = on_model_levels([Profile(hpa, profile.to_numpy())], levels_hpa)
    months = set(by_month.index) - {WHOLE_YEAR} or set().union(*(part.months for part in parts))
    cautions = [caution for part in parts for caution in part.cautions]
    if WHOLE_YEAR not in months and len(months) < 12:
        cautions.append(
            f"The observations cover only {len(months)} of the 12 calendar months"
            f"{', at a single time' * (len(sums) == 1 and WHOLE_YEAR not in by_month.index)}, "
            "so they are not an annual mean."
        )
    if repeats := int(
        (all_sums.notna().groupby(["grid", "month", "stamp"]).sum() > 1).any(axis=1).sum()
    ):
        cautions.append(
            f"{repeats} of the observations' times recur. Each counts once, as their mean."
        )
    cautions += _gaps(parts, weights, levels_hpa) + _partial_area(parts, band)
    for caution in dict.fromkeys(cautions):
        logger.warning("%s", caution)
    return target


def _gaps(parts: list[Part], weights: pd.DataFrame, levels_hpa: Array) -> list[str]:
    """Say which levels rest on only part of the area or the times."""
    full = {part.sums.index[0][0]: part.full_weight for part in parts}
    possible = sum(full[grid] for grid in weights.index.get_level_values("grid"))
    hpa, share = weights.columns.to_numpy(float), weights.sum().to_numpy() / possible
    used, cautions = in_use(hpa, levels_hpa), []
    if len(full) > 1:
        cautions.append(
            "The observations' files have different grids. Each counts by the area that it covers."
        )
    within = (hpa > hpa[share > 0].min()) & (hpa < hpa[share > 0].max())
    if (empty := used & within & (share == 0)).any():
        cautions.append(f"The observations are empty at {listed(hpa[empty])} hPa.")
    if (thin := used & (share > 0) & (share < _ENOUGH)).any():
        cautions.append(
            f"At {listed(hpa[thin])} hPa the observations cover as little as "
            f"{share[thin].min():.0%} of the area and times. The rest is missing or below ground."
        )
    return cautions


def _partial_area(parts: list[Part], band: tuple[float, float] | None) -> list[str]:
    located = [part for part in parts if part.rows is not None]
    if not located:
        return []
    south, north = band or (-90, 90)
    rows = np.unique(
        np.concatenate([part.rows for part in located if part.rows is not None]), axis=0
    )
    # Probes that are evenly spaced in the sine of latitude stand for equal areas.
    low, high = np.sin(np.deg2rad([south, north]))
    probes = np.rad2deg(np.arcsin(np.linspace(low, high, 400)))
    begun = np.searchsorted(np.sort(rows[:, 0]), probes + 1e-4)
    share = np.mean(begun > np.searchsorted(np.sort(rows[:, 1]), probes - 1e-4))
    cautions = []
    if share < 0.95:
        seen = np.concatenate([part.latitudes for part in located if part.latitudes is not None])
        where = (
            f"latitude {seen[0]:g}"
            if not np.ptp(seen)
            else f"latitudes {seen.min():g} to {seen.max():g}"
        )
        whole = "the globe" if band is None else f"the band from {south:g} to {north:g}"
        cautions.append(
            f"The observations, at {where}, cover only {share:.0%} of the latitudes of {whole}."
        )
    if (around := max(part.longitude_share for part in located)) < _ENOUGH:
        cautions.append(f"The observations cover only {around:.0%} of the circle of longitude.")
    return cautions
