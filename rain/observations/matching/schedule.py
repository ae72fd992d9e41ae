"""Which of a target's times make each of its rows, and when each row applies."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rain.coordinates.clock import Clock
from rain.observations.matching.overlaps import gathering
from rain.observations.matching.timetable import Timetable
from rain.support.arrays import Array

GIVE_A_CLOCK = "Give the problem a clock, as clock=rain.Clock('1999-07-01', '1D')."


@dataclass(frozen=True, eq=False)
class Schedule:
    """With no `timetable` or `steps`, the rows go by position, as those of a plain array do."""

    mixture: sparse.csr_array  # (row, time): the weight of each of the source's times in a row
    timetable: Timetable | None = None
    steps: Array | None = None  # for a hindcast, the model steps taken at each row
    clock: Clock | None = None  # by which the dates were matched
    is_time_mean: bool = False  # whether its one row is known to be a mean over a long time


def picking(times: Array, count: int) -> sparse.csr_array:
    """Return the mixture in which each row is one of `count` times, or none if that is OUTSIDE."""
    return gathering(np.asarray(times), count).T.tocsr()
