"""Give a trajectory its dates, and the order of dimensions that CDO and ncview expect."""

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import DEPTH, HEIGHT, LATITUDE, LONGITUDE, PRESSURE
from rain.coordinates.calendars import DAY
from rain.coordinates.clock import Clock
from rain.coordinates.fields import Coordinate
from rain.rollouts.description import Dates, Description
from rain.rollouts.rollout import EVALUATION_SEED
from rain.support.arrays import Array

_ATTRIBUTES = {
    LATITUDE: {"standard_name": "latitude", "axis": "Y"},
    LONGITUDE: {"standard_name": "longitude", "axis": "X"},
    PRESSURE: {"standard_name": "air_pressure", "axis": "Z", "positive": "down"},
    DEPTH: {"standard_name": "depth", "axis": "Z", "positive": "down"},
    HEIGHT: {"standard_name": "height", "axis": "Z", "positive": "up"},
}
CURVILINEAR = ("row", "column")  # the dimensions of such a grid
AT_THE_END = "at the end of each step"  # the comment on a variable that is no mean over the step
_MEMBERS = ("seed", "episode", "member")
_CORNERS = {f"{LATITUDE}_bnds", f"{LONGITUDE}_bnds"}
_NETCDF_FILL_VALUE = 9.969209968386869e36  # the library's own default


def cf_attributes(axis: Coordinate) -> dict[str, str]:
    """Return the attributes by which other programs know an axis."""
    return _ATTRIBUTES.get(axis.name, {}) if axis.units else {}


def _days(dates: Dates, episodes: int, decisions: Array) -> Array:
    """Return the days since the clock's start, by episode, after some numbers of decisions."""
    firsts = np.array([dates.first_step(EVALUATION_SEED + n) for n in range(episodes)])
    return (firsts[:, None] + dates.substeps * decisions) * dates.clock.step_seconds / DAY


def _time_attributes(clock: Clock) -> dict[str, str]:
    start = clock.label_at(0)
    minutes, seconds = divmod(int(start.second), 60)
    origin = f"{start._replace(second=0)} {minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return {
        "standard_name": "time",
        "units": f"days since {origin}",
        "calendar": clock.dates.name,
    }


def site_times(about: Description, decisions: Array) -> tuple[Array, dict[str, str]] | None:
    """Return each site's (decision, site) dates after some decisions, with their attributes.

    They are in days since the first site's start. There are none unless all share a calendar.
    """
    clocks = [site.clock for site in about.sites if site.clock]
    if len(clocks) < len(about.sites) or len({clock.dates.name for clock in clocks}) != 1:
        return None
    steps = about.sites[0].spin_up + about.substeps * decisions
    seconds = [clock.start_seconds + steps * clock.step_seconds for clock in clocks]
    return (np.transpose(seconds) - clocks[0].start_seconds) / DAY, _time_attributes(clocks[0])


def _with_dates(dataset: xr.Dataset, dates: Dates) -> xr.Dataset:
    """Date each step by the middle of the time that it covers."""
    steps = dataset["step"].values
    starts = _days(dates, dataset.sizes["episode"], steps - 1)
    ends = _days(dates, dataset.sizes["episode"], steps)
    attributes = _time_attributes(dates.clock)
    if (starts != starts[0]).any():  # free runs from different states of a record
        return dataset.assign_coords(time=(("step", "episode"), (starts + ends).T / 2, attributes))
    attributes |= {"axis": "T", "bounds": "time_bnds"}
    dataset = dataset.assign_coords(time=("step", (starts[0] + ends[0]) / 2, attributes))
    for name, variable in dataset.data_vars.items():
        if variable.attrs.get("comment") != AT_THE_END:
            method = "sum" if name == "reward" else "mean"
            dataset[name] = variable.assign_attrs(cell_methods=f"time: {method}")
    dataset["time_bnds"] = ("step", "bnds"), np.stack([starts[0], ends[0]], 1)
    return dataset.swap_dims(step="time")


def _with_one_member_axis(dataset: xr.Dataset) -> xr.Dataset:
    """CDO allows one axis besides time and the surface, so seeds and episodes must share it."""
    varying = [name for name in ("seed", "episode") if dataset.sizes[name] > 1]
    if len(varying) == 2:
        dataset = dataset.stack(member=varying).reset_index("member")
        numbers = np.arange(dataset.sizes["member"]) + 1
        return dataset.assign_coords(member=("member", numbers, {"long_name": "member"}))
    for key, variable in dataset.data_vars.items():
        single = [d for d in ("seed", "episode") if d in variable.dims and d not in varying]
        dataset[key] = variable.variable.squeeze(single)
    return dataset


def _in_order(dataset: xr.Dataset) -> xr.Dataset:
    """Put time first and the surface last. A field with levels gets a variable for each member."""
    kinds = (LATITUDE, LONGITUDE, "cell", *CURVILINEAR)
    surface = [name for kind in kinds for name in dataset.dims if str(name).rstrip("_") == kind]
    first = "time" if "time" in dataset.dims else "step"
    members = [name for name in _MEMBERS if name in dataset.dims]
    dataset = dataset.transpose(first, *members, ..., *surface)
    for name in dataset.variables.keys() & _CORNERS:
        dataset[name] = dataset[name].variable.transpose(..., "corner")
    for name, field in dict(dataset.data_vars).items():
        others = [dimension for dimension in field.dims[1:] if dimension not in surface]
        if len(others) > 1 and others[0] in members:
            dataset = dataset.drop_vars([name])
            for index in range(field.sizes[others[0]]):
                member = dataset.isel({others[0]: index}).squeeze()
                label = f"seed{int(member['seed'])}_episode{int(member['episode'])}"
                dataset[f"{name}_{label}"] = field.variable.isel({others[0]: index})
    for variable in dataset.data_vars.values():
        # CDO trips on any other coordinate here. xarray lists the rest in a global attribute.
        is_on_sites = LATITUDE not in dataset.dims and LATITUDE in variable.coords
        is_on_sites &= variable.name not in _CORNERS
        variable.encoding["coordinates"] = f"{LATITUDE} {LONGITUDE}" if is_on_sites else None
        if is_on_sites and dataset[LATITUDE].ndim == 1:  # or CDO takes the members for rows
            variable.attrs["CDI_grid_type"] = "unstructured"
    dataset.encoding["unlimited_dims"] = {first}
    return dataset


def in_cf_layout(dataset: xr.Dataset, about: Description) -> xr.Dataset:
    """Return a trajectory as it is stored. One with neither dates nor a map keeps its layout."""
    dates = about.dates
    dataset = dataset.assign_attrs(Conventions="CF-1.8").reset_coords(_CORNERS & {*dataset.coords})
    if not dataset.indexes["seed"].is_monotonic_increasing:
        dataset = dataset.sortby("seed")
    if LONGITUDE in dataset.coords or (dates and dates.matter):
        dataset = dataset.isel(step=slice(1, None))  # the initial state covers no time
        if dates:
            dataset = _with_dates(dataset, dates)
        dataset = _in_order(_with_one_member_axis(dataset))
    elif dates:
        days = _days(dates, dataset.sizes["episode"], dataset["step"].values)
        dataset = dataset.assign_coords(
            time=(("episode", "step"), days, _time_attributes(dates.clock))
        )
    for name, variable in dataset.variables.items():
        if variable.dtype == np.int64 and variable.values.max() < 2**31:
            variable.encoding["dtype"] = "int32"  # ncview reads no longer integer
        if name in dataset.coords or name in ("time_bnds", *_CORNERS):
            variable.encoding["_FillValue"] = None
        elif variable.dtype.kind == "f":  # ncview cannot scale its colours to NaN
            variable.encoding["_FillValue"] = _NETCDF_FILL_VALUE
    return dataset
