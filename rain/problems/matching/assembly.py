"""Join the records of the scored quantities into one target."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rain.coordinates.coarsening import Coarsening
from rain.coordinates.timeframe import Timeframe
from rain.observations.matching.record import Record
from rain.problems.targets import DecisionTarget, Target, TrajectoryTarget
from rain.support.arrays import Array
from rain.support.errors import RainError

if TYPE_CHECKING:
    from rain.observations.matching.timetable import Timetable

#: A record, and where its values lie along the last axis of the state.
Part = tuple[Record, slice]


def _rows(parts: Sequence[Part], shape: tuple[int, ...]) -> Array:
    """Return (row, *shape), with NaN for the values that none of the parts has."""
    count = max(len(record.rows) for record, _ in parts)
    if any(len(record.rows) not in (1, count) for record, _ in parts):
        raise RainError(
            "The quantities of 'target' have different numbers of times. Give them the same "
            "times, or give them dates and the problem a clock."
        )
    first, _ = parts[0]
    if first.rows[0].size == np.prod(shape):  # it is the whole state, so need not be copied
        return first.rows.reshape(count, *shape)
    rows = np.full((count, *shape), np.nan)
    for record, at in parts:
        rows[..., at] = record.rows.reshape(len(record.rows), *shape[:-1], -1)
    return rows


def _steps(record: Record) -> Array:
    """Return the model steps taken at each row of a record for hindcasts."""
    if record.schedule and record.schedule.steps is not None:
        return record.schedule.steps
    return np.arange(len(record.rows))


def _trajectory(parts: Sequence[Part], shape: tuple[int, ...], frame: Timeframe) -> Target:
    """Return the target of hindcasts, with a row for each step at which anything is observed."""
    records = [record for record, _ in parts]
    varying = [record for record in records if len(record.rows) > 1]
    if not varying:
        varying = records[:1]
    steps = np.unique(np.concatenate([_steps(record) for record in varying]))
    aligned = []
    for record, at in parts:
        if record.schedule and record.schedule.steps is not None and len(record.rows) < len(steps):
            rows = np.full((len(steps), record.rows.shape[1]), np.nan)
            rows[np.searchsorted(steps, record.schedule.steps)] = record.rows
            record = Record(rows)
        aligned.append((record, at))
    return TrajectoryTarget(_rows(aligned, shape), steps, frame.is_cyclic)


def timing_key(
    row_count: int, is_climatology: bool, periods: "tuple[Timetable, Timeframe] | None"
) -> Hashable:
    """Return a key that is equal for observations which can share one target.

    Args:
        row_count: How many rows the observations have.
        is_climatology: Whether they are time means.
        periods: Their timetable and the episode that it applies to, or None if the rows are taken
            in order.
    """
    if periods is None:
        return row_count if is_climatology else None
    timetable, frame = periods
    spans = timetable.until(frame.episode[1])
    span_bytes = spans.starts.tobytes(), spans.ends.tobytes(), spans.rows.tobytes()
    return row_count, timetable.year_steps, span_bytes


def _target(parts: Sequence[Part], shape: tuple[int, ...], frame: Timeframe) -> Target:
    """Return the target of some records that are scored at the same steps."""
    record, _ = parts[0]
    schedule = record.schedule
    if not (schedule and schedule.timetable and schedule.clock):
        return DecisionTarget.of(_rows(parts, shape), frame.decisions, record.is_climatology)
    from rain.problems.period_targets import PeriodTarget

    year_steps = schedule.clock.dates.year / schedule.clock.step_seconds
    return PeriodTarget(_rows(parts, shape), schedule.timetable, frame, year_steps)


def with_time_means(parts: Sequence[Part]) -> list[Part]:
    """Return the parts, with each field that is fixed in time taken for a time mean."""
    return [
        (replace(record, is_climatology=True) if len(record.rows) == 1 else record, at)
        for record, at in parts
    ]


def assembled(parts: Sequence[Part], weights: Array, frame: Timeframe) -> Target:
    """Join the records of several quantities into one target.

    Quantities that are scored at different steps make separate targets, which are then combined in
    proportion to their `weights`. The weights have the shape of the state.
    """
    shape = weights.shape
    if frame.is_hindcast:
        return _trajectory(parts, shape, frame)
    groups: dict[Hashable, list[Part]] = {}
    for record, at in parts:
        timetable = record.schedule.timetable if record.schedule else None
        periods = (timetable, frame) if timetable else None
        key = timing_key(len(record.rows), record.is_climatology, periods)
        groups.setdefault(key, []).append((record, at))
    targets = [_target(group, shape, frame) for group in groups.values()]
    if len(targets) == 1:
        return targets[0]
    from rain.problems.period_targets import CombinedTarget

    shares = []
    for group in groups.values():
        group_weight = sum(weights[..., at].sum() for _, at in group)
        shares.append(group_weight / weights.sum())
    return CombinedTarget(targets, shares)


def coarsening_of(parts: Sequence[Part], shape: tuple[int, ...]) -> Coarsening | None:
    """Return what averages a state of some shape over the target's cells, if any are coarser."""
    places = np.arange(np.prod(shape)).reshape(shape)
    coarser = [(each.coarsening, places[..., at].ravel()) for each, at in parts if each.coarsening]
    return Coarsening.joined(coarser, places.size) if coarser else None
