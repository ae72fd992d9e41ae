"""Maps of the observed time means, and of each controller's error in them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rain.coordinates.cells import cell_sizes
from rain.coordinates.fields import Coordinate, Field, field_slices
from rain.reports.surfaces import colour_limit, draw_map, on_surface, outline, surface_of
from rain.rollouts.description import Description
from rain.support import figures as style
from rain.support.arrays import Array, mean_of_present
from rain.support.figures import new_figure, plain, with_units
from rain.verification.skill import Skill

_MOST_FIELDS = 4


class _Means(NamedTuple):
    """One quantity's time means, each with a first axis for the parts of the observations."""

    target: Array
    errors: dict[str, Array]  # by controller, in words
    is_held_out: Array  # where nothing was trained on


def _means_of(about: Description, skill: Skill, at: slice, agent: int) -> _Means:
    """Return the means of the quantity that lies `at` some place in the state."""
    # These are (part, controller, ...), and the part that was trained on comes first.
    targets = np.array([each[..., at] for each in skill.targets.values()])
    if about.skill_weights is not None:  # a blind test's places must stay out of sight
        targets = np.where(about.skill_weights[..., at] > 0, targets, np.nan)
    errors = np.array([each[..., at] for each in skill.states.values()]) - targets
    copies = {"default physics": 0, "the best constant": 1, "the policy": 2 + agent}
    is_observed = ~np.isnan(targets[:, 0])
    is_held_out = is_observed[1:].any(0) & ~is_observed[0]
    return _Means(
        target=targets[:, 0],
        errors={name: errors[:, copy] for name, copy in copies.items()},
        is_held_out=is_held_out[None].astype(float),
    )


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
            outline(axes, surface, is_held_out)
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
        means = _means_of(about, skill, at, agent)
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
