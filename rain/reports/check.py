"""The page of `rain check`, which sets default physics beside each matched target."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rain.coordinates.fields import MEAN, Coordinate, Field, field_slices
from rain.problems.side_by_side import Series, SideBySide
from rain.problems.task import Task
from rain.reports.html import data_url, write_page
from rain.reports.skill import PARTS
from rain.reports.surfaces import colour_limit, draw_map, on_surface, outline, surface_of
from rain.reports.tables import Cell, Table
from rain.rollouts.comparisons import HELD_OUT, TRAINED
from rain.support import figures as style
from rain.support.arrays import Array, mean_of_present
from rain.support.figures import new_figure, plain, save_figure, with_units

_MOST_SITES = 24
_COLUMNS = 3  # of panels, one for each site
_TICKS = 3  # for each column's width
_FEW_TIMES = 60  # up to which each has a marker
_LOOKS = {"default physics": style.DEFAULT, "target": style.OBSERVED}


def _draw_maps(part: Any, all_axes: Sequence[Coordinate], means: Array, is_held: Array) -> None:
    """Draw the target, the model and their difference, from (2, ...) time means."""
    surface = surface_of(all_axes)
    model, target = (on_surface(each[None], all_axes) for each in means)
    panels = part.subplots(1, 3, sharex=True, sharey=True)
    low, high = np.nanquantile([model, target], [0.002, 0.998])
    for axes, values in zip(panels, (target, model), strict=False):
        image = draw_map(axes, surface, values, cmap="viridis", vmin=low, vmax=high)
    part.colorbar(image, ax=panels[:2], extend="both", pad=0.01)
    most = colour_limit(model - target)
    image = draw_map(panels[2], surface, model - target, cmap="RdBu_r", vmin=-most, vmax=most)
    part.colorbar(image, ax=panels[2], extend="both")
    is_held = on_surface(is_held[None].astype(float), all_axes) > 0
    for axes, title in zip(panels, ("Target", "Default physics", "Model less target"), strict=True):
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("longitude (°E)", fontsize=8)
        outline(axes, surface, is_held)
    panels[0].set_ylabel("latitude (°N)", fontsize=8)


def _draw_profile(
    axes: Axes, all_axes: Sequence[Coordinate], along: Coordinate, means: Array, is_held: Array
) -> None:
    """Draw (2, ...) time means along one axis, as a plain mean over any others."""

    def profile(values: Array) -> Array:
        shaped = values.reshape([len(axis.values) for axis in all_axes])
        last = np.moveaxis(shaped, all_axes.index(along), -1)
        return mean_of_present(last.reshape(-1, len(along.values)))

    order = np.argsort(along.values)
    held = np.flatnonzero(profile(is_held.astype(float)) == 1)
    line = "" if along.names else "-"
    for (label, colour), values in zip(_LOOKS.items(), map(profile, means), strict=True):
        axes.plot(along.values[order], values[order], f".{line}", color=colour, label=label)
        axes.plot(along.values[held], values[held], "o", color=colour, fillstyle="none")
    if 0 < len(along.names) <= _MOST_SITES:
        axes.set_xticks(along.values, [plain(name) for name in along.names])
    axes.set_xlabel(plain(along.label), fontsize=8)
    axes.set_title("Time mean", fontsize=10)


def _label_times(axes: Axes, task: Task, site: str, ticks: int) -> None:
    clock = next((each.clock for each in task.sites if each.name == site), task.clock)
    problem = task.problem
    if clock is None or problem.hindcast:
        axes.set_xlabel("decision", fontsize=8)
        return
    decisions = np.linspace(0, problem.episode_steps, 2 * ticks + 1)[1::2].round().astype(int)
    dates = [clock.label_at(problem.spin_up + problem.substeps * each) for each in decisions]
    axes.set_xticks(decisions, [str(each) for each in dates])


def _draw_series(part: Any, task: Task, run: SideBySide, name: str, sites: list[str]) -> None:
    """Draw the mean over space through time, at each site."""
    columns = min(len(sites), _COLUMNS)
    for number, site in enumerate(sites, start=1):
        axes = part.add_subplot(math.ceil(len(sites) / columns), columns, number)
        for kind, line, suffix in ((TRAINED, "-", ""), (HELD_OUT, "--", ", held out")):
            rows = sorted(run.series.get(Series(name, kind, site), ()))
            marker = "." if len(rows) <= _FEW_TIMES else ""
            for column, (label, colour) in enumerate(_LOOKS.items() if rows else (), start=1):
                points = np.transpose(rows)[[0, column]]
                axes.plot(*points, marker + line, color=colour, linewidth=1, label=label + suffix)
        axes.set_title(plain(site) or "Mean over the observed places", fontsize=10)
        _label_times(axes, task, site, _TICKS * (1 + (columns == 1)))


def _figure(task: Task, run: SideBySide, field: Field, at: slice) -> Figure:
    """Draw one quantity: any maps, a profile along each other axis, and its course in time."""
    by_part = {part: each.mean[..., at] for part, each in run.means.items()}
    is_held = np.isnan(by_part[TRAINED][1]) & ~np.isnan(by_part.get(HELD_OUT, by_part[TRAINED])[1])
    means = np.where(is_held, by_part.get(HELD_OUT, np.nan), by_part[TRAINED])
    all_axes = task.layout.axes_of(field)
    surface = surface_of(all_axes)
    others = [axis for axis in all_axes if len(axis.values) > 1 and axis not in surface]
    sites = list(dict.fromkeys(each.site for each in run.series if each.quantity == field.name))
    sites = sites[:_MOST_SITES] or [""]

    heights = (
        [2.9] * bool(surface) + [2.6] * bool(others) + [2.4 * math.ceil(len(sites) / _COLUMNS)]
    )
    figure = new_figure(13, sum(heights) + 0.6)
    parts = list(figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0])
    if surface:
        _draw_maps(parts.pop(0), all_axes, means, is_held)
    on_maps = len(figure.axes)
    for number, along in enumerate(others, start=1):
        _draw_profile(parts[0].add_subplot(1, len(others), number), all_axes, along, means, is_held)
    _draw_series(parts[-1], task, run, field.name, sites)
    entries: dict[str, Any] = {}
    for axes in figure.axes[on_maps:]:
        axes.set_ylabel(with_units(field.name, field.units), fontsize=8)
        axes.tick_params(labelsize=8)
        axes.grid(alpha=0.25)
        entries |= {
            label: line for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    figure.legend(
        list(entries.values()), list(entries), loc="outside lower center", ncols=4, frameon=False
    )
    statistic = "" if field.statistic == MEAN else f", {field.statistic}"
    figure.suptitle(with_units(field.name, field.units) + statistic)
    return figure


def ranges_table(task: Task, run: SideBySide) -> Table:
    """Return the range of each quantity, in the target and in the model."""
    rows: list[list[Cell]] = []
    for field, at in field_slices(task.layout.scored):
        for part, means in run.means.items():
            if (ranges := run.ranges.get(Series(field.name, part))) is not None:
                share = np.mean(means.weight[0][..., at] > 0)
                model, target = (f"{low:z.4g} to {high:z.4g}" for low, high in ranges)
                units = "" if field.units == "1" else field.units
                rows.append([field.name, PARTS[part], f"{share:.0%}", target, model, units])
    columns = ["Variable", "Part", "Places", "Target", "Default physics", "Units"]
    return Table("ranges", "The values that are compared, in the model's units.", columns, rows)


def write_check(
    task: Task, run: SideBySide, title: str, warnings: list[str], notes: list[str], page: Path
) -> None:
    """Write the page, and each quantity's figure beside it."""
    pictures = []
    caption = (
        "The model is shown only where and when there are observations. Places that are held out "
        "are outlined or ringed, and grey ones are not scored."
    )
    for number, (field, at) in enumerate(field_slices(task.layout.scored), start=1):
        if any(each.quantity == field.name for each in run.ranges):
            file = page.with_name(f"quantity_{number}.png")
            save_figure(_figure(task, run, field, at), file, dpi=110)
            pictures.append((data_url(file), f"{field.name}. {caption}"))
    found = {"warnings": warnings, "notes": notes, "ranges": ranges_table(task, run)}
    write_page("check.html", page, title=title, figures=pictures, **found)
