"""Find where a field's points lie on the Earth, which its own axes may only seem to say."""

import re

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, UNITS, axis_kind
from rain.observations.grids.variables import attribute, companions, declared
from rain.support.errors import RainError

Positions = tuple[xr.DataArray | None, xr.DataArray | None]  # latitudes and longitudes
_METRES_PER_UNIT = {
    "m": 1.0,
    "meter": 1.0,
    "metre": 1.0,
    "km": 1e3,
    "kilometer": 1e3,
    "kilometre": 1e3,
}


def _first_of_kind(nearby: list[xr.DataArray], kind: str) -> xr.DataArray | None:
    for variable in nearby:
        if axis_kind(variable.name, variable.attrs) == kind:
            return variable
    # The `axis` attribute is trusted only where there is nothing else to go by.
    letter = "Y" if kind == LATITUDE else "X"
    for variable in nearby:
        is_described = attribute(variable, "units") or attribute(variable, "standard_name")
        if attribute(variable, "axis") == letter and not is_described:
            return variable
    return None


def _pair(nearby: list[xr.DataArray]) -> Positions:
    return _first_of_kind(nearby, LATITUDE), _first_of_kind(nearby, LONGITUDE)


def _map_axis(nearby: list[xr.DataArray], field: xr.DataArray, letter: str) -> xr.DataArray:
    """Return a projected field's "x" or "y" axis."""
    turned = "longitude" if letter == "x" else "latitude"
    names = {f"projection_{letter}_coordinate", f"grid_{turned}"}
    axes = [each for each in nearby if each.ndim == 1 and each.dims[0] in field.dims]
    for each in axes:
        if attribute(each, "standard_name") in names or attribute(each, "axis").lower() == letter:
            return each
    for each in axes:
        if re.fullmatch(f"{letter}(c|grid)?|r{turned[:3]}", str(each.name).lower()):
            return each
    raise RainError(
        f"it has a grid_mapping and no {letter} axis. Give that the 'axis' {letter.upper()}."
    )


def _in_map_units(axis: xr.DataArray, is_projected: bool) -> np.ndarray:
    values = np.asarray(axis.values, float)
    if not is_projected:
        return values
    units = attribute(axis, "units").lower().removesuffix("s")
    if units not in _METRES_PER_UNIT:
        raise RainError(f"its projected '{axis.name}' is in {units!r:.30}. Give it in m or km.")
    return values * _METRES_PER_UNIT[units]


def _unprojected(mapping: xr.DataArray, x: xr.DataArray, y: xr.DataArray) -> Positions:
    """Return the positions of a grid that a CF `grid_mapping` describes."""
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(mapping.attrs)
        to_earth = pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError) as error:
        name = attribute(mapping, "grid_mapping_name")
        raise RainError(
            f"its grid_mapping, {name!r:.60}, cannot be read ({error!s:.150}). Complete its "
            "attributes, or add 2-D latitudes and longitudes."
        ) from error
    on_map = np.meshgrid(*(_in_map_units(axis, crs.is_projected) for axis in (x, y)))
    east, north = to_earth.transform(*on_map)
    dims = (y.dims[0], x.dims[0])
    return (
        xr.DataArray(north, dims=dims, name=LATITUDE, attrs={"units": UNITS[LATITUDE]}),
        xr.DataArray(east, dims=dims, name=LONGITUDE, attrs={"units": UNITS[LONGITUDE]}),
    )


def find_positions(dataset: xr.Dataset, field: xr.DataArray) -> Positions:
    """Return a field's latitudes and longitudes, or None for either that it lacks.

    Positions over two dimensions come first, since 1-D axes beside them are only nominal. Then
    comes a `grid_mapping`, and then the axes.
    """
    nearby = companions(dataset, field)
    latitude, longitude = _pair([each for each in nearby if each.ndim > 1])
    if latitude is not None and longitude is not None and set(latitude.dims) == set(longitude.dims):
        return latitude, longitude
    name = declared(field, "grid_mapping").partition(":")[0].strip()
    latitude, longitude = _pair(nearby)
    if name in dataset.variables:
        is_plain = attribute(dataset[name], "grid_mapping_name") in ("", "latitude_longitude")
        are_listed = (
            latitude is not None and longitude is not None and latitude.dims == longitude.dims
        )
        if not (is_plain or are_listed):
            return _unprojected(dataset[name], *(_map_axis(nearby, field, each) for each in "xy"))
    elif name and latitude is None:
        raise RainError(
            f"its grid_mapping, {name!r:.60}, is not with it. Give the file or the whole Dataset."
        )
    return latitude, longitude
