"""One quantity's observations, once they have been matched with a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rain.support.arrays import Array

if TYPE_CHECKING:
    from rain.observations.matching.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Record:
    """The rows are (row, value), in the model's order and units."""

    rows: Array
    schedule: "Schedule | None" = None  # None for plain numbers
    #: Takes the model's values to the same means as the observations, if those are coarser.
    coarsening: Callable[[Array], Array] | None = None
