"""Weigh a field's points by area, on a regular, reduced, curvilinear or unstructured grid."""

import hashlib
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rain.observations.grids import geometry
from rain.observations.grids.positions import find_positions
from rain.observations.grids.variables import (
    attribute,
    bounds_of,
    companions,
    complete_values,
    declared,
)
from rain.observations.units import words
from rain.support.arrays import Array
from rain.support.errors import RainError

LARGEST_LATITUDE = 90.01  # degrees, which allows for rounding
_BAND_TOLERANCE = 1e-5  # degrees
_AREA_NAMES = ("profile_weight", "area", "cell_area", "areacella", "areacell", "grid_area", "gw")


@dataclass(frozen=True)
class Grid:
    """The weight of each point, and what part of the Earth the points cover."""

    weights: xr.Variable
    key: str = ""  # the same for files on the same grid
    rows: Array | None = None  # the southern and northern edge of each row of latitude
    latitudes: Array | None = None  # those in the band
    longitude_share: float = 1.0  # of the full circle
    is_estimated: bool = False  # whether the weights come from the spacing of scattered points


def in_degrees(variable: xr.DataArray, like: xr.DataArray) -> Array:
    """Return a coordinate or its bounds in degrees. The coordinate, `like`, gives the units."""
    says_radians = words(attribute(like, "units")) & {"rad", "radian", "radians"}
    # MPAS gives latCell and lonCell in radians, often with no attributes.
    is_from_mpas = str(like.name).endswith("Cell") and not like.attrs
    values = complete_values(variable)
    return np.rad2deg(values) if says_radians or is_from_mpas else values


def given_areas(nearby: list[xr.DataArray], field: xr.DataArray) -> xr.DataArray | None:
    """Return the areas of a field's cells, if they are among some variables."""
    named = re.findall(r"area:\s*(\S+)", declared(field, "cell_measures").lower())
    by_name = {str(v.name).lower(): v for v in nearby if v.ndim}
    standard = [name for name, v in by_name.items() if attribute(v, "standard_name") == "cell_area"]
    for name in (*named, *standard, *_AREA_NAMES):
        if name in by_name:
            return by_name[name]
    return None


def estimated_areas(
    dataset: xr.Dataset, latitude: xr.DataArray, longitude: xr.DataArray | None
) -> tuple[xr.Variable, bool]:
    """Work out the areas of a grid's cells from their bounds, or else from their centres.

    Returns:
        The areas, in arbitrary units; and whether the centres are scattered, which makes the areas
        only rough.
    """
    dims = latitude.dims
    lat = in_degrees(latitude, latitude)
    lat_bounds = _bounds_in_degrees(dataset, latitude)
    if longitude is None or set(longitude.dims) != set(dims):
        return _rectilinear_areas(dims, lat, lat_bounds, longitude), False
    longitude = longitude.transpose(*dims)
    lon = in_degrees(longitude, longitude)
    if lat_bounds is not None:
        lon_bounds = _bounds_in_degrees(dataset, longitude)
        if lon_bounds is not None and lon_bounds.shape == lat_bounds.shape:
            return xr.Variable(dims, _areas_from_bounds(lat_bounds, lon_bounds)), False
    if _lie_in_rows(lat):
        areas = geometry.row_areas(lat.ravel(), lon.ravel())
        return xr.Variable(dims, areas.reshape(lat.shape)), False
    if lat.ndim > 1 and min(lat.shape[-2:]) > 1:
        return xr.Variable(dims, geometry.curvilinear_areas(lat, lon)), False
    areas = geometry.scattered_areas(lat.ravel(), lon.ravel())
    return xr.Variable(dims, areas.reshape(lat.shape)), True


def _bounds_in_degrees(dataset: xr.Dataset, coordinate: xr.DataArray) -> Array | None:
    bounds = bounds_of(dataset, coordinate)
    return None if bounds is None else in_degrees(bounds, coordinate)


def _rectilinear_areas(
    dims: tuple[Hashable, ...], lat: Array, lat_bounds: Array | None, longitude: xr.DataArray | None
) -> xr.Variable:
    """Return the areas of a grid whose longitudes, if it has any, lie along their own dimension."""
    if lat_bounds is not None and np.ptp(lat_bounds, axis=-1).all():
        areas = np.ptp(np.sin(np.deg2rad(lat_bounds.clip(-90, 90))), axis=-1)
    else:
        areas = geometry.row_areas(lat.ravel()).reshape(lat.shape)
    rows = xr.Variable(dims, areas)
    if longitude is None or longitude.ndim != 1 or longitude.dims[0] in dims:
        return rows
    widths = geometry.longitude_widths(in_degrees(longitude, longitude))
    return rows * xr.Variable(longitude.dims, widths)


def _areas_from_bounds(lat_bounds: Array, lon_bounds: Array) -> Array:
    """Return the areas of cells whose last axis holds their corners, or two opposite edges."""
    if lat_bounds.shape[-1] > 2:
        return geometry.polygon_areas(lat_bounds, lon_bounds)
    spans = np.ptp(lon_bounds, axis=-1)
    widths = np.minimum(spans, 360 - spans % 360)  # the shorter way round the circle
    return np.ptp(np.sin(np.deg2rad(lat_bounds)), axis=-1) * widths


def _lie_in_rows(lat: Array) -> bool:
    """Return whether points lie in rows of equal latitude, as on regular and reduced grids."""
    # Such a grid has about as many rows as the square root of its number of points.
    if len(np.unique(lat.round(5))) <= 1.5 * np.sqrt(lat.size):
        return True
    return lat.ndim > 1 and any(not np.ptp(lat, axis=axis).any() for axis in range(lat.ndim))


def _at_first_level_and_time(
    variable: xr.DataArray | None, vertical: Hashable, time: Hashable | None
) -> xr.DataArray | None:
    """Drop a balloon's drift, and the copies of a grid that some models write at every time."""
    if variable is None:
        return None
    repeated = [vertical, time] if variable.ndim > 1 else [vertical]
    return variable.isel({name: 0 for name in repeated if name in variable.dims})


def _grid_key(lat: Array, lon: Array) -> str:
    """Return a digest that is the same for the same grid, in any order or precision."""
    positions = np.r_[np.unique(lat.round(3)), np.unique(lon.round(3) % 360)]
    return hashlib.sha256(positions + 0.0).hexdigest()  # adding zero turns -0.0 into 0.0


def find_grid(
    dataset: xr.Dataset,
    field: xr.DataArray,
    vertical: Hashable,
    time: Hashable | None,
    band: tuple[float, float] | None,
) -> Grid:
    """Return the weight of each of a field's points, and what the points cover.

    Args:
        dataset: The file that holds the field and its coordinates.
        field: The variable to weigh.
        vertical: The name of its vertical dimension.
        time: The name of its time dimension, if it has one.
        band: Southern and northern limits in degrees, outside which points weigh nothing.
    """
    nearby = companions(dataset, field)
    latitude, longitude = (
        _at_first_level_and_time(each, vertical, time) for each in find_positions(dataset, field)
    )
    given = _at_first_level_and_time(given_areas(nearby, field), vertical, time)
    areas = None if given is None else given.variable.astype(float).fillna(0)
    if areas is not None and not (areas.min() >= 0 and areas.sum() > 0):
        raise RainError("its cell areas or weights are negative or empty. Correct or drop them.")
    if latitude is None:
        if band is not None:
            raise RainError("it has no latitude coordinate to select by. Remove 'latitude_band'.")
        return Grid(xr.Variable((), 1.0) if areas is None else areas / areas.sum())

    lat = in_degrees(latitude, latitude)
    if abs(lat).max() > LARGEST_LATITUDE:
        raise RainError(f"'{latitude.name}' reaches {abs(lat).max():g} degrees. Check its units.")
    is_estimated = False
    if areas is None:
        areas, is_estimated = estimated_areas(dataset, latitude, longitude)
    lon = np.zeros(1) if longitude is None else in_degrees(longitude, longitude).ravel()
    south, north = band or (-np.inf, np.inf)
    is_in_band = (lat >= south - _BAND_TOLERANCE) & (lat <= north + _BAND_TOLERANCE)
    in_band = xr.Variable(latitude.dims, is_in_band)
    # Multiplying by ones spreads the areas over any horizontal dimension that they lack.
    if longitude is not None:
        areas = areas * xr.Variable(longitude.dims, np.ones(longitude.shape))
    areas = areas * xr.ones_like(in_band, float)

    row_edges = geometry.latitude_cells(np.unique(lat.round(5)))
    rows = np.clip(np.transpose(row_edges), -90, 90)
    longitude_share = geometry.longitude_widths(lon).sum() / 360
    # The weights are scaled to the area covered, so that files on different grids can be added.
    area_covered = np.ptp(np.sin(np.deg2rad(rows)), axis=1).sum() * longitude_share
    return Grid(
        weights=areas / areas.sum() * area_covered * in_band,
        key=_grid_key(lat, lon),
        rows=rows,
        latitudes=lat[in_band.values],
        longitude_share=longitude_share,
        is_estimated=is_estimated and lat.size > 1,
    )
