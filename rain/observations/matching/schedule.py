"""What a problem says of time, and what matching a target's times to it gives."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rain.coordinates.clock import Clock, SeasonalClock
from rain.observations.matching.overlaps import gathering
from rain.observations.matching.timetable import Timetable
from rain.support.arrays import Array

GIVE_A_CLOCK = "Give the problem a clock, as clock=rain.Clock('1999-07-01', '1D')."


@dataclass(frozen=True)
class Timeframe:
    """The steps of an episode, and the clock that dates them if there is one."""

    clock: Clock | SeasonalClock | None
    spin_up: int
    substeps: int
    decisions: int
    is_hindcast: bool = False
    is_cyclic: bool = False

    @property
    def episode(self) -> tuple[int, int]:
        """The model steps taken when an episode starts, and when it ends."""
        return self.spin_up, self.spin_up + self.substeps * self.decisions


@dataclass(frozen=True, eq=False)
class Schedule:
    """With no `timetable` or `steps`, the rows go by position, as those of a plain array do."""

    mixture: sparse.csr_array  # (row, time): the weight of each of the source's times in a row
    timetable: Timetable | None = None
    steps: Array | None = None  # for a hindcast, the model steps taken at each row
    clock: Clock | None = None  # by which the dates were matched


def picking(times: Array, count: int) -> sparse.csr_array:
    """Return the mixture in which each row is one of `count` times, or none if that is OUTSIDE."""
    return gathering(np.asarray(times), count).T.tocsr()
