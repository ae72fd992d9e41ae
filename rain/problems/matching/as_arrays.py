"""Turn a matched target into xarray objects, which `rain.match_target` returns."""

from datetime import timedelta

import cftime
import numpy as np
import xarray as xr

from rain.coordinates.clock import Clock
from rain.coordinates.fields import field_slices
from rain.problems.period_targets import CombinedTarget, PeriodTarget
from rain.problems.targets import Target
from rain.problems.task import Task
from rain.support.arrays import Array


def _cftime_dates(clock: Clock, steps: Array) -> list[cftime.datetime]:
    """Return the dates after some numbers of model steps, as xarray takes them."""
    calendar = clock.dates
    dates = []
    for year, month, day, second in calendar.labels(clock.seconds_at(steps)):
        midnight = cftime.datetime(year, month, day, calendar=calendar.name, has_year_zero=True)
        dates.append(midnight + timedelta(seconds=second))
    return dates


def _in_time(task: Task, target: Target, at: slice) -> xr.DataArray:
    """Return one quantity's rows in order, with their dates if they have any."""
    values = target.rows[..., at].reshape(len(target.rows), -1)
    if not (isinstance(target, PeriodTarget) and task.clock):
        rows = xr.DataArray(values, dims=("row", "value"))
        return rows.squeeze("row") if len(values) == 1 else rows
    first_step = target.frame.spin_up
    middles: dict[int, float] = {}
    for span in target.timetable.after(first_step):
        if span.row in middles:  # a climatology has come round
            break
        middles[span.row] = (span.start + span.end) / 2
    times = _cftime_dates(task.clock, np.array(list(middles.values())))
    return xr.DataArray(values[list(middles)], {"time": times}, ("time", "value"))


def _by_part(task: Task, at: slice) -> dict[str, xr.DataArray]:
    """Return one quantity's observations in each part that has any, such as "held_out"."""
    by_part = {}
    for part, whole in task.reported.items():
        targets = whole.parts if isinstance(whole, CombinedTarget) else [whole]
        for target in targets:
            if not np.isnan(target.rows[..., at]).all():
                by_part[part] = _in_time(task, target, at)
    return by_part


def target_arrays(task: Task) -> dict[str, xr.DataArray]:
    """Return the observations of each scored quantity that has any, by its name."""
    arrays = {}
    for field, at in field_slices(task.layout.scored):
        by_part = _by_part(task, at)
        if not by_part:
            continue
        flat = xr.concat(list(by_part.values()), "part", join="outer")
        # Unflatten the last dimension into the quantity's own axes.
        axes = task.layout.axes_of(field)
        lengths = [len(axis.values) for axis in axes]
        labels = {axis.name: list(axis.names) or axis.values for axis in axes}
        arrays[field.name] = xr.DataArray(
            flat.values.reshape(*flat.shape[:-1], *lengths),
            coords={**flat.coords, "part": list(by_part), **labels},
            dims=[*flat.dims[:-1], *(axis.name for axis in axes)],
            name=field.name,
            attrs={"units": field.units},
        )
    return arrays
