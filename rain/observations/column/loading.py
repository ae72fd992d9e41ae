"""From files of any kind to one temperature for each level of the model."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np

from rain.observations.column.target_file import read_target
from rain.observations.profile import NoTemperatureError, listed, on_model_levels
from rain.observations.sources import Source, expand, unpacked
from rain.observations.tables.reader import read_profiles
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

Result = TypeVar("Result")


def load_target(
    paths: Sequence[Path],
    levels_hpa: Array,
    latitude_band: tuple[float, float] | None = None,
    variable: str | None = None,
) -> Array:
    """Return degrees C on the model's levels, top first, and NaN where the files do not reach.

    `variable` names the NetCDF variable, or the table's column, that holds the temperature.
    """
    files = expand(paths)
    name = f"{files[0]}" + f" and {len(files) - 1} more" * (len(files) > 1)
    with unpacked(files) as sources:
        gridded = [source.kind == "netcdf" for source in sources]
        if all(gridded):
            target = _from_grids(name, sources, levels_hpa, latitude_band, variable)
        elif any(gridded):
            raise RainError(f"Observations in {name}: give NetCDF files or tables, not both.")
        elif latitude_band is not None:
            raise RainError(
                f"Observations in {name}: a table is not read by latitude. Remove 'latitude_band'."
            )
        else:
            target = _from_tables(name, sources, levels_hpa, variable)
    if np.isnan(target).any():
        logger.warning(
            "The observations do not cover %s hPa. Levels not covered are left out of the reward.",
            listed(levels_hpa[np.isnan(target)]),
        )
    return target


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except RainError as error:
        raise type(error)(f"Observations in {name}: {error}") from error


def _read_each(sources: list[Source], read: Callable[[Source], Result]) -> list[Result]:
    """Read every source, passing over the companions that come with a download."""
    results, passed_over = [], []
    for source in sources:
        try:
            with _blaming(source.name):
                results.append(read(source))
        except NoTemperatureError as error:
            if not source.from_archive and source.kind != "netcdf":
                raise
            passed_over.append((source.name, error))
    if not results:
        raise passed_over[0][1]
    if passed_over:
        names = listed([name for name, _ in passed_over])
        logger.warning("No temperature profile was found in %s, so the rest are used.", names)
    return results


def _from_grids(
    name: str,
    sources: list[Source],
    levels_hpa: Array,
    band: tuple[float, float] | None,
    variable: str | None,
) -> Array:
    from rain.observations.column.area_sums import read_netcdf
    from rain.observations.column.record import annual_mean

    if band is not None and not -90 <= band[0] <= band[1] <= 90:
        raise RainError("'latitude_band' must be south,north in degrees, such as -30,30.")
    parts = _read_each(sources, lambda source: read_netcdf(source.path, levels_hpa, band, variable))
    with _blaming(name):
        return annual_mean(parts, levels_hpa, band)


def _from_tables(
    name: str, sources: list[Source], levels_hpa: Array, variable: str | None
) -> Array:
    alone = len(sources) == 1 and variable is None
    if alone and (stored := read_target(sources[0].path, levels_hpa)) is not None:
        return stored
    by_source = _read_each(sources, lambda source: read_profiles(source, levels_hpa, variable))
    with _blaming(name):
        return on_model_levels([profile for found in by_source for profile in found], levels_hpa)
