"""Read files of any kind, and return one observed temperature for each level of the column."""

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
    """Return the column's target from a user's observations.

    Args:
        paths: Files or glob patterns. They are all NetCDF or all tables, and may be in archives.
        levels_hpa: The pressures of the model's levels, top first.
        latitude_band: The southern and northern limit of the area to average, in degrees. The
            default is the globe. It applies only to NetCDF.
        variable: The NetCDF variable, or the table's column, that holds the temperature. By
            default it is found from its name and attributes.

    Returns:
        The temperature in degC at each level, or NaN where the observations do not reach.
    """
    files = expand(paths)
    name = listed(files, most=1)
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
def _naming_file(name: str) -> Iterator[None]:
    """Put the name of the observations in front of any `RainError` raised in this context."""
    try:
        yield
    except RainError as error:
        raise type(error)(f"Observations in {name}: {error}") from error


def _read_each(sources: list[Source], read: Callable[[Source], Result]) -> list[Result]:
    """Read every source, and skip the files with no temperature that come with a download.

    A table that the user named is never skipped. It is an error if every source is skipped.
    """
    results = []
    skipped = []
    for source in sources:
        try:
            with _naming_file(source.name):
                results.append(read(source))
        except NoTemperatureError as error:
            if not source.from_archive and source.kind != "netcdf":
                raise
            skipped.append((source.name, error))
    if not results:
        _, first_error = skipped[0]
        raise first_error
    if skipped:
        names = listed([name for name, _ in skipped])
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
    files = _read_each(sources, lambda source: read_netcdf(source.path, levels_hpa, band, variable))
    with _naming_file(name):
        return annual_mean(files, levels_hpa, band)


def _from_tables(
    name: str, sources: list[Source], levels_hpa: Array, variable: str | None
) -> Array:
    if len(sources) == 1 and variable is None:
        saved_by_a_run = read_target(sources[0].path, levels_hpa)
        if saved_by_a_run is not None:
            return saved_by_a_run
    by_source = _read_each(sources, lambda source: read_profiles(source, levels_hpa, variable))
    with _naming_file(name):
        return on_model_levels([profile for found in by_source for profile in found], levels_hpa)
