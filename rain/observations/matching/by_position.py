"""Order the times of a target whose dates cannot be matched with the model's."""

import numpy as np

from rain.coordinates.clock import Clock
from rain.coordinates.timeframe import Timeframe
from rain.observations.grids.times import Times
from rain.observations.matching.findings import Findings
from rain.observations.matching.schedule import GIVE_A_CLOCK, Schedule, picking
from rain.support.arrays import Array
from rain.support.errors import RainError

_CALENDAR_NAMES = ("mon", "season", "day", "hour", "year")  # how such a dimension's name starts


def _gap_multiples(values: Array) -> Array | None:
    """Return each gap between sorted values as a multiple of the smallest, or None if it is not.

    So 0, 5, 10, 20 gives 1, 1, 2. The test is loose, since months differ a little in length.
    """
    gaps = np.diff(values)
    if not len(gaps) or not gaps.min():
        return None
    unit = gaps[gaps < 1.3 * gaps.min()].mean()
    multiples = np.round(gaps / unit).astype(int)
    are_whole = (abs(gaps / unit - multiples) < 0.25).all()
    return multiples if are_whole else None


def _is_evenly_spaced(values: Array) -> bool:
    multiples = _gap_multiples(values)
    return multiples is not None and bool((multiples == 1).all())


def undated(times: Times, frame: Timeframe, findings: Findings) -> Schedule:
    """Return the schedule of a target with no dates, sorted by any numbers that label its rows."""
    name = f"its '{times.dimension}'"
    has_clock = isinstance(frame.clock, Clock)
    if times.fault and has_clock and times.count > 1:
        raise RainError(f"the labels of {name} cannot be read: {times.fault}. Correct them.")
    if times.count == 1:
        findings.notes.append("fixed in time")
        return Schedule(picking(np.zeros(1, int), 1))
    order = np.arange(times.count)
    if times.numbers is not None:
        order = np.argsort(times.numbers, kind="stable")
    each = "model step" if frame.is_hindcast else "decision"
    findings.notes.append(f"{times.count:,} rows, one for each {each}")
    is_uneven = times.numbers is not None and not _is_evenly_spaced(times.numbers[order])
    is_calendar = str(times.dimension).lower().startswith(_CALENDAR_NAMES)
    if times.fault or is_uneven or has_clock or is_calendar:
        if times.fault:
            why = f"cannot be read ({times.fault})"
        elif is_uneven:
            why = "is unevenly spaced"
        else:
            why = "has no dates"
        findings.cautions.append(
            f"{name} {why}, so its rows are taken in order, one for each {each}. Give it dates, "
            "and the problem a clock."
        )
    return Schedule(picking(order, times.count))


def _calendar_order(times: Times) -> Array:
    """Return the order of a climatology's times: from January, unless they are in sequence.

    A climatology that runs from July to June is in sequence, and keeps July first.
    """
    assert times.stamps is not None
    labels = times.calendar.labels(times.stamps)
    order = np.array(sorted(range(times.count), key=lambda time: labels[time][1:]))
    is_rotation = np.array_equal(np.roll(order, -order.argmin()), np.arange(times.count))
    return np.arange(times.count) if is_rotation else order


def without_clock(times: Times, frame: Timeframe, findings: Findings) -> Schedule:
    """Return the schedule of a target with dates, for a model that has none.

    The dates give only the order of the rows and, for a hindcast, where the record has gaps.
    """
    assert times.stamps is not None
    order = np.argsort(times.stamps, kind="stable")
    multiples = _gap_multiples(times.stamps[order])
    each = "model step" if frame.is_hindcast else "decision"
    is_even = multiples is not None and (multiples == 1).all()
    steps = None
    if frame.is_hindcast and multiples is not None and not (is_even or frame.is_cyclic):
        steps = np.r_[0, multiples.cumsum()]
    elif not is_even and (frame.is_hindcast or times.count - frame.decisions not in (0, 1)):
        raise RainError(
            f"the dates of its '{times.dimension}' are uneven or repeated, and the model has no "
            f"dates. {GIVE_A_CLOCK}"
        )
    if times.repeats and steps is None:
        order = _calendar_order(times)
    how = ""
    if not frame.is_hindcast and times.count < frame.decisions:
        how = ", again and again"
    elif not frame.is_hindcast and times.count == frame.decisions + 1:
        how = " after a first for the initial state"
    findings.cautions.append(
        f"the model has no dates, so the {times.count:,} rows of its '{times.dimension}' are taken "
        f"in order, one for each {each}{how}. {GIVE_A_CLOCK}"
    )
    return Schedule(picking(order, times.count), steps=steps)
