"""Match the dated states of a record with the model steps at which hindcasts meet them."""

from dataclasses import replace

import numpy as np

from rain.coordinates.clock import Clock, SeasonalClock, duration_text
from rain.coordinates.timeframe import Timeframe
from rain.observations.grids.times import Times
from rain.observations.matching.findings import Findings
from rain.observations.matching.observations import Observations
from rain.observations.matching.overlaps import OUTSIDE, gathering
from rain.observations.matching.periods import Periods, periods_of
from rain.observations.matching.schedule import Schedule
from rain.observations.matching.timetable import record_timetable, steps_by, yearly_timetable
from rain.observations.matching.yearless import clock_for
from rain.support.arrays import Array
from rain.support.errors import RainError

_FURTHEST = 0.25  # of a step, between a state's date and the end of a step


def _moments(periods: Periods, clock: Clock) -> Array:
    """Return the steps taken when each period ends, or NaN if the model has no such date."""
    if periods.are_instants and not periods.repeats:
        return steps_by(periods.ends, periods.calendar, clock)
    if periods.repeats:
        spans = yearly_timetable(periods, clock).of_year(1)
    else:
        spans = record_timetable(periods, clock).of_year(0)
    moments = np.full(len(periods.starts), np.nan)
    moments[spans.rows] = spans.ends
    return moments


def _states(
    times: Times, given: Observations, clock: Clock, frame: Timeframe, findings: Findings
) -> Periods:
    """Rows are snapshots, unless they are said to be means or are stamped as means are."""
    assert times.stamps is not None
    snapshots = Periods(times.calendar, times.stamps, times.stamps, times.repeats)
    past_step = steps_by(times.stamps, times.calendar, clock) % 1
    are_midway = np.mean(abs(past_step - 0.5) < 0.1) > 0.9
    is_declared = times.bounds is not None or times.method or given.stamped
    if not (is_declared or are_midway):
        return snapshots
    periods = periods_of(times, given.stamped, clock, (0, 0), findings) or snapshots
    length = float(np.median(periods.ends - periods.starts))
    if length > 1.1 * clock.step_seconds:
        raise RainError(
            f"its '{times.dimension}' has {periods}, and a hindcast must start from the state at a "
            f"model step, of {duration_text(clock.step_seconds)}. Give snapshots, or leave out "
            "'hindcast'."
        )
    return periods


def for_hindcasts(
    times: Times, given: Observations, frame: Timeframe, findings: Findings
) -> Schedule:
    """Return a row for each model step that the record has a state for."""
    clock = clock_for(times, frame)
    if isinstance(frame.clock, SeasonalClock) and times.repeats:
        clock = frame.clock.with_equal_years()
    states = _states(times, given, clock, frame, findings)
    if given.climatology is not None:
        states = replace(states, repeats=given.climatology)
    moments = _moments(states, clock)
    steps = np.round(moments)
    apart = abs(moments - steps)
    usable = np.flatnonzero((apart <= _FURTHEST) & ((steps >= 0) | frame.is_cyclic))
    # Of the rows that are near one step's end, only the nearest are its state.
    kept, place = np.unique(steps[usable], return_inverse=True)
    nearest = np.full(len(kept), np.inf)
    np.minimum.at(nearest, place, apart[usable])
    rows = np.full(times.count, OUTSIDE)
    rows[usable] = np.where(apart[usable] <= nearest[place] + 1e-9, place, OUTSIDE)

    name = f"its '{times.dimension}'"
    step = duration_text(clock.step_seconds)
    reached = np.unique(steps[(steps >= 0) | (frame.is_cyclic & ~np.isnan(steps))])
    if len(kept) < max(2, 0.75 * len(reached)):
        raise RainError(
            f"{name} has {states}, which do not fall on the model's steps, of {step} from "
            f"{clock.label_at(0)}. Correct the clock, or give a state for each step."
        )
    findings.notes.append(str(states))
    if unused := int((rows == OUTSIDE).sum()):
        findings.cautions.append(
            f"{unused:,} of its times fall on none of the model's steps, and are not used."
        )
    if nearest.max() > 0.02:
        findings.cautions.append(
            f"its dates are up to {nearest.max():.0%} of a step from the model's."
        )
    if len(kept) < times.count - unused:
        findings.cautions.append("some of its times recur, and are averaged.")
    if not frame.is_cyclic:
        return Schedule(gathering(rows, len(kept)), steps=kept.astype(int), clock=clock)
    if (np.diff(kept) > 1).any():
        raise RainError(
            f"{name} has {states}, and a cyclic hindcast needs a state for each model step, of "
            f"{step}. Give one for each, or leave out 'hindcast'."
        )
    in_cycle = np.where(rows == OUTSIDE, OUTSIDE, (rows + int(kept[0])) % len(kept))
    return Schedule(gathering(in_cycle, len(kept)), clock=clock)
