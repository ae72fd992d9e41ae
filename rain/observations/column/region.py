"""Weigh the points of one file by area, and say what part of the Earth they cover."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE
from rain.coordinates.cells import cell_sizes
from rain.observations.grids import geometry
from rain.observations.grids.areas import checked_areas, given_areas
from rain.observations.grids.axes import Axis, horizontal_axes
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.positions import find_positions
from rain.support.arrays import Array
from rain.support.errors import RainError

_BAND_TOLERANCE = 1e-5  # degrees


@dataclass(frozen=True)
class Region:
    """What part of the Earth a file's points cover. It is kept for every file of a record."""

    full_weight: float = 1.0  # of a level with no value missing
    key: str = ""  # the same for files on the same grid
    rows: Array | None = None  # the southern and northern edge of each row of latitude
    latitudes: Array | None = None  # those in the band
    longitude_share: float = 1.0  # of the full circle
    is_scattered: bool = False  # whether the weights come from the spacing of scattered points


def _at_first_level_and_time(
    variable: xr.DataArray | None, vertical: Hashable, time: Hashable | None
) -> xr.DataArray | None:
    """Drop a balloon's drift, and the copies of a grid that some models write at every time."""
    if variable is None:
        return None
    repeated = [vertical, time] if variable.ndim > 1 else [vertical]
    return variable.isel({name: 0 for name in repeated if name in variable.dims})


def _along(axis: Axis, values: Array | None, field: LabelledField) -> xr.Variable:
    """Label a value for each point of an axis with the file's dimensions."""
    assert values is not None
    shape = [field.array.sizes[name] for name in axis.dimensions]
    return xr.Variable(axis.dimensions, values.reshape(shape))


def _positions(axes: list[Axis], field: LabelledField) -> dict[str, xr.Variable]:
    """Return the latitudes and the longitudes that some horizontal axes have, in degrees."""
    found = {}
    for axis in axes:
        if sites := axis.coordinate.sites:
            found[LATITUDE] = _along(axis, sites.latitudes, field)
            found[LONGITUDE] = _along(axis, sites.longitudes, field)
        else:
            found[axis.coordinate.name] = _along(axis, axis.coordinate.values, field)
    return found


def _grid_key(lat: Array, lon: Array) -> str:
    """Return a digest that is the same for the same grid, in any order or precision."""
    positions = np.r_[np.unique(lat.round(3)), np.unique(lon.round(3) % 360)]
    return hashlib.sha256(positions + 0.0).hexdigest()  # adding zero turns -0.0 into 0.0


def find_region(
    field: LabelledField,
    vertical: Hashable,
    time: Hashable | None,
    band: tuple[float, float] | None,
) -> tuple[xr.Variable, Region]:
    """Return the weight of each of a field's points, and what the points cover.

    Args:
        field: The variable to weigh, in its file.
        vertical: The name of its vertical dimension.
        time: The name of its time dimension, if it has one.
        band: Southern and northern limits in degrees, outside which points weigh nothing.
    """
    latitude, longitude, given = (
        _at_first_level_and_time(each, vertical, time)
        for each in (
            *find_positions(field.dataset, field.array),
            given_areas(field.dataset, field.array),
        )
    )
    areas = xr.Variable((), 1.0) if given is None else checked_areas(given)
    if latitude is None:
        if band is not None:
            raise RainError("it has no latitude coordinate to select by. Remove 'latitude_band'.")
        return areas / areas.sum(), Region()

    # Even a few stations must stand for the whole globe here, so they weigh by area too.
    axes = horizontal_axes(field, (latitude, longitude), fewest_in_a_mesh=1)
    for axis in axes:
        sizes = _along(axis, cell_sizes([axis.coordinate]), field)
        areas = areas * (sizes if given is None else xr.ones_like(sizes))

    positions = _positions(axes, field)
    lat = positions[LATITUDE]
    lon = positions[LONGITUDE].values.ravel() if LONGITUDE in positions else np.zeros(1)
    south, north = band or (-np.inf, np.inf)
    is_in_band = (lat >= south - _BAND_TOLERANCE) & (lat <= north + _BAND_TOLERANCE)
    row_edges = geometry.latitude_cells(np.unique(lat.values.round(5)))
    rows = np.clip(np.transpose(row_edges), -90, 90)
    longitude_share = geometry.longitude_widths(lon).sum() / 360
    # The weights are scaled to the area covered, so that files on different grids can be added.
    area_covered = np.ptp(np.sin(np.deg2rad(rows)), axis=1).sum() * longitude_share
    weights = areas / areas.sum() * area_covered * is_in_band
    return weights, Region(
        full_weight=float(weights.sum()),
        key=_grid_key(lat.values, lon),
        rows=rows,
        latitudes=lat.values[is_in_band.values],
        longitude_share=longitude_share,
        is_scattered=given is None and any(axis.is_scattered for axis in axes) and lat.size > 1,
    )
