"""Draw what each parameter does to the time mean of each field."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rain.coordinates.fields import Field, field_slices
from rain.reports.maps import long_axes
from rain.reports.surfaces import colour_limit, draw_map, on_surface, surface_of
from rain.rollouts.description import Description
from rain.support.arrays import Array, mean_of_present
from rain.support.figures import PALETTE, new_figure, plain, with_units

_MOST_PARAMETERS = 12
_MOST_COLUMNS = 4


def _strongest(effects: Array) -> list[int]:
    """Return the parameters to draw, in their own order."""
    sizes = np.nansum(effects.reshape(len(effects), -1) ** 2, 1)
    return sorted(np.argsort(-sizes)[:_MOST_PARAMETERS].tolist())


def _draw_maps(part: Any, about: Description, field: Field, effects: dict[str, Array]) -> None:
    all_axes = about.axes_of(field)
    maps = {name: on_surface(each[None], all_axes) for name, each in effects.items()}
    largest = colour_limit(np.array(list(maps.values())))
    columns = min(len(maps), _MOST_COLUMNS)
    panels = part.subplots(math.ceil(len(maps) / columns), columns, squeeze=False).ravel()
    for axes, (name, values) in zip(panels, maps.items(), strict=False):
        looks = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
        image = draw_map(axes, surface_of(all_axes), values, **looks)
        axes.set_title(plain(name), fontsize=10)
        axes.set_xlabel("longitude (°E)", fontsize=8)
    for axes in panels[::columns]:
        axes.set_ylabel("latitude (°N)", fontsize=8)
    for axes in panels[len(maps) :]:
        axes.set_axis_off()
    part.colorbar(image, ax=panels.tolist(), label=with_units(field.name, field.units))


def _draw_lines(part: Any, about: Description, field: Field, effects: dict[str, Array]) -> None:
    """Draw a field along its longest axis, as a mean over any others."""
    axes = part.subplots()
    all_axes = about.axes_of(field)
    along = max(all_axes, key=lambda axis: len(axis.values))
    order = np.argsort(along.values)
    for number, (name, effect) in enumerate(effects.items()):
        shaped = effect.reshape([len(axis.values) for axis in all_axes])
        by_point = np.moveaxis(shaped, all_axes.index(along), -1).reshape(-1, len(order))
        colour = PALETTE[-1 - number % len(PALETTE)]
        line = "-" if number < len(PALETTE) else "--"
        values = mean_of_present(by_point)[order]
        axes.plot(along.values[order], values, line, marker=".", color=colour, label=plain(name))
    if along.names:
        axes.set_xticks(along.values, [plain(name) for name in along.names])
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel=plain(along.label), ylabel=with_units(field.name, field.units))
    axes.grid(alpha=0.25)
    axes.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def effects_figure(about: Description, effects: Array) -> Figure | None:
    """Draw (parameter, *state) effects, or return None if every field is a single number."""
    drawn = [each for each in field_slices(about.fields_of("states")) if long_axes(about, each[0])]
    if not drawn:
        return None
    chosen = _strongest(effects)
    map_height = 2.6 * math.ceil(len(chosen) / _MOST_COLUMNS) + 0.4
    are_maps = [bool(surface_of(about.axes_of(field))) for field, _ in drawn]
    heights = [map_height if is_map else 3.0 for is_map in are_maps]
    figure = new_figure(12, sum(heights))
    parts = figure.subfigures(len(drawn), 1, squeeze=False, height_ratios=heights)[:, 0]
    for part, (field, at), is_map in zip(parts, drawn, are_maps, strict=True):
        by_name = {about.actions[index].name: effects[index][..., at] for index in chosen}
        part.suptitle(f"Effects on {plain(field.name)}")
        (_draw_maps if is_map else _draw_lines)(part, about, field, by_name)
    return figure
