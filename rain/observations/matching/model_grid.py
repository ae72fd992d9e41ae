"""Turn a problem's `grid` into axes, by the same rules that find the axes of a file."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, axis_kind
from rain.coordinates.fields import Coordinate, size_of
from rain.observations.grids.axes import find_axes
from rain.observations.grids.labelled import MOST_POINTS, LabelledField
from rain.observations.grids.variables import declared
from rain.observations.matching.inputs import as_dataset, data_variables
from rain.support.errors import RainError

_TEMPLATE = "(a field on the grid)"  # the name of a dummy variable, whose axes are then found
_CELLS = ("cell", "cell_")  # the dimensions of a list of points; a curvilinear grid has both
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
    has_corners = any(each.ndim == 2 and each.shape[1] > 2 for each in arrays.values())
    return has_areas or has_corners or latitudes.ndim > 1 or not _is_monotonic(latitudes)


def _names_dimensions(values: Any) -> bool:
    """Whether an axis is given as xarray takes it: a DataArray, or (dimensions, values)."""
    is_pair = isinstance(values, tuple) and len(values) > 1 and isinstance(values[0], str | tuple)
    return isinstance(values, xr.DataArray) or (is_pair and np.ndim(values[1]) > 0)


def _from_mapping(grid: Mapping[Any, Any]) -> xr.Dataset:
    """Return a dataset whose dimensions are in the order in which the mapping names them."""
    arrays = {str(name): np.asarray(x) for name, x in grid.items() if not _names_dimensions(x)}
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
            along = _CELLS[: values.ndim - 1] if lists_points else (axis,)
            variables[name] = (*along, "bound"), values
        elif lists_points and (is_area or axis_kind(name, {}) in (LATITUDE, LONGITUDE)):
            variables["cell_area" if is_area else name] = _CELLS[: values.ndim], values
        elif is_area:
            raise ValueError("the areas need a latitude and a longitude each")
        else:
            variables[name] = name, np.atleast_1d(values)
    return xr.Dataset(coords=variables)


def _dimensions(dataset: xr.Dataset) -> list[Hashable]:
    """Return the dimensions that have coordinates, ordered as in the variable that has most."""
    labelled: list[Hashable] = []
    for name, variable in dataset.variables.items():
        is_label = name in dataset.dims or axis_kind(name, variable.attrs) in (LATITUDE, LONGITUDE)
        is_bounds = str(name).endswith(("_bnds", "_bounds", "_vertices"))
        if is_label and not is_bounds:
            labelled.extend(variable.dims)
    labelled = list(dict.fromkeys(labelled))
    orders = [
        [dimension for dimension in dataset[name].dims if dimension in labelled]
        for name in data_variables(dataset)
    ]
    longest = max(orders, key=len, default=[])
    return longest if len(longest) > 1 else labelled


def _axes(grid: Any) -> tuple[Coordinate, ...]:
    if isinstance(grid, xr.DataArray | xr.Dataset):
        dataset = as_dataset(grid)
    elif hasattr(grid, "keys"):
        dataset = _from_mapping(dict(grid))
    else:
        raise TypeError(f"it is a {type(grid).__name__}")
    dimensions = grid.dims if isinstance(grid, xr.DataArray) else _dimensions(dataset)
    shape = [dataset.sizes[name] for name in dimensions]
    fields = [dataset[name] for name in data_variables(dataset)]
    like = max(
        fields, key=lambda each: len(set(each.dims) & set(dimensions)), default=xr.DataArray()
    )
    labels = {key: declared(like, key) for key in ("coordinates", "grid_mapping", "cell_measures")}
    dataset[_TEMPLATE] = dimensions, np.broadcast_to(0.0, shape), labels
    axes = find_axes(LabelledField(dataset, _TEMPLATE))
    return tuple(
        axis.coordinate for axis in axes if axis.dimensions or axis.coordinate.is_horizontal
    )


def grid_axes(grid: Any) -> tuple[Coordinate, ...]:
    """Return the axes of a problem's `grid`, in C order: the last varies fastest."""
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
