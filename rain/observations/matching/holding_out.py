"""Find which observations a `hold_out` mask hides from training."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from rain.coordinates.calendars import DAY, Calendar
from rain.coordinates.fields import Coordinate, size_of
from rain.observations.grids.axes import find_axes
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.times import Times
from rain.observations.matching.findings import Findings
from rain.observations.matching.inputs import as_dataset
from rain.observations.matching.periods import Periods, in_calendar
from rain.observations.matching.placing import Placing
from rain.observations.matching.space import placing
from rain.observations.matching.stamps import own_periods
from rain.support.arrays import Array
from rain.support.errors import RainError

_LEAST_MASKED_SHARE = 0.5 - 1e-6  # the share of a cell that must lie in the mask
_NO_LEAP = Calendar.named("noleap")
_YEAR = 365 * DAY
_SAME_TIMES = "Make it from the target's own time axis, as with target.time.dt.year > 2010."


def _in_year_one(moments: Array, calendar: Calendar) -> Array:
    """Return some moments with their dates moved into year 1, which has no leap day."""
    labels = calendar.labels(moments)
    return np.array([_NO_LEAP.seconds(label._replace(year=1)) for label in labels])


def _within_a_year(periods: Periods) -> tuple[Array, Array]:
    """Return the starts and ends, moved so that all the periods start in the same year."""
    starts = _in_year_one(periods.starts, periods.calendar)
    ends = _in_year_one(periods.ends, periods.calendar)
    crosses_new_year = (ends <= starts) & (periods.ends > periods.starts)
    return starts, np.where(crosses_new_year, ends + _YEAR, ends)


def _over_three_years(seconds: Array) -> Array:
    """Repeat moments a year earlier and later, to meet periods that cross the new year."""
    return np.concatenate([seconds - _YEAR, seconds, seconds + _YEAR])


def _overlapping(source: Times, mask: Times) -> list[Array]:
    """Return, for each of the source's times, the mask's times whose periods overlap its own."""
    observed = own_periods(source)
    masked = own_periods(mask)
    if observed.repeats and not masked.repeats and masked.span > 367 * DAY:
        raise RainError(
            "'hold_out' names years, and the target is a climatology, in which they are already "
            "mixed. Give the whole record, as rain.Observations(source, climatology=True)."
        )
    if observed.repeats or masked.repeats:
        source_starts, source_ends = _within_a_year(observed)
        mask_starts, mask_ends = map(_over_three_years, _within_a_year(masked))
    else:
        source_starts, source_ends = observed.starts, observed.ends
        mask_starts = in_calendar(masked.starts, masked.calendar, observed.calendar)
        mask_ends = in_calendar(masked.ends, masked.calendar, observed.calendar)
    # An instant counts as one second, so that it can lie inside a period.
    mask_ends = np.maximum(mask_ends, mask_starts + 1)
    source_ends = np.maximum(source_ends, source_starts + 1)
    order = np.argsort(mask_starts, kind="stable")
    latest_ends = np.maximum.accumulate(mask_ends[order])
    lows = np.searchsorted(latest_ends, source_starts, "right")
    highs = np.searchsorted(mask_starts[order], source_ends, "left")
    return [order[low:high] % mask.count for low, high in zip(lows, highs, strict=True)]


def _by_label(source_labels: Array, mask_labels: Array) -> list[Array]:
    """Return, for each of the source's labels, the mask's time that has the same, if one has."""
    indices = {label: np.array([index]) for index, label in enumerate(mask_labels.tolist())}
    return [indices.get(label, np.zeros(0, int)) for label in source_labels.tolist()]


def mask_times(source: Times, mask: Times) -> list[Array]:
    """Return, for each of a source's times, the mask's times that apply to it."""
    if mask.count == 1 and mask.dimension is None:
        return [np.zeros(1, int)] * source.count
    if source.stamps is not None and mask.stamps is not None:
        if source.calendar == mask.calendar and np.isin(source.stamps, mask.stamps).all():
            return _by_label(source.stamps, mask.stamps)
        return _overlapping(source, mask)
    is_by_year = str(mask.dimension).lower().startswith("year") and mask.numbers is not None
    if source.stamps is not None and is_by_year and not source.repeats:
        years = np.array([label.year for label in source.calendar.labels(source.stamps)])
        return _by_label(years, mask.numbers)  # type: ignore[arg-type]
    if source.numbers is not None and mask.numbers is not None:
        return _by_label(source.numbers, mask.numbers)
    has_labels = [each.stamps is not None or each.numbers is not None for each in (source, mask)]
    if source.count == mask.count and not all(has_labels):
        return list(np.arange(mask.count)[:, None])
    if source.count == 1:
        raise RainError(
            "'hold_out' varies in time, and the target has no time axis. Hold out places instead."
        )
    raise RainError(f"the times of 'hold_out' cannot be matched with the target's. {_SAME_TIMES}")


@dataclass(frozen=True, eq=False)
class HoldOut:
    """A labelled mask, which is true where observations are held out."""

    mask: LabelledField

    @classmethod
    def of(cls, given: Any) -> "HoldOut":
        """Return the mask in an xarray array of booleans."""
        numbers = given.astype(float).rename("hold_out").drop_attrs(deep=False)
        return cls(LabelledField(as_dataset(numbers), "hold_out"))

    def on(self, axes: Sequence[Coordinate], times: Times) -> "PlacedHoldOut":
        """Return the mask on some axes and at some times."""
        try:
            place = placing(self.mask, axes, Findings(""), may_broadcast=True)
        except RainError as error:
            raise RainError(f"'hold_out' does not fit: {error}") from None
        return PlacedHoldOut(place, mask_times(times, self.mask.times), size_of(axes))

    def on_source(
        self, source: LabelledField, times: Times, on_model: "PlacedHoldOut", regridding: Placing
    ) -> "HiddenCells | ReachingCells":
        """Return the mask on a file's own grid, so that it can be applied before regridding."""
        axes = [axis for axis in find_axes(source) if axis.dimensions]
        dimensions = [name for axis in axes for name in axis.dimensions]
        with suppress(RainError):
            placed = self.on([axis.coordinate for axis in axes], times)
            # A level is a point, not a cell, so a mask says nothing of those between its own.
            if not placed.place.changes_levels:
                return HiddenCells(source, placed, dimensions)
        # The mask lies along an axis of the model's, such as its levels, that the file has in
        # another form. One that is the same all over the surface need not be traced across it.
        is_on_surface = any(not axis.coordinate.is_vertical for axis in find_axes(self.mask))
        traced = [axis for axis in axes if is_on_surface or not axis.coordinate.is_horizontal]
        return ReachingCells(on_model, regridding, [x for axis in traced for x in axis.dimensions])


@dataclass(frozen=True, eq=False)
class PlacedHoldOut:
    """A mask on the axes of a model or of a file."""

    place: Placing
    applying: list[Array]  # the mask's times, for each of the target's
    size: int  # the number of values at one time

    def _at_mask_times(self, times: Array) -> Array:
        """Return the mask as (time, value), at some of its own times."""
        mask = self.place.field
        slab = {}
        if mask.times.dimension:
            slab[mask.times.dimension] = slice(times.min(), times.max() + 1)
        is_held = self.place(mask.read(slab), slab) >= _LEAST_MASKED_SHARE
        return is_held[times - times.min()]

    @cached_property
    def _fixed(self) -> Array:
        return self._at_mask_times(np.zeros(1, int))[0]

    def at(self, times: Array) -> Array:
        """Return whether each value is held out at some target times, as (time, value)."""
        if self.place.field.times.dimension is None:
            return np.broadcast_to(self._fixed, (len(times), self.size))
        found = np.zeros((len(times), self.size), bool)
        needed = np.unique(np.concatenate([self.applying[time] for time in times]))
        if len(needed):
            masks = self._at_mask_times(needed)
            for row, time in enumerate(times):
                found[row] = masks[np.searchsorted(needed, self.applying[time])].any(0)
        return found


@dataclass(frozen=True, eq=False)
class HiddenCells:
    """A file's held-out cells. Regridding would mix them into their neighbours if not blanked."""

    source: LabelledField
    placed: PlacedHoldOut
    dimensions: list[Any]

    def blanked(self, block: xr.Variable, times: Array, slab: Any) -> xr.Variable:
        """Return a block of the file, which covers some `times`, with NaN in held-out cells."""
        shape = [block.sizes[name] for name in self.dimensions]
        hidden = self.placed.at(times).reshape(len(times), *shape)
        time_dimension = self.source.times.dimension
        if time_dimension:
            return block.where(~xr.Variable([time_dimension, *self.dimensions], hidden))
        return block.where(~xr.Variable(self.dimensions, hidden[0]))


@dataclass(frozen=True, eq=False)
class ReachingCells:
    """The cells of a file that regridding carries into held-out values of the model's grid.

    They are found by regridding each slice of the file alone. A cell is hidden if its slices along
    all of `dimensions` reach a held-out value, which may hide a few more cells than need be.
    """

    on_model: PlacedHoldOut
    regridding: Placing
    dimensions: list[Any]

    def blanked(self, block: xr.Variable, times: Array, slab: Any) -> xr.Variable:
        """Return a block of the file, which covers some `times`, with NaN in those cells."""
        is_held = self.on_model.at(times)
        time_dimension = self.regridding.field.times.dimension

        def by_time(values: Any, *others: Any) -> xr.Variable:
            if time_dimension:
                return xr.Variable([time_dimension, *others], values)
            return xr.Variable(others, values[0])

        hidden = by_time(is_held.any(1))
        for name in self.dimensions:
            reaches = []
            for index in range(block.sizes[name]):
                in_slice = xr.Variable([name], np.arange(block.sizes[name]) == index)
                marked = xr.zeros_like(block, float) + in_slice
                reaches.append((is_held & (abs(self.regridding(marked, slab)) > 0)).any(1))
            hidden = hidden & by_time(np.transpose(reaches), name)
        return block.where(~hidden)
