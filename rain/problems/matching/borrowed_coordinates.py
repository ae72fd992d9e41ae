"""Let a model that has no coordinates borrow those of its target or weights, in their order."""

from dataclasses import replace

import numpy as np

from rain.coordinates.axis_kinds import LATITUDE, PRESSURE
from rain.coordinates.fields import Coordinate, Field, size_of
from rain.observations.grids.axes import find_axes
from rain.observations.grids.labelled import LabelledField
from rain.observations.matching.findings import Findings
from rain.observations.matching.space import left_over
from rain.observations.units import words
from rain.simulators.layout import Layout
from rain.simulators.on_grid import Axes, is_flattening_of
from rain.support.errors import RainError

#: Words in the name of an ensemble's axis, which must never be taken for one of the model's.
_ENSEMBLES = {"member", "members", "number", "realization", "ens", "ensemble", "expver", "run"}


def _shape_text(axes: Axes) -> str:
    """Describe some axes, as "8 latitude x 16 longitude"."""
    return " x ".join(f"{len(axis.values)} {axis.name}" for axis in axes) or "one value"


def axes_to_match(source: LabelledField, ours: Axes, findings: Findings) -> Axes:
    """Return a model's axes, with the source's in place of those that have no coordinates."""
    names = {axis.name for axis in ours if axis.is_labelled}
    has_surface = any(axis.is_horizontal for axis in ours)
    # The source's spare axes are those that no labelled axis of the model accounts for.
    long_axes = [axis for axis in find_axes(source) if len(axis.coordinate.values) > 1]
    spare = [
        axis
        for axis in long_axes
        if axis.coordinate.name not in names and not (has_surface and axis.coordinate.is_horizontal)
    ]
    for axis in spare:
        if words(axis.coordinate.name) & _ENSEMBLES:
            raise left_over(axis)
    theirs = tuple(axis.coordinate for axis in spare)
    unlabelled = [index for index, axis in enumerate(ours) if not axis.is_labelled]
    has_labels = any(axis.is_labelled for axis in theirs)
    if not unlabelled:
        # Here it is the source that may lack coordinates, and be matched by its shape alone.
        is_only_numbers = len(spare) == len(long_axes) and not has_labels
        if not (theirs and is_only_numbers and is_flattening_of(theirs, ours)):
            return ours
        findings.cautions.append(
            f"its {_shape_text(theirs)} have no coordinates, so they are taken in the model's "
            f"order, as {_shape_text(ours)}. Give it coordinates."
        )
        return theirs
    first, last = unlabelled[0], unlabelled[-1]
    replaced = ours[first : last + 1]
    is_flattened = len(theirs) == 1 and size_of(theirs) == size_of(replaced)
    if not (is_flattening_of(replaced, theirs) or is_flattened):
        shape = " x ".join(str(len(axis.values)) for axis in replaced)
        raise RainError(
            f"it has {_shape_text(theirs)} at each time, and the model has {shape} values with no "
            "coordinates. Give the problem a 'grid', as grid={'lat': lat, 'lon': lon}. If one of "
            "its axes is time, call it 'time'."
        )
    if has_labels:
        findings.cautions.append(
            "the model has no coordinates, so its values are taken to be "
            f"{_shape_text(theirs)}, in the order given. To match them by place, give the problem "
            "a 'grid'."
        )
    return ours[:first] + theirs + ours[last + 1 :]


def _with_widths(axis: Coordinate) -> Coordinate:
    """Return an axis whose cells are as wide as its points are apart, as stored runs had them."""
    if axis.name not in (LATITUDE, PRESSURE) or axis.widths is not None or len(axis.values) < 2:
        return axis
    order = np.argsort(axis.values)
    return replace(axis, widths=np.gradient(axis.values[order])[np.argsort(order)])


def with_lent_axes(layout: Layout, index: int, axes: Axes) -> Layout:
    """Return the layout, with some labelled axes given to the scored quantity at `index`.

    Nothing changes if the quantity has coordinates already, or if the axes do not fit it.
    """
    field = layout.scored[index]
    ours = layout.axes_of(field)
    if all(axis.is_labelled for axis in ours) or not all(axis.is_labelled for axis in axes):
        return layout
    if not is_flattening_of(ours, axes):
        return layout
    axes = tuple(map(_with_widths, axes))
    # The leading axes are those of a local problem's points, and the rest are the quantity's own.
    points = size_of(layout.point_axes)
    count = next(n for n in range(len(axes) + 1) if size_of(axes[:n]) == points)
    scored = list(layout.scored)
    scored[index] = Field(field.name, field.units, axes[count:])
    fields = tuple(scored)
    observed = fields if layout.scored is layout.observed else layout.observed
    return replace(layout, point_axes=axes[:count], observed=observed, scored=fields)
