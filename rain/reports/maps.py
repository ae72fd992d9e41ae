"""Maps of the observed time means, and of each controller's error in them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE
from rain.coordinates.cells import cell_sizes, edges_of
from rain.coordinates.fields import Coordinate, Field, field_slices
from rain.rollouts.description import Description
from rain.support import figures as style
from rain.support.arrays import Array, mean_of_present
from rain.support.figures import new_figure, plain, with_units
from rain.verification.skill import Skill

_MOST_FIELDS = 4
_SHARE_IN_SCALE = 0.995  # of the errors, that lie within the colour scale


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


def draw_map(axes: Axes, surface: Sequence[Coordinate], values: Array, **looks: Any) -> Any:
    """Draw values at sites or on a grid, and return what a colour bar needs."""
    axes.set_facecolor("0.85")  # where nothing is scored
    axes.tick_params(labelsize=8)
    if sites := surface[0].sites:
        size = _marker_area(len(values))
        return axes.scatter(
            sites.longitudes, sites.latitudes, size, values, linewidths=0, rasterized=True, **looks
        )
    rows, north = _cells(surface[0])
    columns, east = _cells(surface[1])
    return axes.pcolormesh(east, north, values[rows][:, columns], rasterized=True, **looks)


class _Means(NamedTuple):
    """One quantity's time means, each with a first axis for the parts of the observations."""

    target: Array
    errors: dict[str, Array]  # by controller, in words
    is_held_out: Array  # where nothing was trained on


def _means_of(skill: Skill, at: slice, agent: int) -> _Means:
    """Return the means of the quantity that lies `at` some place in the state."""
    # These are (part, controller, ...), and the part that was trained on comes first.
    targets = np.array([each[..., at] for each in skill.targets.values()])
    errors = np.array([each[..., at] for each in skill.states.values()]) - targets
    copies = {"default physics": 0, "the best constant": 1, "the policy": 2 + agent}
    is_observed = ~np.isnan(targets[:, 0])
    is_held_out = is_observed[1:].any(0) & ~is_observed[0]
    return _Means(
        target=targets[:, 0],
        errors={name: errors[:, copy] for name, copy in copies.items()},
        is_held_out=is_held_out[None].astype(float),
    )


def _outline(axes: Axes, surface: Sequence[Coordinate], is_inside: Array) -> None:
    """Draw the edges of some cells, or a ring round each of some sites."""
    if sites := surface[0].sites:
        ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.4}
        size = _marker_area(len(is_inside))
        axes.scatter(sites.longitudes[is_inside], sites.latitudes[is_inside], size, **ring)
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


def _draw_maps(
    figure: Any, field: Field, all_axes: Sequence[Coordinate], means: _Means, in_a_row: bool
) -> None:
    """Draw four maps of one quantity: the observations, and the error of each controller."""
    surface = surface_of(all_axes)
    shape = (1, 4) if in_a_row else (2, 2)
    panels = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False)
    first, *others = panels.ravel()
    is_held_out = on_surface(means.is_held_out, all_axes) > 0
    averaged = [axis.name for axis in all_axes if axis not in surface and len(axis.values) > 1]
    over = "".join(f", mean over {plain(name)}" for name in averaged)
    outlined = ". The held-out places are outlined" if is_held_out.any() else ""
    figure.suptitle(with_units(field.name, field.units) + over + outlined)

    image = draw_map(first, surface, on_surface(means.target, all_axes), cmap="viridis")
    first.set_title("Observed", fontsize=10)
    figure.colorbar(image, ax=first)
    errors = {name: on_surface(each, all_axes) for name, each in means.errors.items()}
    largest = colour_limit(np.array(list(errors.values())))
    for axes, (name, values) in zip(others, errors.items(), strict=True):
        image = draw_map(axes, surface, values, cmap="RdBu_r", vmin=-largest, vmax=largest)
        areas = np.where(np.isnan(values), 0.0, cell_sizes(surface))  # type: ignore[arg-type]
        rms = np.sqrt(np.nansum(areas * values**2) / max(areas.sum(), 1e-300))
        axes.set_title(f"Error of {name} (RMS {rms:.3g})", fontsize=10)
        if axes is others[-1] or not in_a_row:
            figure.colorbar(image, ax=axes, extend="both")
    if is_held_out.any():
        for axes in panels.ravel():
            _outline(axes, surface, is_held_out)
    for axes in panels[-1]:
        axes.set_xlabel("longitude (°E)", fontsize=9)
    for axes in panels[:, 0]:
        axes.set_ylabel("latitude (°N)", fontsize=9)


def _draw_lines(figure: Any, field: Field, along: Coordinate, means: _Means) -> None:
    """Draw a quantity that lies along one axis: its time means, and their errors beside them."""
    left, right = figure.subplots(1, 2, sharex=True)
    order = np.argsort(along.values)
    x = along.values[order]
    target = mean_of_present(means.target).ravel()[order]
    left.plot(x, target, color=style.OBSERVED, linewidth=2.5, label="observed")
    colours = style.DEFAULT, style.CONSTANT, style.AGENT
    widths = 2.5, 1.2, 1.2  # the constant may lie on default physics
    for (name, errors), colour, width in zip(means.errors.items(), colours, widths, strict=True):
        error = mean_of_present(errors).ravel()[order]
        left.plot(x, target + error, color=colour, linewidth=width, label=name)
        right.plot(x, error, color=colour, linewidth=width)
    edges = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]]
    held_out = np.flatnonzero(means.is_held_out.ravel()[order])
    for axes, title in ((left, "Time mean"), (right, "Error of the mean")):
        for index in held_out:
            label = "held out" if index == held_out[0] else None
            axes.axvspan(edges[index], edges[index + 1], color="0.88", linewidth=0, label=label)
        axes.set(title=title, ylabel=with_units(field.name, field.units))
        axes.set_xlabel(with_units(along.name, along.units))
        axes.grid(alpha=0.25)
    left.legend(fontsize=8)


def long_axes(about: Description, field: Field) -> list[Coordinate]:
    """Return a field's axes that have more than one point."""
    return [axis for axis in about.axes_of(field) if len(axis.values) > 1]


def _has_no_detail(target: Array) -> bool:
    """Return whether a target is only a global mean, or a few bands."""
    values = target[np.isfinite(target)].astype(np.float32)
    return len(np.unique(values)) < math.sqrt(len(values))


def has_maps(about: Description) -> bool:
    """Return whether any scored quantity can be drawn as a map."""
    return any(surface_of(about.axes_of(field)) for field in about.fields_of("states"))


def map_figure(about: Description, skill: Skill, agent: int = 0) -> Figure | None:
    """Draw up to four observed quantities, or return None if none can be drawn.

    Those that were observed in detail come first. A quantity that lies along a single axis is drawn
    as lines. `agent` is the position among the seeds of the policy to draw.
    """
    drawn = []
    for field, at in field_slices(about.fields_of("states")):
        means = _means_of(skill, at, agent)
        is_map = bool(surface_of(about.axes_of(field)))
        if np.isfinite(means.target).any() and (is_map or len(long_axes(about, field)) == 1):
            drawn.append((field, means, is_map))
    drawn.sort(key=lambda each: _has_no_detail(each[1].target))
    drawn = drawn[:_MOST_FIELDS]
    if not drawn:
        return None
    in_a_row = sum(is_map for _, _, is_map in drawn) > 1
    map_height = 2.4 if in_a_row else 5.2
    heights = [map_height if is_map else 3.4 for _, _, is_map in drawn]
    figure = new_figure(14 if in_a_row else 10, sum(heights))
    parts = figure.subfigures(len(drawn), 1, squeeze=False, height_ratios=heights)[:, 0]
    for part, (field, means, is_map) in zip(parts, drawn, strict=True):
        if is_map:
            _draw_maps(part, field, about.axes_of(field), means, in_a_row)
        else:
            _draw_lines(part, field, long_axes(about, field)[0], means)
    return figure
