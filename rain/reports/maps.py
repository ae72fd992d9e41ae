"""Maps of a gridded problem: the target, the model, and the model's error."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE
from rain.coordinates.cells import cell_sizes, edges_of
from rain.coordinates.fields import Coordinate, Field, places
from rain.envs.rendering import Track
from rain.rollouts.model import Description
from rain.support.arrays import Array, mean_of_present
from rain.support.figures import new_figure, plain, with_units

_MOST_FIELDS = 3


def _surface(axes: Sequence[Coordinate]) -> list[Coordinate]:
    """Return the sites, or the latitudes and longitudes; or nothing, if they make no map."""
    found = [axis for axis in axes if axis.is_horizontal and len(axis.values) > 1]
    is_map = len(found) == 2 or (len(found) == 1 and found[0].sites)
    return sorted(found, key=lambda axis: axis.name != LATITUDE) if is_map else []


def _on_surface(values: Array, axes: Sequence[Coordinate]) -> Array:
    """Average (step, ...) values over the steps, and over any axis that is not on the map."""
    surface = _surface(axes)
    shaped = values.reshape(len(values), *(len(axis.values) for axis in axes))
    last = np.moveaxis(shaped, [1 + axes.index(axis) for axis in surface], range(-len(surface), 0))
    return mean_of_present(last.reshape(-1, *last.shape[-len(surface) :]))


def _cells(axis: Coordinate) -> tuple[Array, Array]:
    """Return the order in which to draw the cells of an axis, and the edges between them."""
    edges = edges_of(axis)
    if axis.name == LONGITUDE:  # start after the widest gap, so that a region is in one piece
        east = np.sort(axis.values % 360)
        gaps = np.diff(east, prepend=east[-1] - 360)
        west = east[gaps.argmax()] if gaps.max() > 2 * np.median(gaps) else axis.values.min()
        edges = edges - (axis.values[:, None] - west + 1e-6) // 360 * 360
    order = np.argsort(edges[:, 0])
    return order, np.append(edges[order, 0], edges[order[-1], 1])


def _draw(axes: Axes, surface: Sequence[Coordinate], values: Array, **style: Any) -> Any:
    axes.set_facecolor("0.85")  # where nothing is scored
    axes.tick_params(labelsize=8)
    if sites := surface[0].sites:
        size = float(np.clip(30_000 / len(values), 1, 40))
        return axes.scatter(
            sites.longitudes, sites.latitudes, size, values, linewidths=0, rasterized=True, **style
        )
    (rows, north), (columns, east) = map(_cells, surface)
    return axes.pcolormesh(east, north, values[rows][:, columns], rasterized=True, **style)


def _draw_field(
    figure: Any, about: Description, field: Field, at: slice, default: Track, agent: Track
) -> None:
    all_axes = about.axes_of(field)
    surface = _surface(all_axes)
    is_observed = ~np.isnan(agent.targets[1:, ..., at])
    target = _on_surface(agent.targets[1:, ..., at], all_axes)
    model = _on_surface(np.where(is_observed, agent.states[1:, ..., at], np.nan), all_axes)
    errors = [_on_surface(track.errors[1:, ..., at], all_axes) for track in (default, agent)]  # type: ignore[index]
    upper, lower = figure.subplots(2, 2, sharex=True, sharey=True)
    averaged = [axis.name for axis in all_axes if axis not in surface and len(axis.values) > 1]
    over = "".join(f", mean over {plain(name)}" for name in averaged)
    figure.suptitle(with_units(field.name, field.units) + over)

    least, most = np.fmin.reduce([target, model], None), np.fmax.reduce([target, model], None)
    for axes, values, title in zip(
        upper, (target, model), ("Target", "With the agent"), strict=True
    ):
        image = _draw(axes, surface, values, cmap="viridis", vmin=least, vmax=most)
        axes.set_title(title, fontsize=10)
    figure.colorbar(image, ax=upper)

    largest = np.fmax.reduce(np.abs(errors), None, initial=1e-12)
    titles = "Error of default physics", "Error with the agent"
    for axes, values, title in zip(lower, errors, titles, strict=True):
        image = _draw(axes, surface, values, cmap="RdBu_r", vmin=-largest, vmax=largest)
        areas = np.where(np.isnan(values), 0.0, cell_sizes(surface))  # type: ignore[arg-type]
        rms = np.sqrt(np.nansum(areas * values**2) / max(areas.sum(), 1e-300))
        axes.set_title(f"{title} (RMS {rms:.3g})", fontsize=10)
        axes.set_xlabel("longitude (°E)", fontsize=9)
    figure.colorbar(image, ax=lower, label="model - target")
    for axes in (upper[0], lower[0]):
        axes.set_ylabel("latitude (°N)", fontsize=9)


def map_figure(about: Description, default: Track, agent: Track) -> Figure | None:
    """Return maps of the first scored quantities that have a target on a surface, if any has."""
    mapped = [
        (field, at)
        for field, at in places(about.fields_of("states"))
        if _surface(about.axes_of(field)) and np.isfinite(agent.targets[1:, ..., at]).any()
    ][:_MOST_FIELDS]
    if not mapped:
        return None
    figure = new_figure(10, 5.2 * len(mapped))
    parts = figure.subfigures(len(mapped), 1, squeeze=False)[:, 0]
    for part, (field, at) in zip(parts, mapped, strict=True):
        _draw_field(part, about, field, at, default, agent)
    return figure
