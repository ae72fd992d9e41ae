"""Order the times of a target whose dates cannot be matched with the model's."""

import numpy as np

from rain.coordinates.clock import Clock
from rain.coordinates.timeframe import Timeframe
from rain.observations.grids.times import Times
from rain.observations.matching.findings import Findings
from rain.observations.matching.schedule import GIVE_A_CLOCK, Schedule, picking
from rain.support.arrays import Array
from rain.support.errors import RainError


def spacings(values: Array) -> Array | None:
    """Return the distances between ordered values, if all are whole multiples of the least."""
    apart = np.diff(values)
    if not len(apart) or not apart.min():
        return None
    usual = apart[apart < 1.3 * apart.min()].mean()  # months differ a little
    counts = np.round(apart / usual).astype(int)
    return counts if (abs(apart / usual - counts) < 0.25).all() else None


def _is_even(values: Array) -> bool:
    counts = spacings(values)
    return counts is not None and bool((counts == 1).all())


def undated(times: Times, frame: Timeframe, findings: Findings) -> Schedule:
    """Return the rows in the order of any numbers that label them."""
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
    is_uneven = times.numbers is not None and not _is_even(times.numbers[order])
    is_calendar = str(times.dimension).lower().startswith(("mon", "season", "day", "hour", "year"))
    if times.fault or is_uneven or has_clock or is_calendar:
        why = "is unevenly spaced" if is_uneven else "has no dates"
        findings.cautions.append(
            f"{name} {f'cannot be read ({times.fault})' if times.fault else why}, so its rows are "
            f"taken in order, one for each {each}. Give it dates, and the problem a clock."
        )
    return Schedule(picking(order, times.count))


def _calendar_order(times: Times) -> Array:
    """Keep parts of a year as they are if they follow one another, from whichever comes first."""
    assert times.stamps is not None
    labels = times.calendar.labels(times.stamps)
    order = np.array(sorted(range(times.count), key=lambda time: labels[time][1:]))
    is_rotation = np.array_equal(np.roll(order, -order.argmin()), np.arange(times.count))
    return np.arange(times.count) if is_rotation else order


def without_clock(times: Times, frame: Timeframe, findings: Findings) -> Schedule:
    """Return dated rows in their order, for a model that has no dates."""
    assert times.stamps is not None
    order = np.argsort(times.stamps, kind="stable")
    counts = spacings(times.stamps[order])
    each = "model step" if frame.is_hindcast else "decision"
    is_even = counts is not None and (counts == 1).all()
    steps = None
    if frame.is_hindcast and counts is not None and not (is_even or frame.is_cyclic):
        steps = np.r_[0, counts.cumsum()]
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
