"""Combine the sums from several NetCDF files into an annual mean, and warn of what it lacks."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rain.observations.column.months import WHOLE_YEAR
from rain.observations.column.region import Region
from rain.observations.profile import Profile, in_use, listed, on_model_levels
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

# A mean passes without a warning if it covers these shares of what it should.
_ENOUGH_COVERAGE = 0.9
_ENOUGH_LATITUDES = 0.95
_LATITUDE_PROBES = 400
_EDGE_TOLERANCE = 1e-4  # degrees
#: The index of the tables in `AreaSums`. Rows that agree in all three are the same time and place.
TIME_KEYS = ["grid", "month", "stamp"]


@dataclass(frozen=True)
class AreaSums:
    """The temperatures of one file, summed over area.

    Both tables have a row for each time, indexed by `TIME_KEYS`, and a column for each pressure.
    """

    sums: pd.DataFrame  # degC times weight
    weights: pd.DataFrame  # NaN where there were no values
    months: set[int]
    region: Region
    cautions: list[str]


def annual_mean(
    files: list[AreaSums], levels_hpa: Array, band: tuple[float, float] | None
) -> Array:
    """Return the mean in degC on the model's levels, with each calendar month weighing the same."""
    if band is not None and not any(file.region.full_weight for file in files):
        raise RainError(
            f"none of its latitudes lies between {band[0]:g} and {band[1]:g}. Widen the band."
        )
    all_sums = pd.concat([file.sums for file in files])
    sums = _each_time_once(all_sums)
    weights = _each_time_once(pd.concat([file.weights for file in files]))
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

    cautions = [caution for file in files for caution in file.cautions]
    cautions += _missing_months(files, set(by_month.index), time_count=len(sums))
    cautions += _repeated_times(all_sums)
    cautions += _missing_values(files, weights, levels_hpa)
    cautions += _partial_area(files, band)
    for caution in dict.fromkeys(cautions):  # each only once, in order
        logger.warning("%s", caution)
    return target


def _each_time_once(table: pd.DataFrame) -> pd.DataFrame:
    """Average the copies of each time, so that it counts once whatever the order of the files."""
    return table.groupby(TIME_KEYS).mean().dropna(how="all").sort_index(axis=1)


def _missing_months(files: list[AreaSums], averaged: set[int], time_count: int) -> list[str]:
    """Return a warning if the months that were `averaged` do not make up a year."""
    months = averaged - {WHOLE_YEAR}
    if not months:
        # Sites that each have their own date are summed as one time, but still have months.
        months = {month for file in files for month in file.months}
    if WHOLE_YEAR in months or len(months) >= 12:
        return []
    is_single_time = time_count == 1 and WHOLE_YEAR not in averaged
    remark = ", at a single time" if is_single_time else ""
    return [
        f"The observations cover only {len(months)} of the 12 calendar months{remark}, "
        "so they are not an annual mean."
    ]


def _repeated_times(all_sums: pd.DataFrame) -> list[str]:
    """Return a warning if the files overlap in time."""
    copies = all_sums.notna().groupby(TIME_KEYS).sum()
    repeated = int((copies > 1).any(axis=1).sum())
    if not repeated:
        return []
    return [f"{repeated} of the observations' times recur. Each counts once, as their mean."]


def _missing_values(files: list[AreaSums], weights: pd.DataFrame, levels_hpa: Array) -> list[str]:
    """Return warnings of mixed grids, and of levels that have only part of the area or times."""
    full_weight_by_grid = {file.region.key: file.region.full_weight for file in files}
    possible = sum(full_weight_by_grid[grid] for grid in weights.index.get_level_values("grid"))
    share = weights.sum().to_numpy() / possible
    hpa = weights.columns.to_numpy(float)
    used = in_use(hpa, levels_hpa)

    cautions = []
    if len(full_weight_by_grid) > 1:
        cautions.append(
            "The observations' files have different grids. Each counts by the area that it covers."
        )
    within_profile = (hpa > hpa[share > 0].min()) & (hpa < hpa[share > 0].max())
    empty = used & within_profile & (share == 0)
    if empty.any():
        cautions.append(f"The observations are empty at {listed(hpa[empty])} hPa.")
    sparse = used & (share > 0) & (share < _ENOUGH_COVERAGE)
    if sparse.any():
        cautions.append(
            f"At {listed(hpa[sparse])} hPa the observations cover as little as "
            f"{share[sparse].min():.0%} of the area and times. The rest is missing or below ground."
        )
    return cautions


def _latitude_share(rows: Array, south: float, north: float) -> float:
    """Return the share of a band's area that lies in any row, given the (row, 2) edges."""
    # Probes that are evenly spaced in the sine of latitude stand for equal areas.
    low, high = np.sin(np.deg2rad([south, north]))
    probes = np.rad2deg(np.arcsin(np.linspace(low, high, _LATITUDE_PROBES)))
    # A probe is inside a row if more rows have begun to its south than have ended.
    begun = np.searchsorted(np.sort(rows[:, 0]), probes + _EDGE_TOLERANCE)
    ended = np.searchsorted(np.sort(rows[:, 1]), probes - _EDGE_TOLERANCE)
    return float(np.mean(begun > ended))


def _partial_area(files: list[AreaSums], band: tuple[float, float] | None) -> list[str]:
    """Return warnings if the files cover only part of the band's latitudes or longitudes."""
    located = [file.region for file in files if file.region.rows is not None]
    if not located:
        return []
    south, north = band or (-90, 90)
    all_rows = np.concatenate([each.rows for each in located if each.rows is not None])
    share = _latitude_share(np.unique(all_rows, axis=0), south, north)
    cautions = []
    if share < _ENOUGH_LATITUDES:
        seen = np.concatenate([each.latitudes for each in located if each.latitudes is not None])
        if np.ptp(seen):
            where = f"latitudes {seen.min():g} to {seen.max():g}"
        else:
            where = f"latitude {seen[0]:g}"
        whole = "the globe" if band is None else f"the band from {south:g} to {north:g}"
        cautions.append(
            f"The observations, at {where}, cover only {share:.0%} of the latitudes of {whole}."
        )
    longitude_share = max(each.longitude_share for each in located)
    if longitude_share < _ENOUGH_COVERAGE:
        cautions.append(
            f"The observations cover only {longitude_share:.0%} of the circle of longitude."
        )
    return cautions
