"""Draw values on a map: at stations, or on a rectilinear, curvilinear or unstructured grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE
from rain.coordinates.cells import edges_of
from rain.coordinates.fields import Coordinate, Sites
from rain.observations.grids.geometry import unit_vectors
from rain.reports.coastlines import draw_coastlines
from rain.support.arrays import Array, mean_of_present

_SHARE_IN_SCALE = 0.995  # of the errors, that lie within the colour scale
_WIDEST_GAP = 30  # degrees of longitude that a global grid may have between its points


def surface_of(axes: Sequence[Coordinate]) -> list[Coordinate]:
    """Return the sites, or the latitudes and longitudes; or nothing, if they make no map."""
    horizontal = [axis for axis in axes if axis.is_horizontal and len(axis.values) > 1]
    if len(horizontal) == 2:
        return sorted(horizontal, key=lambda axis: axis.name != LATITUDE)  # latitude first
    if len(horizontal) == 1 and horizontal[0].sites:
        return horizontal
    return []


def on_surface(values: Array, axes: Sequence[Coordinate]) -> Array:
    """Average (step, ...) values over the steps, and over any axis that is not on the map."""
    surface = surface_of(axes)
    shaped = values.reshape(len(values), *(len(axis.values) for axis in axes))
    surface_places = [1 + axes.index(axis) for axis in surface]
    surface_last = np.moveaxis(shaped, surface_places, range(-len(surface), 0))
    surface_shape = surface_last.shape[-len(surface) :]
    return mean_of_present(surface_last.reshape(-1, *surface_shape))


def _cells(axis: Coordinate) -> tuple[Array, Array]:
    """Return the order in which to draw the cells of an axis, and the edges between them."""
    edges = edges_of(axis)
    if axis.name == LONGITUDE:  # start after the widest gap, so that a region is in one piece
        east = np.sort(axis.values % 360)
        gaps = np.diff(east, prepend=east[-1] - 360)
        is_region = gaps.max() > 2 * np.median(gaps)
        west = east[gaps.argmax()] if is_region else axis.values.min()
        edges = edges - (axis.values[:, None] - west + 1e-6) // 360 * 360
    order = np.argsort(edges[:, 0])
    return order, np.append(edges[order, 0], edges[order[-1], 1])


def _marker_area(sites: int) -> float:
    """Return the area of a site's marker, in points squared, which shrinks as sites crowd."""
    return float(np.clip(30_000 / sites, 1, 40))


def _from_west(longitudes: Array) -> Array:
    """Return longitudes that start after their widest gap, so that a region is in one piece."""
    east = np.sort(longitudes % 360)
    gaps = np.diff(east, prepend=east[-1] - 360)
    west = east[gaps.argmax()] if gaps.max() > _WIDEST_GAP else 0.0
    west -= 360 * (west >= 180)
    return (longitudes - west + 1e-6) % 360 + west


def _is_curvilinear(sites: Sites) -> bool:
    return len(sites.shape) == 2 and min(sites.shape) > 1


def _cell_outlines(sites: Sites) -> Array:
    """Return the (cell, corner, 2) longitudes and latitudes of a curvilinear grid's corners.

    They lie between the centres, and go round from the corner that is first on both axes.
    """
    centres = unit_vectors(sites.latitudes, sites.longitudes).reshape(*sites.shape, 3)
    padded = np.pad(centres, ((1, 1), (1, 1), (0, 0)), "reflect", reflect_type="odd")
    x, y, z = np.moveaxis(
        padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1], 2, 0
    )
    lattice = np.rad2deg(np.dstack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    around = lattice[:-1, :-1], lattice[:-1, 1:], lattice[1:, 1:], lattice[1:, :-1]
    corners = np.stack(around, 2).reshape(-1, 4, 2)
    east = _from_west(sites.longitudes)[:, None]
    corners[..., 0] = east + (corners[..., 0] - east + 180) % 360 - 180
    return corners


def draw_map(axes: Axes, surface: Sequence[Coordinate], values: Array, **looks: Any) -> Any:
    """Draw values at sites or on a grid, with coastlines, and return what a colour bar needs."""
    axes.set_facecolor("0.85")  # where nothing is scored
    axes.tick_params(labelsize=8)
    sites = surface[0].sites
    drawn: Any
    if sites is None:
        rows, north = _cells(surface[0])
        columns, east = _cells(surface[1])
        drawn = axes.pcolormesh(east, north, values[rows][:, columns], rasterized=True, **looks)
    elif _is_curvilinear(sites):
        outlines = _cell_outlines(sites)
        drawn = PolyCollection(list(outlines), antialiased=False, linewidths=0, rasterized=True)
        drawn.set(array=values, cmap=looks["cmap"], clim=(looks.get("vmin"), looks.get("vmax")))
        axes.add_collection(drawn)
        east = _from_west(sites.longitudes)
        axes.set(
            xlim=(east.min(), east.max()), ylim=(outlines[..., 1].min(), outlines[..., 1].max())
        )
    else:
        places = _from_west(sites.longitudes), sites.latitudes
        size = _marker_area(len(values))
        drawn = axes.scatter(*places, size, values, linewidths=0, rasterized=True, **looks)
    draw_coastlines(axes)
    return drawn


def _curved_outline(axes: Axes, sites: Sites, is_inside: Array) -> None:
    corners = _cell_outlines(sites)
    padded = np.pad(is_inside.reshape(sites.shape), 1)
    beside = padded[:-2, 1:-1], padded[1:-1, 2:], padded[2:, 1:-1], padded[1:-1, :-2]
    for side, is_shared in enumerate(beside):
        edges = corners[is_inside & ~is_shared.ravel()][:, [side, (side + 1) % 4]]
        lines = LineCollection(list(edges), colors="black", linewidths=1.2)
        axes.add_collection(lines, autolim=False)


def outline(axes: Axes, surface: Sequence[Coordinate], is_inside: Array) -> None:
    """Draw the edges of some cells, or a ring round each of some sites."""
    sites = surface[0].sites
    if sites and _is_curvilinear(sites):
        _curved_outline(axes, sites, is_inside)
        return
    if sites:
        ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.4}
        size = _marker_area(len(is_inside))
        east = _from_west(sites.longitudes)
        axes.scatter(east[is_inside], sites.latitudes[is_inside], size, **ring)
        return
    rows, north = _cells(surface[0])
    columns, east = _cells(surface[1])
    padded = np.pad(is_inside[rows][:, columns], 1)
    row, column = np.nonzero(np.diff(padded[1:-1], axis=1))
    axes.vlines(east[column], north[row], north[row + 1], "black", linewidth=1.2)
    row, column = np.nonzero(np.diff(padded[:, 1:-1], axis=0))
    axes.hlines(north[row], east[column], east[column + 1], "black", linewidth=1.2)


def colour_limit(errors: Array) -> float:
    """Return the size of error that fills the colour scale. A few outliers may lie beyond it."""
    sizes = abs(errors[np.isfinite(errors)])
    limit = float(np.quantile(sizes, _SHARE_IN_SCALE, method="higher")) if len(sizes) else 0.0
    return limit or 1e-12  # a colour scale needs some width
