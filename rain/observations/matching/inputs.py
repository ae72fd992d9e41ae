"""Turn a path, or an object of xarray, pandas or netCDF4, into labelled fields."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, PRESSURE, axis_kind
from rain.coordinates.fields import Coordinate, Field
from rain.observations.column.loading import load_target
from rain.observations.grids.labelled import LabelledField
from rain.observations.matching.conversion import are_convertible
from rain.observations.matching.observations import Observations
from rain.observations.matching.seasonal_files import SEASON, joined_by_season, season_of
from rain.observations.netcdf import decoded, open_netcdf, reading_netcdf
from rain.observations.profile import listed
from rain.observations.sources import expand, unpacked
from rain.support.arrays import as_floats
from rain.support.errors import RainError, unknown_name_error

UNNAMED = "values"  # the variable's name, for an array that has none
#: The CF attributes by which one variable names others that describe it.
_REFERENCES = ("bounds", "climatology", "coordinates", "ancillary_variables", "cell_measures")
#: The usual names of bounds, cell areas, Gaussian weights and hybrid coefficients.
_NOT_DATA = re.compile(
    r".*_(bnds|bounds|vertices)|(cell_|grid_)?area(cell[ao]?)?|gw|hy[ab][im]", re.I
)
#: netCDF4 has applied these attributes by the time that it returns values.
_APPLIED_ATTRIBUTES = ("scale_factor", "add_offset", "valid_range", "valid_min", "valid_max")


def _is_labelled(index: pd.Index) -> bool:
    """Return whether a pandas index says what its rows are, rather than only counting them."""
    has_meaning = isinstance(index, pd.MultiIndex | pd.DatetimeIndex | pd.PeriodIndex)
    return has_meaning or index.name is not None


def _from_pandas(table: pd.Series | pd.DataFrame) -> xr.DataArray | xr.Dataset:
    if isinstance(table.index, pd.MultiIndex):
        return table.to_xarray()
    is_time = isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex)
    name = "time" if is_time else str(table.index.name)
    index = np.array(table.index, object) if is_time else table.index.to_numpy()
    values = table.to_numpy(float, na_value=np.nan)
    dimensions = (name,) if table.ndim == 1 else (name, "dim_1")
    return xr.DataArray(values, {name: index}, dimensions, attrs=table.attrs)


def _from_netcdf4(variable: Any) -> xr.Dataset:
    """Copy a variable of an open netCDF4 file, with the smaller ones that may label it."""
    found = {}
    for name, each in variable.group().variables.items():
        if each is variable or each.ndim < max(variable.ndim, 2) or _NOT_DATA.fullmatch(name):
            values = each[...]
            if np.ma.is_masked(values) and values.dtype.kind in "iuf":
                values = values.astype(float).filled(np.nan)
            keys = [key for key in each.ncattrs() if key not in _APPLIED_ATTRIBUTES]
            attributes = {key: each.getncattr(key) for key in keys}
            found[name] = each.dimensions, np.asarray(values), attributes
    return xr.Dataset(found)


def as_dataset(given: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Return an xarray object as a decoded dataset, without changing the original."""
    if isinstance(given, xr.DataArray):
        is_usable = isinstance(given.name, str) and given.name not in given.coords
        given = given.to_dataset(name=given.name if is_usable else UNNAMED)
    stacked = [
        name for name, index in given.indexes.items() if name in given.dims and index.nlevels > 1
    ]
    bands = {  # from groupby_bins, in a type that xarray cannot decode
        name: np.array(index, object)
        for name, index in given.indexes.items()
        if isinstance(index, pd.IntervalIndex)
    }
    plain = given.reset_index(stacked).drop_vars(bands).copy()
    return decoded(plain).assign_coords(bands)


def _unlabelled(numbers: Any) -> xr.DataArray:
    try:
        if numbers is not None:
            return xr.DataArray(as_floats(numbers))
    except (TypeError, ValueError):
        pass
    raise RainError("rain.Observations takes a path, a list of paths, an xarray object or numbers.")


def observations_in(given: Any) -> Observations | None:
    """Return any form of target as `Observations`, or None if it is numbers with no labels.

    The `source` of the result is either paths or an xarray object.
    """
    if isinstance(given, Observations):
        inner = observations_in(given.source)
        if inner is None:
            return replace(given, source=_unlabelled(given.source))
        return replace(given, source=inner.source, variable=given.variable or inner.variable)
    if isinstance(given, str | os.PathLike):
        # "file.nc:skt" names a variable, unless a file really has that name.
        path, _, variable = os.fspath(given).rpartition(":")
        is_named = Path(path).suffix and "/" not in variable and not os.path.lexists(given)
        return Observations(path, variable) if is_named else Observations(given)
    if isinstance(given, pd.Series | pd.DataFrame):
        return Observations(_from_pandas(given)) if _is_labelled(given.index) else None
    if hasattr(given, "ncattrs") and hasattr(given, "group"):  # a netCDF4 variable
        return Observations(_from_netcdf4(given), given.name)
    if isinstance(given, xr.DataArray | xr.Dataset):
        return Observations(given)
    is_pair = isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], str)
    if is_pair and given[1].isidentifier() and not os.path.lexists(given[1]):
        source, variable = given
        return observations_in(Observations(source, variable))
    is_list = isinstance(given, list | tuple)
    return Observations(given) if is_list and Observations(given).paths else None


def files_of(observations: Observations, folders: Sequence[Path]) -> list[Path]:
    """Return the files that are named. A relative path is looked for in each of the folders."""
    found = []
    for name in observations.paths:
        path = Path(name.replace(SEASON, "*")).expanduser()
        candidates = [folder / path for folder in folders]
        # If no folder has it, `expand` reports the first as missing.
        found.append(next(filter(_names_files, candidates), candidates[0]))
    files = expand(found) if found else []
    pattern = _seasonal_pattern(observations)
    if pattern:
        files = [file for file in files if season_of(file, pattern)]
        if not files:
            raise RainError(
                f"No file's name has a season such as DJF where {pattern} has {SEASON}."
            )
    return files


def _seasonal_pattern(observations: Observations) -> str | None:
    """Return the first of the paths that has {season} in it, if any has."""
    return next((path for path in observations.paths if SEASON in path), None)


def _names_files(pattern: Path) -> bool:
    try:
        return expand([pattern])[0].exists()
    except (RainError, OSError):
        return False


def _numeric_variables(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name, each in dataset.data_vars.items() if each.dtype.kind in "biuf"]


def data_variables(dataset: xr.Dataset) -> list[str]:
    """Return the numeric variables that hold data, rather than bounds, areas or coordinates.

    Scalars are returned only if there is nothing else.
    """
    referred_to: set[str] = set()
    for variable in dataset.variables.values():
        for key in _REFERENCES:
            references = variable.attrs.get(key, variable.encoding.get(key, ""))
            referred_to.update(str(references).split())
    names = [
        name
        for name in _numeric_variables(dataset)
        if name not in referred_to
        and not _NOT_DATA.fullmatch(name)
        and axis_kind(name, dataset[name].attrs) not in (LATITUDE, LONGITUDE)
    ]
    return [name for name in names if dataset[name].ndim] or names


def _could_hold(dataset: xr.Dataset, name: str, wanted: Field) -> bool:
    """Return whether a variable's units allow it to be the quantity that is wanted."""
    units = str(dataset[name].attrs.get("units", ""))
    if units:
        return are_convertible(units, wanted.units)
    # One with no units might be anything, unless it says that it is a count.
    return "count" not in name


def _chosen_variable(
    dataset: xr.Dataset, variable: str | None, wanted: Field, may_guess: bool
) -> str:
    """Return the variable to read: the user's choice, the quantity's name, or the only fit."""
    numeric = _numeric_variables(dataset)
    if variable is not None:
        if variable not in numeric:
            raise unknown_name_error("variable", variable, numeric)
        return variable
    if wanted.name in numeric:
        return wanted.name
    if not may_guess:
        raise RainError(f"it lacks {wanted.name!r}. Add it, or leave it out of 'score'.")
    names = data_variables(dataset) or numeric
    if len(names) > 1:
        possible = [name for name in names if _could_hold(dataset, name, wanted)]
        if len(possible) == 1:
            names = possible
    if len(names) != 1:
        raise RainError(
            f"it holds {listed(names, 20) or 'no numbers'}. Name the one for {wanted.name!r}, as "
            "in rain.Observations(source, 'name')."
        )
    return names[0]


def _soundings(files: list[Path], axes: Sequence[Coordinate], column: str | None) -> xr.Dataset:
    """Read tables of soundings as one temperature profile, on the model's pressure levels."""
    levels = next((axis.values for axis in axes if axis.name == PRESSURE and axis.units), None)
    if levels is None:
        raise RainError(
            "it is not NetCDF. A table is read as temperature soundings, and the model has no "
            "pressure levels. Read it with pandas and give the Series, or if a download failed, "
            "fetch it again."
        )
    hpa = np.sort(levels)
    celsius = load_target(files, hpa, variable=column)
    return xr.Dataset(
        {UNNAMED: ("pressure", celsius, {"units": "degC"})},
        {"pressure": ("pressure", hpa, {"units": "hPa", "standard_name": "air_pressure"})},
    )


@contextmanager
def labelled_fields(
    observations: Observations,
    folders: Sequence[Path],
    wanted: Field,
    may_guess: bool = True,
) -> Iterator[list[LabelledField]]:
    """Open the observations, and yield a field for each file without reading its values.

    Args:
        observations: As `observations_in` returns them.
        folders: Where to look for a relative path.
        wanted: The model's quantity, whose name and units choose among a dataset's variables.
        may_guess: Whether a variable may be chosen although its name is not the quantity's.
    """
    variable = observations.variable
    files = files_of(observations, folders)
    if not files:
        with reading_netcdf():
            dataset = as_dataset(observations.source)
            if isinstance(observations.source, xr.DataArray):
                name = _chosen_variable(dataset, None, wanted, may_guess=True)
            else:
                name = _chosen_variable(dataset, variable, wanted, may_guess)
            yield [LabelledField(dataset, name)]
        return
    with unpacked(files) as sources, ExitStack() as stack, reading_netcdf():
        if all(source.kind != "netcdf" for source in sources):
            yield [LabelledField(_soundings(files, wanted.coordinates, variable), UNNAMED)]
            return
        fields = []
        for source in sources:
            try:
                dataset = stack.enter_context(open_netcdf(source.path))
                variable = _chosen_variable(dataset, variable, wanted, may_guess)
                field = LabelledField(dataset, variable)
                field.require_readable()
                field.times  # noqa: B018  # cache the times while the file is open
                fields.append(field)
            except RainError as error:
                raise RainError(f"in {source.name}, {error}") from error
            dataset.close()  # each open file holds a cache of many megabytes
        pattern = _seasonal_pattern(observations)
        if pattern:
            seasons = [str(season_of(file, pattern)) for file in files]
            fields = [joined_by_season(fields, seasons)]
        yield fields
