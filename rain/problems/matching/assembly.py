"""Join the records of the scored quantities into one target."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rain.coordinates.timeframe import Timeframe
from rain.observations.matching.record import Record
from rain.problems.targets import DecisionTarget, Target, TrajectoryTarget
from rain.support.arrays import Array
from rain.support.errors import RainError

#: A record, and where its values lie along the last axis of the state.
Part = tuple[Record, slice]


def _rows(parts: Sequence[Part], shape: tuple[int, ...]) -> Array:
    """Return (row, *shape), with NaN for the values that none of the parts has."""
    count = max(len(record.rows) for record, _ in parts)
    if any(len(record.rows) not in (1, count) for record, _ in parts):
        raise RainError("The quantities of 'target' have different numbers of times.")
    if parts[0][0].rows[0].size == np.prod(shape):  # a long record is worth not copying
        return parts[0][0].rows.reshape(count, *shape)
    rows = np.full((count, *shape), np.nan)
    for record, at in parts:
        rows[..., at] = record.rows.reshape(len(record.rows), *shape[:-1], -1)
    return rows


def _steps(record: Record) -> Array:
    has_dates = record.schedule and record.schedule.steps is not None
    return record.schedule.steps if has_dates else np.arange(len(record.rows))  # type: ignore[union-attr,return-value]


def _trajectory(parts: Sequence[Part], shape: tuple[int, ...], frame: Timeframe) -> Target:
    varying = [record for record, _ in parts if len(record.rows) > 1]
    steps = np.unique(np.concatenate([_steps(record) for record in varying or [parts[0][0]]]))
    aligned = []
    for record, at in parts:
        if record.schedule and record.schedule.steps is not None and len(record.rows) < len(steps):
            rows = np.full((len(steps), record.rows.shape[1]), np.nan)
            rows[np.searchsorted(steps, record.schedule.steps)] = record.rows
            record = Record(rows)
        aligned.append((record, at))
    return TrajectoryTarget(_rows(aligned, shape), steps, frame.is_cyclic)


def _timing(record: Record, frame: Timeframe) -> object:
    """Return what is the same for records that are scored at the same steps."""
    if not (record.schedule and (timetable := record.schedule.timetable)):
        return len(record.rows) if record.is_climatology else None
    spans = timetable.until(frame.episode[1])
    return len(record.rows), timetable.year_steps, *(each.tobytes() for each in spans)


def _target(parts: Sequence[Part], shape: tuple[int, ...], frame: Timeframe) -> Target:
    """Return the target of some records that are scored at the same steps."""
    record = parts[0][0]
    if not (record.schedule and record.schedule.timetable and (clock := record.schedule.clock)):
        return DecisionTarget.of(_rows(parts, shape), frame.decisions, record.is_climatology)
    from rain.problems.period_targets import PeriodTarget

    year_steps = clock.dates.year / clock.step_seconds
    return PeriodTarget(_rows(parts, shape), record.schedule.timetable, frame, year_steps)


def with_time_means(parts: Sequence[Part]) -> list[Part]:
    """Return the parts, with each field that is fixed in time taken for a time mean."""
    return [
        (replace(record, is_climatology=True) if len(record.rows) == 1 else record, at)
        for record, at in parts
    ]


def assembled(parts: Sequence[Part], weights: Array, frame: Timeframe) -> Target:
    """Return the target. Quantities with different periods each count by their weights."""
    shape = weights.shape
    if frame.is_hindcast:
        return _trajectory(parts, shape, frame)
    groups: dict[object, list[Part]] = {}
    for part in parts:
        groups.setdefault(_timing(part[0], frame), []).append(part)
    targets = [_target(group, shape, frame) for group in groups.values()]
    if len(targets) == 1:
        return targets[0]
    from rain.problems.period_targets import CombinedTarget

    shares = [
        sum(weights[..., at].sum() for _, at in each) / weights.sum() for each in groups.values()
    ]
    return CombinedTarget(targets, shares)


def coarsening_of(parts: Sequence[Part]) -> Callable[[Array], Array] | None:
    """Return what takes a whole state to the means that the target holds, if it is coarser."""
    coarser = [(record.coarsening, at) for record, at in parts if record.coarsening]

    def coarsened(state: Array) -> Array:
        found = state.copy()
        for coarsen, at in coarser:
            found[..., at] = coarsen(state[..., at].ravel()).reshape(found[..., at].shape)
        return found

    return coarsened if coarser else None
