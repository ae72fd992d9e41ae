"""Find the areas of a field's cells, on a reduced, curvilinear or unstructured grid."""

import re

import numpy as np
import xarray as xr

from rain.observations.grids import geometry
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
_AREA_NAMES = ("profile_weight", "area", "cell_area", "areacella", "areacell", "grid_area", "gw")


def in_degrees(variable: xr.DataArray, like: xr.DataArray) -> Array:
    """Return a coordinate or its bounds in degrees. The coordinate, `like`, gives the units."""
    says_radians = words(attribute(like, "units")) & {"rad", "radian", "radians"}
    # MPAS gives latCell and lonCell in radians, often with no attributes.
    is_from_mpas = str(like.name).endswith("Cell") and not like.attrs
    values = complete_values(variable)
    return np.rad2deg(values) if says_radians or is_from_mpas else values


def given_areas(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray | None:
    """Return the areas of a field's cells, if its file has them."""
    named = re.findall(r"area:\s*(\S+)", declared(field, "cell_measures").lower())
    by_name = {str(v.name).lower(): v for v in companions(dataset, field) if v.ndim}
    standard = [name for name, v in by_name.items() if attribute(v, "standard_name") == "cell_area"]
    for name in (*named, *standard, *_AREA_NAMES):
        if name in by_name:
            return by_name[name]
    return None


def checked_areas(given: xr.DataArray) -> xr.Variable:
    """Read some given areas, with 0 for any that is missing. Raise if they cannot be areas."""
    areas = given.variable.astype(float).fillna(0)
    if not (areas.min() >= 0 and areas.sum() > 0):
        raise RainError("its cell areas are negative or empty. Correct or drop them.")
    return areas


def estimated_areas(
    dataset: xr.Dataset, latitude: xr.DataArray, longitude: xr.DataArray
) -> tuple[Array, bool]:
    """Work out the areas of cells from their bounds, or else from their centres.

    The latitudes and the longitudes have the same dimensions, in the same order.

    Returns:
        The areas, in arbitrary units; and whether the centres are scattered, which makes the areas
        only rough.
    """
    lat_bounds = _bounds_in_degrees(dataset, latitude)
    lon_bounds = _bounds_in_degrees(dataset, longitude)
    if lat_bounds is not None and lon_bounds is not None and lon_bounds.shape == lat_bounds.shape:
        return _areas_from_bounds(lat_bounds, lon_bounds), False
    lat = in_degrees(latitude, latitude)
    lon = in_degrees(longitude, longitude)
    if _lie_in_rows(lat):
        return geometry.row_areas(lat.ravel(), lon.ravel()).reshape(lat.shape), False
    if lat.ndim > 1 and min(lat.shape[-2:]) > 1:
        return geometry.curvilinear_areas(lat, lon), False
    return geometry.scattered_areas(lat.ravel(), lon.ravel()).reshape(lat.shape), True


def _bounds_in_degrees(dataset: xr.Dataset, coordinate: xr.DataArray) -> Array | None:
    bounds = bounds_of(dataset, coordinate)
    return None if bounds is None else in_degrees(bounds, coordinate)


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
