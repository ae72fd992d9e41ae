"""Move a block of a file's values to other levels, and then over the surface."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rain.coordinates.coarsening import Coarsening
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.variables import Slab
from rain.observations.grids.vertical import Vertical
from rain.observations.matching.levels import Interpolation
from rain.observations.matching.overlaps import Overlap
from rain.observations.matching.regridding import regridded
from rain.observations.profile import interpolate, require_possible_pressures
from rain.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Levelling:
    """A plan that moves blocks of one file's values to the axes that are not horizontal."""

    field: LabelledField
    #: The file's dimensions for each of those axes, and then those of the file's surface.
    dimensions: list[tuple[Hashable, ...]]
    interpolations: list[Interpolation | None]  # None where the pressures vary from place to place
    varying_levels: tuple[Vertical, Array] | None  # such pressures, and the wanted levels in hPa

    @property
    def changes_levels(self) -> bool:
        """Whether any level must be interpolated, or lies beyond the file's."""
        return any(each is None or (each.shares != 0).any() for each in self.interpolations)

    def _arranged(self, block: xr.Variable, sizes: dict[Hashable, int]) -> Array:
        """Return a variable's values as (time, each axis that is not horizontal, point)."""
        groups = [(self.field.times.dimension,), *self.dimensions]
        placed = [name for group in groups for name in group if name in sizes]
        order = {name: sizes[name] for name in (*placed, *sizes)}  # the rest have a length of 1
        shape = [math.prod(sizes.get(name, 1) for name in group) for group in groups]
        return block.set_dims(order).values.reshape(shape)

    def pressures(self, slab: Slab) -> xr.Variable | None:
        """Read the pressures in a slab, in hPa. Return None if they are the same everywhere."""
        if not self.varying_levels:
            return None
        vertical, _ = self.varying_levels
        assert vertical.slab_hpa
        hpa = vertical.slab_hpa(slab)
        if not hpa.isnull().all():
            require_possible_pressures(float(hpa.min()), float(hpa.max()))
        return hpa

    def on_levels(self, block: xr.Variable, pressures: xr.Variable | None) -> Array:
        """Return a block, given its `pressures`, as (time, each other axis, file's point)."""
        sizes = dict(block.sizes)
        values = self._arranged(block, sizes)
        if self.varying_levels:
            assert pressures is not None
            _, levels_hpa = self.varying_levels
            along = 1 + self.interpolations.index(None)
            hpa = np.moveaxis(self._arranged(pressures, sizes), along, -1)
            values = interpolate(hpa, np.moveaxis(values, along, -1), levels_hpa)
            values = np.moveaxis(values, -1, along)
        for along, interpolation in enumerate(self.interpolations, start=1):
            if interpolation:
                values = interpolation(values, along)
        return values


@dataclass(frozen=True, eq=False)
class Placing(Levelling):
    """A plan, made by `placing`, that moves blocks of one file's values to all a model's axes."""

    overlap: Overlap
    positions: Array  # the index of each value in the flat field, as (level or the like, point)

    @property
    def coarsening(self) -> Coarsening | None:
        """What the model's values need before they are compared, if the target is coarser."""
        if self.overlap.method != "coarser":
            return None
        terms = self.overlap.of_model.tocoo()
        spread = self.overlap.spread
        on_a_level = Coarsening(spread, terms.row, terms.col, terms.data)
        levels = [(on_a_level, places) for places in self.positions.reshape(-1, len(spread))]
        return Coarsening.joined(levels, self.positions.size)

    def __call__(self, block: xr.Variable, slab: Slab) -> Array:
        """Return the values of a block that was read from a slab, as (time, model's value)."""
        values = regridded(self.overlap, self.on_levels(block, self.pressures(slab)))
        found = np.empty((len(values), self.positions.size))
        found[:, self.positions.ravel()] = values.reshape(len(values), -1)
        return found
