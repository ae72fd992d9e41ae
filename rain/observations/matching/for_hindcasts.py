"""Match a record's dated states with model steps, so that hindcasts can start from them."""

from dataclasses import replace

import numpy as np

from rain.coordinates.clock import Clock, SeasonalClock, duration_text
from rain.coordinates.coarsening import OUTSIDE
from rain.coordinates.timeframe import Timeframe
from rain.observations.grids.times import Times
from rain.observations.matching.findings import Findings
from rain.observations.matching.observations import Observations
from rain.observations.matching.overlaps import gathering
from rain.observations.matching.periods import Periods
from rain.observations.matching.schedule import Schedule
from rain.observations.matching.stamps import periods_of
from rain.observations.matching.timetable import record_timetable, steps_by, yearly_timetable
from rain.observations.matching.yearless import clock_for
from rain.support.arrays import Array
from rain.support.errors import RainError

# The distance between a state's date and the end of a model step, in steps:
_MOST_OFFSET = 0.25  # beyond which the state is not used
_WARN_ABOVE_OFFSET = 0.02
_LEAST_MATCHED = 0.75  # the share of the steps nearest to the dates that must get a state


def _end_steps(periods: Periods, clock: Clock) -> Array:
    """Return the steps taken when each period ends, or NaN if the model has no such date."""
    if periods.are_instants and not periods.repeats:
        return steps_by(periods.ends, periods.calendar, clock)
    if periods.repeats:
        spans = yearly_timetable(periods, clock).of_year(1)
    else:
        spans = record_timetable(periods, clock).of_year(0)
    end_steps = np.full(len(periods.starts), np.nan)
    end_steps[spans.rows] = spans.ends
    return end_steps


def _state_periods(
    times: Times, given: Observations, clock: Clock, frame: Timeframe, findings: Findings
) -> Periods:
    """Return the period of each state in the record, and raise if they are longer than a step.

    Rows are snapshots, unless the metadata says otherwise, or nearly all are dated midway through a
    step, as means over a step are.
    """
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
    """Return a schedule with a row for each model step at which the record has a state."""
    clock = clock_for(times, frame)
    if isinstance(frame.clock, SeasonalClock) and times.repeats:
        clock = frame.clock.with_equal_years()
    states = _state_periods(times, given, clock, frame, findings)
    if given.climatology is not None:
        states = replace(states, repeats=given.climatology)
    end_steps = _end_steps(states, clock)
    steps = np.round(end_steps)
    offsets = abs(end_steps - steps)
    is_reachable = (steps >= 0) | frame.is_cyclic
    usable = np.flatnonzero((offsets <= _MOST_OFFSET) & is_reachable)

    # Of the times that are near one step's end, only the nearest make its row.
    kept_steps, row_of_usable = np.unique(steps[usable], return_inverse=True)
    least_offsets = np.full(len(kept_steps), np.inf)
    np.minimum.at(least_offsets, row_of_usable, offsets[usable])
    is_nearest = offsets[usable] <= least_offsets[row_of_usable] + 1e-9
    rows = np.full(times.count, OUTSIDE)
    rows[usable] = np.where(is_nearest, row_of_usable, OUTSIDE)

    name = f"its '{times.dimension}'"
    step = duration_text(clock.step_seconds)
    reached = np.unique(steps[is_reachable & ~np.isnan(steps)])
    if len(kept_steps) < max(2, _LEAST_MATCHED * len(reached)):
        raise RainError(
            f"{name} has {states}, which do not fall on the model's steps, of {step} from "
            f"{clock.label_at(0)}. Correct the clock, or give a state for each step."
        )
    findings.notes.append(str(states))
    unused = int((rows == OUTSIDE).sum())
    if unused:
        findings.cautions.append(
            f"{unused:,} of its times fall on none of the model's steps, and are not used."
        )
    if least_offsets.max() > _WARN_ABOVE_OFFSET:
        findings.cautions.append(
            f"its dates are up to {least_offsets.max():.0%} of a step from the model's."
        )
    if len(kept_steps) < times.count - unused:
        findings.cautions.append("some of its times recur, and are averaged.")
    if not frame.is_cyclic:
        return Schedule(gathering(rows, len(kept_steps)), steps=kept_steps.astype(int), clock=clock)
    if (np.diff(kept_steps) > 1).any():
        raise RainError(
            f"{name} has {states}, and a cyclic hindcast needs a state for each model step, of "
            f"{step}. Give one for each, or leave out 'hindcast'."
        )
    # Rotate the rows, so that the state after n steps is in row n, modulo the cycle's length.
    in_cycle = np.where(rows == OUTSIDE, OUTSIDE, (rows + int(kept_steps[0])) % len(kept_steps))
    return Schedule(gathering(in_cycle, len(kept_steps)), clock=clock)
