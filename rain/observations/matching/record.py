"""Hold one quantity's observations, once they have been matched with a model."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rain.coordinates.coarsening import Coarsening
from rain.support.arrays import Array

if TYPE_CHECKING:
    from rain.observations.matching.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Record:
    """The observations of one quantity, on the model's grid and in its units.

    `rows` has the shape (row, value). A row holds the observations for one period or moment,
    flattened in the model's order, with NaN where there are none.
    """

    rows: Array
    schedule: "Schedule | None" = None  # when each row applies; None for plain numbers
    #: Takes the model's values to the same means as the observations, if those are coarser.
    coarsening: Coarsening | None = None
    held_out: Array | None = None  # the rows that training must not see; `rows` has NaN for them
    #: Whether rows that go by position are time means. A timetable says so for itself.
    is_climatology: bool = False

    def scaled(self, factor: float, offset: float) -> "Record":
        """Return the record in other units, as `factor * value + offset`."""
        held_out = None if self.held_out is None else self.held_out * factor + offset
        return replace(self, rows=self.rows * factor + offset, held_out=held_out)

    def holding_out(self, is_held: Array) -> "Record":
        """Return the record with the values that a (row, value) mask marks moved to `held_out`."""
        return replace(
            self,
            rows=np.where(is_held, np.nan, self.rows),
            held_out=np.where(is_held, self.rows, np.nan),
        )
