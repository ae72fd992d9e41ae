"""A perfect model scores zero against its own output, in whatever form that is saved."""

from pathlib import Path

import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import rain
from tests.targets.playback import dated, is_perfect, problem, weather

CALENDARS = ["standard", "noleap", "360_day", "all_leap", "julian"]
UNITS = {"K": lambda x: x, "degC": lambda x: x - 273.15, "degF": lambda x: 1.8 * x - 459.67}


def averaged_in_space(field, how):
    if how == "global":
        return field.weighted(np.cos(np.deg2rad(field.lat))).mean(("lat", "lon"))
    if how == "zonal":
        return field.mean("lon")
    if how == "pairs":
        return field.coarsen(lon=2).mean()
    return field


@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**32),
    calendar=st.sampled_from(CALENDARS),
    month=st.integers(1, 12),
    steps_a_day=st.sampled_from([1, 2]),
    period=st.sampled_from(["", "1D", "MS", "ME", "month"]),
    mean=st.sampled_from(["", "pairs", "zonal", "global"]),
    units=st.sampled_from(list(UNITS)),
    first_longitude=st.sampled_from([-360, -180, 0]),
    local=st.booleans(),
    in_a_file=st.booleans(),
)
def test_a_perfect_model_scores_zero(
    seed, calendar, month, steps_a_day, period, mean, units, first_longitude, local, in_a_file
):
    random = np.random.default_rng(seed)
    direction = random.choice([1, -1])
    grid = {"lat": np.arange(-67.5, 90, 45)[::direction], "lon": np.arange(6) * 60.0}
    start = f"1999-{month:02}-01"
    step = f"{24 // steps_a_day}h"
    first, _, _, last = xr.date_range(start, periods=4, freq="MS", calendar=calendar)
    rows = weather((last - first).days * steps_a_day, 4, 6, seed=seed)

    field = averaged_in_space(dated(rows, start, step, calendar, **grid), mean)
    if period == "month":
        field = field.groupby("time.month").mean()
    elif period:
        field = field.resample(time=period).mean()
    field = UNITS[units](field).assign_attrs(units=units)
    if "lon" in field.dims:
        field = field.assign_coords(lon=(field.lon - first_longitude) % 360 + first_longitude)
    field = field.isel({name: random.permutation(size) for name, size in field.sizes.items()})
    field = field.transpose(*random.permutation(field.dims))
    if in_a_file:
        path = f"{len(list(Path().iterdir()))}.nc"
        field.to_netcdf(path)
        field = path

    clock = rain.Clock(start, step, calendar)
    keywords = {"substeps": steps_a_day, "local": local, "weights": "area"}
    assert is_perfect(problem(rows, field, clock=clock, grid=grid, **keywords))
