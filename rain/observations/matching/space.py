"""Pair each axis of a target with one of the model's, to plan how its values are moved."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rain.coordinates.axis_kinds import DEPTH, HEIGHT, LATITUDE, LONGITUDE, PRESSURE
from rain.coordinates.fields import Coordinate, size_of
from rain.observations.grids.axes import Axis, find_axes
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.vertical import Vertical, find_vertical
from rain.observations.matching.findings import Findings
from rain.observations.matching.levels import Interpolation, along_axis
from rain.observations.matching.placing import Placing
from rain.observations.matching.regridding import overlap_of
from rain.support.errors import RainError

#: The usual names of the dimension of an unstructured mesh.
_MESH_DIMENSIONS = ("cell", "cells", "ncells", "nCells", "ncol", "point", "points")
#: How each `Overlap.method` is described to the user.
_METHOD_TEXTS = {
    "conservative": "conservative",
    "points": "each point in the cell that holds it",
    "nearest": "by the mean of the nearest cells",
}
#: What a mean is called, by the horizontal axes that it has left.
_MEAN_NAMES: dict[tuple[str, ...], str] = {(): "global means", (LATITUDE,): "zonal means"}


def _north_then_east(axis: Coordinate) -> bool:
    """Return the key that sorts latitude before longitude."""
    return axis.name == LONGITUDE


def _shape_text(grid: Sequence[Coordinate]) -> str:
    """Describe a horizontal grid, as "94 x 192" or "18 latitudes"."""
    if len(grid) == 2:
        return " x ".join(str(len(axis.values)) for axis in grid)
    if not grid:
        return "one value"
    if grid[0].sites and grid[0].sites.shape:
        return " x ".join(map(str, grid[0].sites.shape))
    noun = "point" if grid[0].sites else grid[0].name
    plural = "s" if size_of(grid) > 1 else ""
    return f"{size_of(grid):,} {noun}{plural}"


def _note_regridding(
    target: list[Coordinate], model: list[Coordinate], method: str, findings: Findings
) -> None:
    """Tell the user how the target's horizontal grid was matched with the model's."""
    theirs, ours = _shape_text(target), _shape_text(model)
    has_sites = any(axis.sites for axis in (*target, *model))
    is_averaged = size_of(target) > 1 and len(model) < len(target) and not has_sites
    if not model and size_of(target) > 1:
        findings.cautions.append(
            f"the model's value has no place, so it is compared with the mean of all {theirs}. For "
            "one place, give the problem a 'grid', such as {'lat': 52, 'lon': 5}."
        )
    elif method == "coarser":
        means = "means"
        if len(model) != len(target):
            means = _MEAN_NAMES.get(tuple(axis.name for axis in target), means)
        findings.notes.append(f"{theirs}, against the same {means} of the model's {ours}")
    elif method != "same":
        findings.notes.append(f"{theirs} to {ours}, {_METHOD_TEXTS[method]}")
    elif model:
        how = f"averaged to {ours}" if is_averaged else "on the same grid"
        findings.notes.append(f"{theirs}, {how}")


def _by_name_alone(axis: Axis, model: Sequence[Coordinate], findings: Findings) -> Axis:
    """Give an axis with no coordinates those of the model's axis of the same name and length."""
    theirs = axis.coordinate
    ours = next((each for each in model if each.name == theirs.name), None)
    if ours is None and theirs.name in _MESH_DIMENSIONS:
        ours = next((each for each in model if each.sites), None)
    if theirs.is_labelled or ours is None or len(ours.values) != len(theirs.values):
        return axis
    if ours.is_labelled:
        findings.cautions.append(
            f"its '{axis.dimensions[0]}' has no coordinates, so it is taken in the model's order. "
            "Give it some."
        )
    return Axis(axis.dimensions, ours)


def left_over(axis: Axis) -> RainError:
    """Return the error for an axis that the model lacks."""
    name = axis.dimensions[0]
    return RainError(
        f"its axis '{name}', of {len(axis.coordinate.values):,}, is neither time nor an axis of "
        f"the model. Choose from it, as with .isel({name}=0), or take .mean('{name}'). If it is "
        "time, call it 'time'. If the model has it, give it units, such as degrees_north, and the "
        "problem a 'grid'. If it lists sites, see rain.across_sites."
    )


def _pressures(
    field: LabelledField, model: Sequence[Coordinate], axes: list[Axis]
) -> Vertical | None:
    """Return the target's pressures, if the model has levels and they are not plainly the same."""
    ours = next((axis for axis in model if axis.name == PRESSURE and axis.is_labelled), None)
    if ours is None:
        return None
    for theirs in (axis.coordinate for axis in axes):
        if theirs.name != PRESSURE or len(theirs.values) != len(ours.values):
            continue
        if not theirs.is_labelled:
            with suppress(RainError):  # with no pressures, the levels are taken in order
                return find_vertical(field.dataset, field.array)
            return None
        if np.allclose(np.sort(theirs.values), np.sort(ours.values), rtol=1e-4, atol=0):
            return None
    return find_vertical(field.dataset, field.array)


def _with_pressures(axes: list[Axis], vertical: Vertical, field: LabelledField) -> list[Axis]:
    """Return the axes, with the vertical one in hPa. It is empty if the pressures vary by place."""
    along = (vertical.dimension,) if vertical.dimension in field.array.dims else ()
    hpa = np.zeros(0) if vertical.fixed_hpa is None else vertical.fixed_hpa
    others = [axis for axis in axes if axis.coordinate.is_horizontal or axis.dimensions != along]
    return [Axis(along, Coordinate(PRESSURE, "hPa", hpa)), *others]


def _partners(
    model: Sequence[Coordinate], axes: list[Axis], may_broadcast: bool
) -> list[Axis | None]:
    """Return the target's axis for each of the model's, and raise if either has one left over."""
    partners = []
    for ours in model:
        namesakes = (axis for axis in axes if axis.coordinate.name == ours.name)
        partners.append(next(namesakes, None))
    for axis in axes:
        if axis not in partners and len(axis.coordinate.values) > 1:
            raise left_over(axis)
    for ours, theirs in zip(model, partners, strict=True):
        if theirs is None and not may_broadcast and len(ours.values) > 1:
            raise RainError(
                f"the model's values lie along {ours.label}, and it has no such axis. Add one, or "
                "score a quantity that has none."
            )
    return partners


def _note_radians(surface: Sequence[Coordinate], whose: str, findings: Findings) -> None:
    """Warn of positions that span the Earth if they are radians, and a few degrees if not."""
    values = {axis.name: axis.values for axis in surface}
    if surface and (sites := surface[0].sites):
        values = {LATITUDE: sites.latitudes, LONGITUDE: sites.longitudes}
    if LATITUDE not in values:
        return
    latitudes = values[LATITUDE]
    is_small = abs(latitudes).max() < 1.001 * math.pi / 2
    is_small &= abs(values.get(LONGITUDE, latitudes)).max() < 1.001 * math.tau
    if is_small and np.ptp(latitudes) > 0:
        findings.cautions.append(
            f"{whose} latitudes lie within {abs(latitudes).max():.3g} degrees of the equator, so "
            "they may be radians. If so, convert them with np.degrees."
        )


def _as_models_vertical(axis: Axis, model: Sequence[Coordinate], findings: Findings) -> Axis:
    """Return heights as depths, or the reverse, if that is what the model has."""
    theirs = axis.coordinate
    names = {each.name for each in model}
    other = {DEPTH: HEIGHT, HEIGHT: DEPTH}.get(theirs.name)
    if other is None or not theirs.is_labelled:
        return axis
    is_negative = theirs.values.max() <= 0 and theirs.values.min() < 0
    name = other if other in names and theirs.name not in names else theirs.name
    ours = next((each for each in model if each.name == name and each.is_labelled), None)
    if ours is None:
        return axis
    sign = -1 if is_negative != (ours.values.max() <= 0 and ours.values.min() < 0) else 1
    if (name != theirs.name) != (sign < 0):  # which its own labels do not bear out
        findings.cautions.append(
            f"its '{theirs.name}' is taken as the model's {name}, times {sign}. Give it the "
            "attribute 'positive', as 'up' or 'down'."
        )
    edges = None if theirs.edges is None else np.sort(sign * theirs.edges)
    return Axis(
        axis.dimensions, replace(theirs, name=name, values=sign * theirs.values, edges=edges)
    )


def placing(
    field: LabelledField, model: Sequence[Coordinate], findings: Findings, may_broadcast: bool
) -> Placing:
    """Plan how to move a field's values to a model's axes.

    Args:
        field: The variable in one file.
        model: The axes of the model's quantity, in C order.
        findings: Where to note how the axes were matched.
        may_broadcast: Whether the field may be repeated along an axis that it lacks. Weights and
            masks may, but a target may not.
    """
    axes = find_axes(field)
    vertical = _pressures(field, model, axes)
    if vertical:
        axes = _with_pressures(axes, vertical, field)
    axes = [_by_name_alone(axis, model, findings) for axis in axes]
    axes = [_as_models_vertical(axis, model, findings) for axis in axes]
    surface = [axis for axis in axes if axis.coordinate.is_horizontal]
    surface.sort(key=lambda axis: _north_then_east(axis.coordinate))
    model_surface = sorted((axis for axis in model if axis.is_horizontal), key=_north_then_east)
    model_others = [axis for axis in model if not axis.is_horizontal]
    others = [axis for axis in axes if axis not in surface]
    partners = _partners(model_others, others, may_broadcast)

    interpolations: list[Interpolation | None] = []
    varying_levels = None
    for ours, theirs in zip(model_others, partners, strict=True):
        if ours.name == PRESSURE and vertical and vertical.fixed_hpa is None:
            varying_levels = vertical, ours.values
            interpolations.append(None)
            findings.notes.append(
                f"its own pressures to {len(ours.values)} levels, in log pressure"
            )
        else:
            interpolations.append(along_axis(theirs.coordinate if theirs else None, ours, findings))

    target_surface = [axis.coordinate for axis in surface]
    _note_radians(target_surface, "its", findings)
    _note_radians(model_surface, "the model's", findings)
    overlap = overlap_of(target_surface, model_surface)
    if not may_broadcast or overlap.method not in ("coarser", "same"):
        _note_regridding(target_surface, model_surface, overlap.method, findings)
    dimensions = [theirs.dimensions if theirs else () for theirs in partners]
    dimensions.append(tuple(name for axis in surface for name in axis.dimensions))

    # Values are moved with the surface last, and must then be put back in the model's order.
    positions = np.arange(size_of(model)).reshape([len(axis.values) for axis in model])
    positions = positions.transpose([model.index(axis) for axis in (*model_others, *model_surface)])
    positions = positions.reshape(-1, size_of(model_surface))
    return Placing(field, dimensions, interpolations, varying_levels, overlap, positions)
