"""Say which of a source's times make each row of a target, and when each row applies."""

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
    """The result of matching a source's time axis with a model's steps.

    A free run that is matched by date has a `timetable`, and a hindcast has `steps`. With neither,
    the rows are taken in order, as those of a plain array are.
    """

    mixture: sparse.csr_array  # (row, time): the weight of each of the source's times in a row
    timetable: Timetable | None = None
    steps: Array | None = None  # for a hindcast, the model steps taken at each row
    clock: Clock | None = None  # by which the dates were matched
    is_time_mean: bool = False  # whether its one row is known to be a mean over a long time
    seconds: Array | None = None  # how long each of the source's times lasts, if that is known


def picking(times: Array, count: int) -> sparse.csr_array:
    """Return a `Schedule.mixture` in which each row is just one of the source's times.

    Args:
        times: For each row, the index of its time, or OUTSIDE to leave the row empty.
        count: How many times the source has.
    """
    return gathering(np.asarray(times), count).T.tocsr()
