"""Read the `grid` of a problem, with the same means as the grid of a file."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, axis_kind
from rain.coordinates.fields import Coordinate, size_of
from rain.observations.grids.axes import find_axes
from rain.observations.grids.labelled import LabelledField
from rain.observations.matching.inputs import as_dataset, data_variables
from rain.support.errors import RainError

MOST_POINTS = 50_000_000
_TEMPLATE = "(a field on the grid)"
_FORMS = (
    "Give each axis by name, as {'lat': latitudes, 'lon': longitudes}; add 'area' if they are "
    "a list of points; or give an xarray object on that grid."
)


def _is_monotonic(values: Any) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _lists_points(arrays: Mapping[str, Any]) -> bool:
    """Whether the latitudes and longitudes come in pairs, rather than spanning a rectangle."""
    by_kind = {axis_kind(name, {}): values for name, values in arrays.items()}
    if LATITUDE not in by_kind or LONGITUDE not in by_kind:
        return False
    latitudes = by_kind[LATITUDE]
    if latitudes.shape != by_kind[LONGITUDE].shape or not latitudes.ndim:
        return False
    has_areas = any("area" in name.lower() for name in arrays)
    return has_areas or latitudes.ndim > 1 or not _is_monotonic(latitudes)


def _from_mapping(grid: Mapping[Any, Any]) -> xr.Dataset:
    """Return a dataset whose dimensions are in the order in which the mapping names them."""
    arrays = {
        str(name): np.asarray(values, float)
        for name, values in grid.items()
        if not isinstance(values, xr.DataArray)
        and not (isinstance(values, tuple) and isinstance(values[0], str | tuple))
    }
    lists_points = _lists_points(arrays)
    variables: dict[str, Any] = {}
    for key, given in grid.items():
        name = str(key)
        values = arrays.get(name)
        axis, _, suffix = name.rpartition("_")
        is_area = "area" in name.lower()
        if values is None:
            variables[name] = given.variable if isinstance(given, xr.DataArray) else given
        elif suffix in ("bnds", "bounds"):
            variables[name] = ("cell" if lists_points else axis, "bound"), values
        elif lists_points and (is_area or axis_kind(name, {}) in (LATITUDE, LONGITUDE)):
            dimensions = ("cell", "cell_")[: values.ndim]
            variables["cell_area" if is_area else name] = dimensions, values
        elif is_area:
            raise ValueError("the areas need a latitude and a longitude each")
        else:
            variables[name] = name, np.atleast_1d(values)
    return xr.Dataset(coords=variables)


def _dimensions(dataset: xr.Dataset) -> list[Hashable]:
    """Return the dimensions of the largest variable, then any others that have coordinates."""
    fields = [dataset[name] for name in data_variables(dataset)]
    largest = max(fields, key=lambda each: each.ndim).dims if fields else ()
    labels = [
        variable
        for name, variable in dataset.variables.items()
        if not str(name).endswith(("_bnds", "_bounds"))
        and (axis_kind(name, variable.attrs) or (name in dataset.dims and not fields))
        and (not fields or not any(axis_kind(d, dataset[d].attrs) for d in largest))
        and (name in dataset.coords or axis_kind(name, variable.attrs) in (LATITUDE, LONGITUDE))
    ]
    return list(dict.fromkeys([*largest, *(name for each in labels for name in each.dims)]))


def _axes(grid: Any) -> tuple[Coordinate, ...]:
    if isinstance(grid, xr.DataArray | xr.Dataset):
        dataset = as_dataset(grid)
    else:
        dataset = _from_mapping(dict(grid))
    dimensions = _dimensions(dataset)
    shape = [dataset.sizes[name] for name in dimensions]
    dataset[_TEMPLATE] = dimensions, np.broadcast_to(0.0, shape)
    axes = find_axes(LabelledField(dataset, _TEMPLATE))
    return tuple(
        axis.coordinate for axis in axes if axis.dimensions or axis.coordinate.is_horizontal
    )


def grid_axes(grid: Any) -> tuple[Coordinate, ...]:
    """Return the axes of a problem's `grid`, in C order."""
    try:
        axes = _axes(grid)
    except RainError as error:
        raise RainError(f"The problem's 'grid' cannot be used: {error}") from None
    except (ValueError, TypeError, IndexError) as error:
        raise RainError(f"'grid' cannot be read ({error!s:.200}). {_FORMS}") from None
    if not axes or not size_of(axes):
        raise RainError(f"'grid' has no points. {_FORMS}")
    if size_of(axes) > MOST_POINTS:
        raise RainError(
            f"'grid' has {size_of(axes):,} points, and the limit is {MOST_POINTS:,}. If its "
            "latitudes and longitudes are a list of points, give their 'area' too."
        )
    for axis in axes:
        if axis.name != LONGITUDE and len(np.unique(axis.values)) < len(axis.values):
            raise RainError(f"The {axis.name} of 'grid' repeats a value. {_FORMS}")
    return axes
