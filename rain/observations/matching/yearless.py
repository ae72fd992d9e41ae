"""Match dates with a model that has seasons but no year, as climlab's have."""

import numpy as np

from rain.coordinates.clock import Clock, duration_text
from rain.coordinates.coarsening import OUTSIDE
from rain.coordinates.timeframe import Timeframe
from rain.observations.grids.times import Times
from rain.observations.matching.findings import Findings
from rain.observations.matching.periods import Periods
from rain.observations.matching.schedule import GIVE_A_CLOCK
from rain.observations.matching.timetable import (
    Timetable,
    record_timetable,
    steps_by,
)
from rain.support.arrays import Array

_ALIKE = 0.1  # the share by which two lengths of time may differ, and be taken for the same


def clock_for(times: Times, frame: Timeframe) -> Clock:
    """Return the model's clock. One with no year of its own gets the year that the record needs."""
    assert frame.clock
    assert times.stamps is not None
    if isinstance(frame.clock, Clock):
        return frame.clock
    year = max(times.calendar.label(times.stamps.min()).year, 1)
    per_year = frame.clock.steps_per_year
    start, end = (step + frame.clock.steps_taken for step in frame.episode)
    # The record's first year is that of the episode, unless it is long enough to hold the spin-up.
    holds_spin_up = np.ptp(times.stamps) >= (end - 2 * frame.substeps) * frame.clock.step_seconds
    if frame.is_hindcast or holds_spin_up or year <= start // per_year:
        return frame.clock.in_year(year)
    return frame.clock.in_year(year - start // per_year)


def has_a_row_for_each_decision(
    periods: Periods, times: Times, clock: Clock, frame: Timeframe, findings: Findings
) -> bool:
    """Return whether to take the rows in order, one for each decision, and ignore their dates.

    There must be as many rows as decisions, or one more for the initial state. They are then taken
    in order if their dates agree with that order, or else fit the model so badly that they cannot
    be meant for it. The user is warned in the second case.
    """
    assert times.stamps is not None
    are_distinct = len(np.unique(periods.starts)) == times.count
    if not are_distinct or times.count - frame.decisions not in (0, 1):
        return False
    decision = frame.substeps * clock.step_seconds
    gaps = np.diff(np.sort(periods.starts))
    spacing = float(np.median(gaps))
    if abs(spacing / decision - 1) > _ALIKE:
        findings.cautions.append(
            f"its rows are {duration_text(spacing)} apart, and the decisions "
            f"{duration_text(decision)}. There is a row for each, so its dates are ignored. "
            f"{GIVE_A_CLOCK}"
        )
        return True
    if times.repeats or periods.repeats or gaps.max() > 1.5 * spacing:
        return False
    first = steps_by(times.stamps.min(keepdims=True), times.calendar, clock)[0]
    late = (first - frame.spin_up) / frame.substeps  # in decisions
    # An initial state is dated at the start. Any other first row may be up to a decision later.
    has_initial_state = times.count > frame.decisions
    latest = _ALIKE if has_initial_state else 1 + _ALIKE / 10
    if -_ALIKE <= late <= latest:
        # A stamp at the end of the first month may instead mark the start of the second.
        return not (periods.are_months and late > 0.9 and _starts_late(periods, clock, frame))
    if abs(late) >= frame.decisions and not periods.are_one_year:
        findings.cautions.append(
            f"the model starts on {clock.label_at(frame.spin_up)}, and has none of its dates. "
            f"There is a row for each decision, so they are ignored. {GIVE_A_CLOCK}"
        )
        return True
    return False


def _starts_late(periods: Periods, clock: Clock, frame: Timeframe) -> bool:
    """Return whether the first period starts more than half a decision into the episode."""
    start = record_timetable(periods, clock).of_year(0).starts[0]
    return bool(start - frame.spin_up > frame.substeps / 2)


def rows_by_decision(timetable: Timetable, frame: Timeframe, findings: Findings) -> Array | None:
    """Return the row for each decision, if every period is about as long as a decision.

    Returns:
        For each decision of an episode, or of a year if the target repeats, the row whose period
            holds its middle, or OUTSIDE. None if the periods do not suit the decisions.
    """
    spans = timetable.until(frame.episode[1])
    lengths = (spans.ends - spans.starts) / frame.substeps
    overlap = (spans.starts[1:] < spans.ends[:-1] - 1e-6).any()
    if not len(lengths) or overlap or (abs(lengths - 1) > _ALIKE).any():
        return None
    count = frame.decisions
    if timetable.year_steps:
        in_a_year = timetable.year_steps / frame.substeps
        count = round(in_a_year)
        if abs(in_a_year - count) > 1e-6 or frame.decisions % count:
            return None
    starts = frame.spin_up + frame.substeps * np.arange(count)
    middles = starts + frame.substeps / 2
    holding = (np.searchsorted(spans.starts, middles) - 1).clip(0)
    is_covered = (spans.starts[holding] <= middles) & (middles <= spans.ends[holding])
    if not is_covered.any():
        return None
    apart = abs(spans.starts[holding] - starts)[is_covered].max()
    if apart > max(0.5, _ALIKE * frame.substeps):
        findings.cautions.append(
            "each decision is compared with the period that holds its middle, which starts up to "
            f"{apart:.2g} model steps apart from it. To compare by exact dates, give the problem a "
            "clock."
        )
    if not is_covered.all():
        findings.cautions.append(f"it has nothing for {np.mean(~is_covered):.0%} of the decisions.")
    return np.where(is_covered, spans.rows[holding], OUTSIDE)
