"""A matched target as labelled arrays, for a user to look at or to score other runs against."""

from typing import Any

import cftime
import numpy as np
import xarray as xr

from rain.coordinates.fields import places
from rain.problems.period_targets import CombinedTarget, PeriodTarget
from rain.problems.targets import Target
from rain.problems.task import Task
from rain.support.arrays import Array


def _dates(task: Task, steps: Array) -> list[Any]:
    assert task.clock
    calendar = task.clock.dates.name
    seconds = task.clock.seconds_at(steps).round()
    return list(cftime.num2date(seconds, "seconds since 1970-01-01", calendar, has_year_zero=True))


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
    times = _dates(task, np.array(list(middles.values())))
    return xr.DataArray(values[list(middles)], {"time": times}, ("time", "value"))


def target_arrays(task: Task) -> dict[str, xr.DataArray]:
    """Return the observations of each scored quantity that has any, by its name."""
    found = {}
    for field, at in places(task.layout.scored):
        by_part = {
            part: _in_time(task, target, at)
            for part, whole in task.reported.items()
            for target in (whole.parts if isinstance(whole, CombinedTarget) else [whole])
            if not np.isnan(target.rows[..., at]).all()
        }
        if not by_part:
            continue
        flat = xr.concat(list(by_part.values()), "part", join="outer")
        axes = task.layout.axes_of(field)
        found[field.name] = xr.DataArray(
            flat.values.reshape(*flat.shape[:-1], *(len(axis.values) for axis in axes)),
            {
                **flat.coords,
                "part": list(by_part),
                **{axis.name: list(axis.names) or axis.values for axis in axes},
            },
            (*flat.dims[:-1], *(axis.name for axis in axes)),
            field.name,
            {"units": field.units},
        )
    return found
