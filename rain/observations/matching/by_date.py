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
from rain.observations.matching.periods import Periods, periods_of, usual_spacing
from rain.observations.matching.schedule import Schedule, picking
from rain.observations.matching.timetable import (
    Spans,
    Timetable,
    distinct,
    over_steps,
    record_timetable,
    yearly_timetable,
)
from rain.observations.matching.yearless import (
    clock_for,
    has_a_row_for_each_decision,
    rows_by_decision,
)
from rain.support.errors import RainError

_SAY_WHICH = "Say which it is, as in rain.Observations(source, climatology=True)."


def _is_taken_as_climatology(periods: Periods, clock: Clock, frame: Timeframe) -> bool:
    """Whether one year that the model does not run in, or runs on past, stands for any year."""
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
    return is_yearless and (spans.starts.min() > first + slack or spans.ends.max() < last - slack)


def _by_step(
    timetable: Timetable, rows: int, frame: Timeframe
) -> tuple[Timetable, sparse.csr_array] | None:
    """Average periods that are shorter than a model step into steps, where that can be done."""
    spans = timetable.until(max(frame.episode[1], timetable.year_steps or 0))
    if not len(spans.rows) or (spans.ends - spans.starts).max() > 1 - 1e-6:
        return None
    first, last = frame.episode
    if timetable.year_steps:
        first, last = 0, round(timetable.year_steps)
        if abs(last - timetable.year_steps) > 1e-6:
            return None
    shares = over_steps(spans, first, last, rows)
    steps = np.arange(first, last)
    is_covered = np.flatnonzero(shares.sum(1))

    def of_year(number: int) -> Spans:
        starts = steps + ((number - 1) * last if timetable.year_steps else 0)
        return Spans(starts, starts + 1.0, steps - first).where(is_covered)

    return Timetable(of_year, timetable.year_steps), shares


def _finer_snapshots(periods: Periods, clock: Clock) -> Periods:
    """Let snapshots that are closer than a model step each stand for the time before it."""
    spacing = usual_spacing(periods.starts) if len(periods.starts) > 1 else None
    if not periods.are_instants or spacing is None or spacing > 0.99 * clock.step_seconds:
        return periods
    return replace(periods, starts=periods.starts - spacing)


def _scored_spans(timetable: Timetable, frame: Timeframe) -> Spans:
    first, last = frame.episode
    spans = timetable.until(last)
    whole = spans.where((spans.starts >= first) & (spans.ends <= last))
    parts = [part for pair in timetable.cut_in_two(first, last) for part in pair]
    if not parts:
        return whole
    return Spans(*map(np.append, whole, zip(*parts, strict=True)))


def _note_cover(timetable: Timetable, frame: Timeframe, findings: Findings) -> None:
    spans = _scored_spans(timetable, frame)
    covered = (spans.ends - spans.starts).sum() * timetable.stands_for
    share = covered / (frame.substeps * frame.decisions)
    if share < 0.9:
        findings.cautions.append(
            f"its whole periods cover {share:.0%} of an episode, and the rest is not scored. Check "
            "the clock and 'episode_steps'."
        )
    elif share < 0.995:
        findings.notes.append(f"{share:.0%} of an episode scored")


def _only_those_scored(
    timetable: Timetable, mixture: sparse.csr_array, frame: Timeframe
) -> tuple[Timetable, sparse.csr_array]:
    """Leave out of a record what no episode reaches, so that it need not be read."""
    scored = _scored_spans(timetable, frame)
    renumbered = scored._replace(rows=np.arange(len(scored.rows)))
    return replace(timetable, of_year=lambda _: renumbered), mixture[scored.rows]


def _fixed(times: Times, why: str, is_time_mean: bool, findings: Findings) -> Schedule:
    findings.notes.append("fixed in time")
    if not is_time_mean:
        findings.cautions.append(
            f"{why}, so every decision is compared with it. If it is a time mean, give "
            "rain.Observations(source, climatology=True)."
        )
    return Schedule(sparse.csr_array(np.ones((1, times.count))), is_time_mean=is_time_mean)


def by_date(times: Times, given: Observations, frame: Timeframe, findings: Findings) -> Schedule:
    """Return when each of a target's dated times applies."""
    assert times.stamps is not None
    clock = clock_for(times, frame)
    of_stamps = Findings(findings.subject)
    periods = periods_of(times, given.stamped, clock, frame.episode, of_stamps)
    if periods is None:
        return _fixed(times, "it has one date and no bounds", bool(given.climatology), findings)
    seasons = frame.clock if isinstance(frame.clock, SeasonalClock) else None
    may_go_by_position = seasons and given.climatology is None and given.stamped is None
    by_position = may_go_by_position and has_a_row_for_each_decision(
        periods, times, clock, frame, findings
    )
    if periods.are_months or not by_position:  # any other row is its decision's, however stamped
        findings.cautions += of_stamps.cautions
    if by_position:
        findings.notes.append(f"{periods}, one for each decision")
        return Schedule(picking(np.argsort(times.stamps), times.count), clock=clock)

    if given.climatology is not None:
        periods = replace(periods, repeats=given.climatology)
    elif not periods.repeats and _is_taken_as_climatology(periods, clock, frame):
        findings.cautions.append(
            f"it has {periods}, and the model runs in other years, so it is repeated each year. It "
            f"might be a real year. {_SAY_WHICH}"
        )
        periods = replace(periods, repeats=True)
    if seasons and periods.repeats:
        clock = seasons.with_equal_years()
    findings.notes.append(str(periods))
    periods, mixture = distinct(periods)
    if (repeated := times.count - mixture.shape[0]) and not given.climatology:
        findings.cautions.append(f"{repeated:,} of its times recur, and are averaged.")
    periods = _finer_snapshots(periods, clock)
    timetable = (yearly_timetable if periods.repeats else record_timetable)(periods, clock)
    if periods.are_instants:
        apart = np.diff(periods.starts).min(initial=np.inf) / clock.step_seconds
        timetable = replace(timetable, stands_for=float(np.clip(apart, 1, frame.substeps)))

    if seasons and (rows := rows_by_decision(timetable, frame, findings)) is not None:
        findings.notes.append("one for each decision")
        return Schedule(picking(rows, mixture.shape[0]) @ mixture, clock=clock)
    if stepped := _by_step(timetable, mixture.shape[0], frame):
        findings.notes.append("averaged over each model step")
        timetable, mixture = stepped[0], stepped[1] @ mixture
    if not len(_scored_spans(timetable, frame).rows):
        if len(periods.starts) == 1 and periods.span > 359 * DAY:
            # Release 0.2 took this for a fixed state, on climlab's clock.
            is_time_mean = not seasons if given.climatology is None else given.climatology
            why = "it is one long mean, which no episode holds"
            return _fixed(times, why, is_time_mean, findings)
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
