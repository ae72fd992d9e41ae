"""Weigh a field's points by area, on any grid."""

import hashlib
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, axis_kind
from rain.observations.grids import geometry
from rain.observations.grids.variables import attribute, bounds_of, companions, complete_values
from rain.observations.units import words
from rain.support.arrays import Array
from rain.support.errors import RainError

_AREAS = ("profile_weight", "area", "cell_area", "areacella", "areacell", "grid_area", "gw")


@dataclass(frozen=True)
class Grid:
    """The weight of each point, and what part of the Earth the points cover."""

    weights: xr.Variable
    key: str = ""  # the same for files on the same grid
    rows: Array | None = None  # the southern and northern edge of each row of latitude
    latitudes: Array | None = None  # those in the band
    longitude_share: float = 1.0
    is_estimated: bool = False


def find_coordinate(nearby: list[xr.DataArray], kind: str) -> xr.DataArray | None:
    """Return the first of some variables that is a latitude, or a longitude."""
    found = [each for each in nearby if axis_kind(each.name, each.attrs) == kind]
    letter = "Y" if kind == LATITUDE else "X"
    found += [  # with nothing else to go by
        each
        for each in nearby
        if attribute(each, "axis") == letter
        and not (attribute(each, "units") or attribute(each, "standard_name"))
    ]
    return found[0] if found else None


def in_degrees(variable: xr.DataArray, like: xr.DataArray) -> Array:
    """Return the values of a coordinate, or of the bounds of the coordinate `like`."""
    in_radians = words(attribute(like, "units")) & {"rad", "radian", "radians"}
    values = complete_values(variable)
    return (
        np.rad2deg(values)
        if in_radians or (str(like.name).endswith("Cell") and not like.attrs)
        else values
    )


def given_areas(nearby: list[xr.DataArray], field: xr.DataArray) -> xr.DataArray | None:
    """Return the areas of a field's cells, if they are among some variables."""
    declared = re.findall(r"area:\s*(\S+)", attribute(field, "cell_measures").lower())
    by_name = {str(v.name).lower(): v for v in nearby if v.ndim}
    standard = [name for name, v in by_name.items() if attribute(v, "standard_name") == "cell_area"]
    return next((by_name[n] for n in (*declared, *standard, *_AREAS) if n in by_name), None)


def estimated_areas(
    dataset: xr.Dataset, latitude: xr.DataArray, longitude: xr.DataArray | None
) -> tuple[xr.Variable, bool]:
    """Return areas from the cells' bounds or centres, and whether the centres are scattered."""
    dims, lat = latitude.dims, in_degrees(latitude, latitude)
    bounds = bounds_of(dataset, latitude)
    edges = None if bounds is None else in_degrees(bounds, latitude)
    if longitude is None or set(longitude.dims) != set(dims):
        areas = geometry.row_areas(lat.ravel()).reshape(lat.shape)
        if edges is not None and np.ptp(edges, axis=-1).all():
            areas = np.ptp(np.sin(np.deg2rad(edges.clip(-90, 90))), axis=-1)
        rows = xr.Variable(dims, areas)
        if longitude is None or longitude.ndim != 1 or longitude.dims[0] in dims:
            return rows, False
        widths = geometry.longitude_widths(in_degrees(longitude, longitude))
        return rows * xr.Variable(longitude.dims, widths), False
    longitude = longitude.transpose(*dims)
    lon, lon_bounds = in_degrees(longitude, longitude), bounds_of(dataset, longitude)
    if edges is not None and lon_bounds is not None and lon_bounds.shape == edges.shape:
        sides = in_degrees(lon_bounds, longitude)
        if edges.shape[-1] > 2:
            return xr.Variable(dims, geometry.polygon_areas(edges, sides)), False
        widths = np.minimum(np.ptp(sides, axis=-1), 360 - np.ptp(sides, axis=-1) % 360)
        return xr.Variable(dims, np.ptp(np.sin(np.deg2rad(edges)), axis=-1) * widths), False
    in_rows = len(np.unique(lat.round(5))) <= 1.5 * np.sqrt(lat.size)
    if lat.ndim > 1 and any(not np.ptp(lat, axis=axis).any() for axis in range(lat.ndim)):
        in_rows = True
    if not in_rows and lat.ndim > 1 and min(lat.shape[-2:]) > 1:
        return xr.Variable(dims, geometry.curvilinear_areas(lat, lon)), False
    estimate = geometry.row_areas if in_rows else geometry.scattered_areas
    return xr.Variable(dims, estimate(lat.ravel(), lon.ravel()).reshape(lat.shape)), not in_rows


def _fixed(
    variable: xr.DataArray | None, vertical: Hashable, time: Hashable | None
) -> xr.DataArray | None:
    """Drop a balloon's drift, and the copies of a grid that some models write at every time."""
    if variable is None:
        return None
    repeated = [vertical, time] if variable.ndim > 1 else [vertical]
    return variable.isel({name: 0 for name in repeated if name in variable.dims})


def find_grid(
    dataset: xr.Dataset,
    field: xr.DataArray,
    vertical: Hashable,
    time: Hashable | None,
    band: tuple[float, float] | None,
) -> Grid:
    """Return a field's grid. Points outside the band weigh nothing."""
    nearby = companions(dataset, field)
    latitude, longitude = (
        _fixed(find_coordinate(nearby, kind), vertical, time) for kind in (LATITUDE, LONGITUDE)
    )
    given = _fixed(given_areas(nearby, field), vertical, time)
    areas = None if given is None else given.variable.astype(float).fillna(0)
    if areas is not None and not (areas.min() >= 0 and areas.sum() > 0):
        raise RainError("its cell areas or weights are negative or empty. Correct or drop them.")
    if latitude is None:
        if band is not None:
            raise RainError("it has no latitude coordinate to select by. Remove 'latitude_band'.")
        return Grid(xr.Variable((), 1.0) if areas is None else areas / areas.sum())
    lat = in_degrees(latitude, latitude)
    if abs(lat).max() > 90.01:
        raise RainError(f"'{latitude.name}' reaches {abs(lat).max():g} degrees. Check its units.")
    is_estimated = False
    if areas is None:
        areas, is_estimated = estimated_areas(dataset, latitude, longitude)
    lon = np.zeros(1) if longitude is None else in_degrees(longitude, longitude).ravel()
    south, north = band or (-91, 91)
    inside = xr.Variable(latitude.dims, (lat >= south - 1e-5) & (lat <= north + 1e-5))
    if longitude is not None:
        areas = areas * xr.Variable(longitude.dims, np.ones(longitude.shape))
    areas = areas * xr.ones_like(inside, float)
    rows = np.clip(np.transpose(geometry.latitude_cells(np.unique(lat.round(5)))), -90, 90)
    share = geometry.longitude_widths(lon).sum() / 360
    # Scaled to the area covered, so that files on different grids can be added together.
    covered = np.ptp(np.sin(np.deg2rad(rows)), axis=1).sum() * share
    key = hashlib.sha256(
        np.r_[np.unique(lat.round(3)), np.unique(lon.round(3) % 360)] + 0.0
    ).hexdigest()
    return Grid(
        areas / areas.sum() * covered * inside,
        key,
        rows,
        lat[inside.values],
        share,
        is_estimated and lat.size > 1,
    )
