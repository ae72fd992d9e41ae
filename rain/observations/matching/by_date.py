"""Match a dated target with the steps of a free run."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rain.coordinates.calendars import DAY
from rain.coordinates.clock import Clock, SeasonalClock
from rain.coordinates.timeframe import Timeframe
from rain.observations.grids.times import Times
from rain.observations.matching.findings import Findings
from rain.observations.matching.observations import Observations
from rain.observations.matching.periods import Periods
from rain.observations.matching.schedule import Schedule, picking
from rain.observations.matching.stamps import periods_of, usual_spacing
from rain.observations.matching.timetable import (
    Spans,
    Timetable,
    distinct_periods,
    record_timetable,
    shares_of_steps,
    yearly_timetable,
)
from rain.observations.matching.yearless import (
    clock_for,
    has_a_row_for_each_decision,
    rows_by_decision,
)
from rain.support.errors import RainError

_SAY_WHICH = "Say which it is, as in rain.Observations(source, climatology=True)."
_ROUNDING = 1e-6  # model steps
_WARN_BELOW_COVER = 0.9  # the share of an episode that is scored
_NOTE_BELOW_COVER = 0.995  # a greater share would be printed as 100%


def _is_taken_as_climatology(periods: Periods, clock: Clock, frame: Timeframe) -> bool:
    """Return whether one year of data, which is not declared a climatology, should be repeated.

    It is repeated if the episode lies wholly outside that year. It is also repeated if the episode
    runs beyond that year, and either the model or the data has no real year.
    """
    if not periods.are_one_year:
        return False
    spans = record_timetable(periods, clock).of_year(0)
    first, last = frame.episode
    if spans.ends.max() <= first or spans.starts.min() >= last:
        return True
    is_yearless = (
        isinstance(frame.clock, SeasonalClock)
        or periods.calendar.label(periods.starts.min()).year <= 1
    )
    slack = frame.substeps / 2
    starts_late = spans.starts.min() > first + slack
    ends_early = spans.ends.max() < last - slack
    return is_yearless and (starts_late or ends_early)


def _averaged_over_steps(
    timetable: Timetable, row_count: int, frame: Timeframe
) -> tuple[Timetable, sparse.csr_array] | None:
    """Average periods that are shorter than a model step, so that there is a row for each step.

    Returns:
        The timetable of the new rows, and the (new row, old row) matrix of weights. None if a
        period is as long as a step, or if a climatology's year is not a whole number of steps.
    """
    spans = timetable.until(max(frame.episode[1], timetable.year_steps or 0))
    if not len(spans.rows) or (spans.ends - spans.starts).max() > 1 - _ROUNDING:
        return None
    first, last = frame.episode
    if timetable.year_steps:
        first, last = 0, round(timetable.year_steps)
        if abs(last - timetable.year_steps) > _ROUNDING:
            return None
    shares = shares_of_steps(spans, first, last, row_count)
    steps = np.arange(first, last)
    covered = np.flatnonzero(shares.sum(1))

    def of_year(number: int) -> Spans:
        earlier_steps = (number - 1) * last if timetable.year_steps else 0
        starts = steps + earlier_steps
        return Spans(starts, starts + 1.0, steps - first).where(covered)

    return Timetable(of_year, timetable.year_steps), shares


def _widen_frequent_snapshots(periods: Periods, clock: Clock) -> Periods:
    """Let snapshots that are closer than a model step each stand for the time before it."""
    spacing = usual_spacing(periods.starts) if len(periods.starts) > 1 else None
    if not periods.are_instants or spacing is None or spacing > 0.99 * clock.step_seconds:
        return periods
    return replace(periods, starts=periods.starts - spacing)


def _scored_spans(timetable: Timetable, frame: Timeframe) -> Spans:
    """Return the spans that an episode holds whole, and then the parts that add up to a whole."""
    first, last = frame.episode
    spans = timetable.until(last)
    whole = spans.where((spans.starts >= first) & (spans.ends <= last))
    parts = [part for pair in timetable.cut_in_two(first, last) for part in pair]
    if not parts:
        return whole
    return Spans(
        np.append(whole.starts, [part.start for part in parts]),
        np.append(whole.ends, [part.end for part in parts]),
        np.append(whole.rows, [part.row for part in parts]),
    )


def _note_cover(timetable: Timetable, frame: Timeframe, findings: Findings) -> None:
    """Tell the user if the target leaves part of an episode unscored."""
    spans = _scored_spans(timetable, frame)
    covered = (spans.ends - spans.starts).sum() * timetable.stands_for
    share = covered / (frame.substeps * frame.decisions)
    if share < _WARN_BELOW_COVER:
        findings.cautions.append(
            f"its whole periods cover {share:.0%} of an episode, and the rest is not scored. Check "
            "the clock and 'episode_steps'."
        )
    elif share < _NOTE_BELOW_COVER:
        findings.notes.append(f"{share:.0%} of an episode scored")


def _only_those_scored(
    timetable: Timetable, mixture: sparse.csr_array, frame: Timeframe
) -> tuple[Timetable, sparse.csr_array]:
    """Drop the rows of a record that no episode reaches, so that they need not be read."""
    scored = _scored_spans(timetable, frame)
    renumbered = scored._replace(rows=np.arange(len(scored.rows)))
    return replace(timetable, of_year=lambda _: renumbered), mixture[scored.rows]


def _fixed_in_time(times: Times, why: str, is_time_mean: bool, findings: Findings) -> Schedule:
    """Return a schedule with one row for all time. `why` gives the reason, for the warning."""
    findings.notes.append("fixed in time")
    if not is_time_mean:
        findings.cautions.append(
            f"{why}, so every decision is compared with it. If it is a time mean, give "
            "rain.Observations(source, climatology=True)."
        )
    return Schedule(sparse.csr_array(np.ones((1, times.count))), is_time_mean=is_time_mean)


def by_date(times: Times, given: Observations, frame: Timeframe, findings: Findings) -> Schedule:
    """Return the schedule of a target with dates, for a model that has a clock."""
    periods = periods_of(times, given.stamped, clock_for(times, frame), frame.episode, Findings(""))
    seconds = None if periods is None else periods.ends - periods.starts
    return replace(_by_date(times, given, frame, findings), seconds=seconds)


def _by_date(times: Times, given: Observations, frame: Timeframe, findings: Findings) -> Schedule:
    assert times.stamps is not None
    clock = clock_for(times, frame)
    stamp_findings = Findings(findings.subject)
    periods = periods_of(times, given.stamped, clock, frame.episode, stamp_findings)
    if periods is None:
        return _fixed_in_time(
            times, "it has one date and no bounds", bool(given.climatology), findings
        )

    # A model with seasons but no year may take a row for each decision, whatever the dates.
    seasonal_clock = frame.clock if isinstance(frame.clock, SeasonalClock) else None
    may_go_by_position = seasonal_clock and given.climatology is None and given.stamped is None
    by_position = may_go_by_position and has_a_row_for_each_decision(
        periods, times, clock, frame, findings
    )
    # Doubts about the stamps do not matter to rows that are taken in order, unless they are months.
    if periods.are_months or not by_position:
        findings.cautions += stamp_findings.cautions
    if by_position:
        findings.notes.append(f"{periods}, one for each decision")
        return Schedule(picking(np.argsort(times.stamps), times.count), clock=clock)

    # Decide whether the periods happen once or every year.
    if given.climatology is not None:
        periods = replace(periods, repeats=given.climatology)
    elif not periods.repeats and _is_taken_as_climatology(periods, clock, frame):
        findings.cautions.append(
            f"it has {periods}, and the model runs in other years, so it is repeated each year. It "
            f"might be a real year. {_SAY_WHICH}"
        )
        periods = replace(periods, repeats=True)
    if seasonal_clock and periods.repeats:
        clock = seasonal_clock.with_equal_years()
    findings.notes += [str(periods), *stamp_findings.notes]

    # Make a row of each distinct period, and find its model steps.
    periods, mixture = distinct_periods(periods)
    repeated = times.count - mixture.shape[0]
    if repeated and not given.climatology:
        findings.cautions.append(f"{repeated:,} of its times recur, and are averaged.")
    periods = _widen_frequent_snapshots(periods, clock)
    if periods.repeats:
        timetable = yearly_timetable(periods, clock)
    else:
        timetable = record_timetable(periods, clock)
    if periods.are_instants:
        apart = np.diff(periods.starts).min(initial=np.inf) / clock.step_seconds
        timetable = replace(timetable, stands_for=float(np.clip(apart, 1, frame.substeps)))

    if seasonal_clock:
        rows = rows_by_decision(timetable, frame, findings)
        if rows is not None:
            findings.notes.append("one for each decision")
            return Schedule(picking(rows, mixture.shape[0]) @ mixture, clock=clock)
    averaged = _averaged_over_steps(timetable, mixture.shape[0], frame)
    if averaged is not None:
        findings.notes.append("averaged over each model step")
        timetable, step_shares = averaged
        mixture = step_shares @ mixture

    if not len(_scored_spans(timetable, frame).rows):
        if len(periods.starts) == 1 and periods.span > 359 * DAY:
            # Stored runs on climlab's clock rely on this being a fixed state by default.
            is_time_mean = not seasonal_clock if given.climatology is None else given.climatology
            why = "it is one long mean, which no episode holds"
            return _fixed_in_time(times, why, is_time_mean, findings)
        first, last = map(clock.label_at, frame.episode)
        raise RainError(
            f"its '{times.dimension}' has {periods}, and an episode, from {first} to {last}, holds "
            "none of them whole. Correct the clock, lengthen the episode, or if it stands for any "
            "year, give rain.Observations(source, climatology=True)."
        )
    _note_cover(timetable, frame, findings)
    if not periods.repeats:
        timetable, mixture = _only_those_scored(timetable, mixture, frame)
    return Schedule(mixture, timetable, clock=clock)
