"""Write played episodes as CSV and NetCDF, with units."""

import re
from collections.abc import Container, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE, UNITS
from rain.coordinates.fields import Coordinate, field_slices
from rain.rollouts.description import Description
from rain.rollouts.rollout import Episodes
from rain.runs.cf_layout import AT_THE_END, CURVILINEAR, cf_attributes, in_cf_layout, site_times
from rain.scoring.sums import Weighting
from rain.support.arrays import Array
from rain.support.files import atomic_write, write_csv
from rain.support.version import __version__

FORMAT = 4
SITE = "site"
_SPREADSHEET_COLUMNS = 16_384
_RECORD = ("seed", "episode", "step")
_RESERVED = (*_RECORD, "reward", "member")


def _kept_steps(played: Sequence[Episodes]) -> Array:
    """Return the steps that the episodes kept, after step 0."""
    return np.append(0, max((episodes.steps for episodes in played), key=len))


def _rewards_when_kept(episodes: Episodes) -> Array:
    """Return the sum of the rewards from each kept step back to the one before it."""
    if not len(episodes.steps):
        return episodes.rewards[:0]
    rewards = episodes.rewards[: episodes.steps[-1]]
    return np.add.reduceat(rewards, np.append(0, episodes.steps[:-1]))


def _padded(played: Sequence[Episodes], kind: str) -> Array:
    """Return (seed, episode, step, ...). Step 0 has no action or reward."""
    by_episode = [_rewards_when_kept(x) if kind == "rewards" else getattr(x, kind) for x in played]
    _, seeds, *value_shape = max(by_episode, key=len).shape
    values = np.full((seeds, len(played), len(_kept_steps(played)), *value_shape), np.nan)
    first = 1 if kind in ("actions", "rewards") else 0
    for number, (episodes, recorded) in enumerate(zip(played, by_episode, strict=True)):
        for copy, count in enumerate(np.searchsorted(episodes.steps, episodes.lengths, "right")):
            values[copy, number, first : count + 1] = recorded[: count + 1 - first, copy]
    return values


def _legal(name: str, taken: Container[str]) -> str:
    """Return a name that NetCDF allows, and that nothing else has."""
    legal = re.sub(r"[/\x00-\x1f\x7f]|^\W|\s$", "_", name)[:200] or "_"
    while legal in taken:
        legal += "_"
    return legal


def _dimension(name: str, values: Array, attributes: dict[str, str], known: dict[str, Any]) -> str:
    """Return the name of an axis among the coordinates, where another grid may have its own."""
    while name in known and not np.array_equal(known[name][1], values):
        name += "_"
    known[name] = name, values, attributes
    return name


def _dimensions(axis: Coordinate, known: dict[str, Any]) -> list[str]:
    """Add an axis to the coordinates, and return its dimension, or a curvilinear grid's two."""
    sites = axis.sites
    if sites and len(sites.shape) == len(CURVILINEAR):
        names = [
            _dimension(name, np.arange(size), {"units": "1", "long_name": f"{name} index"}, known)
            for name, size in zip(CURVILINEAR, sites.shape, strict=True)
        ]
    elif axis.name == SITE and axis.names:
        names = [_dimension(SITE, np.array(axis.names), {"long_name": SITE}, known)]
    else:
        attributes = {"units": axis.units or "1", "long_name": axis.name, **cf_attributes(axis)}
        names = [_dimension(_legal(axis.name, _RECORD), axis.values, attributes, known)]
    if sites:
        shape = [len(known[name][1]) for name in names]
        for number, kind in enumerate((LATITUDE, LONGITUDE)):
            values = (sites.latitudes, sites.longitudes)[number].reshape(shape)
            attributes = {"units": UNITS[kind], "standard_name": kind}
            if sites.corners is not None:
                attributes["bounds"] = f"{kind}_bnds"
                corners = sites.corners[number].reshape(*shape, -1)
                known[f"{kind}_bnds"] = (*names, "corner"), corners
            known[kind] = names, values, attributes
    return names


def _site_coordinates(about: Description, steps: Array) -> dict[str, Any]:
    """Return each point's site, its weight, whether it was held out, and any dates of its own."""
    (axis,) = about.point_axes
    counts = [site.points.stop - site.points.start for site in about.sites]
    weights = Weighting.of(about).areas.sum(-1)
    found: dict[str, Any] = {
        SITE: (axis.name, np.repeat([site.name for site in about.sites], counts)),
        "site_weight": (axis.name, weights / weights.mean(), {"units": "1"}),
        "site_held_out": (axis.name, np.repeat([site.is_held_out for site in about.sites], counts)),
    }
    times = site_times(about, steps)
    if times and not about.dates:
        days, attributes = times
        found["time"] = ("step", axis.name), np.repeat(days, counts, axis=1), attributes
    return found


def as_dataset(played: Sequence[Episodes], seeds: Sequence[int], about: Description) -> xr.Dataset:
    """Lay out episodes by (seed, episode, step), then by each variable's own coordinates."""
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    names: set[str] = set()
    for kind in ("observations", "states", "actions"):
        values = _padded(played, kind)
        if kind == "observations" and about.masked_inputs is not None:
            values[..., about.masked_inputs] = np.nan
        for field, at in field_slices(about.fields_of(kind)):
            name = f"{field.name}_set" if kind == "actions" and field.name in names else field.name
            if name in names:  # it is both observed and scored
                continue
            names.add(name)
            own = [each for axis in about.axes_of(field) for each in _dimensions(axis, coordinates)]
            sizes = [len(coordinates[each][1]) for each in own]
            shaped = values[..., at].reshape(*values.shape[:3], *sizes)
            attributes = {"units": field.units, "long_name": name}
            if kind == "observations" and about.substeps > 1:
                attributes["comment"] = AT_THE_END
            variables[name] = (*_RECORD, *own), shaped, attributes
    rewards = _padded(played, "rewards")
    if about.sites:
        coordinates |= _site_coordinates(about, _kept_steps(played))
    legal: dict[str, Any] = {}
    for name, variable in variables.items():
        legal[_legal(name, {*legal, *coordinates, *_RESERVED})] = variable
    legal["reward"] = _RECORD, rewards, {"units": about.reward_units, "long_name": "reward"}
    numbers = list(seeds), np.arange(len(played)) + 1, _kept_steps(played)
    for name, each in zip(_RECORD, numbers, strict=True):
        coordinates[name] = name, each, {"long_name": name}
    comment = "Each step holds an action, then the state and reward after it."
    if np.diff(_kept_steps(played)).max(initial=1) > 1:
        comment += " Only some steps are kept, since the model is large."
        comment += " Each reward is the sum since the last of those."
    about_file = {"title": "A trajectory", "history": f"RAIN {__version__}", "comment": comment}
    return xr.Dataset(legal, coordinates, {"format": FORMAT, **about_file})


def _place(axis: object, value: Any) -> str:
    return f"{axis}={value}" if isinstance(value, str) else f"{axis}={value:g}"


def _labels(name: str, variable: xr.DataArray) -> Iterator[str]:
    """Yield a column's heading for each value of a variable, such as "Ts(latitude=-75) [degC]"."""
    own_axes = variable.dims[len(_RECORD) :]
    axes = [[_place(axis, value) for value in variable[axis].values] for axis in own_axes]
    if SITE in variable.coords and SITE not in own_axes:  # a site has several points
        pairs = zip(variable[SITE].values, axes[0], strict=True)
        axes[0] = [f"{_place(SITE, site)} {point}" for site, point in pairs]
    for place in product(*axes):
        where = f"({' '.join(place)})" if place else ""
        yield f"{variable.attrs.get('long_name', name)}{where} [{variable.units}]"


def write_trajectory(dataset: xr.Dataset, about: Description, folder: Path) -> list[str]:
    """Write trajectory.nc, and trajectory.csv with a column for each number of a step.

    Return their names. A climate run that is too wide for a spreadsheet has no CSV.
    """
    with atomic_write(folder / "trajectory.nc") as scratch:
        scratch.write_bytes(in_cf_layout(dataset, about).to_netcdf(engine="netcdf4"))
    record = list(product(*(dataset[axis].values.tolist() for axis in _RECORD)))
    columns = list(_RECORD)
    for name, variable in dataset.items():
        columns.extend(_labels(str(name), variable))
    if about.means and len(columns) > _SPREADSHEET_COLUMNS:
        (folder / "trajectory.csv").unlink(missing_ok=True)  # it would be of another policy
        return ["trajectory.nc"]
    values = np.hstack([variable.values.reshape(len(record), -1) for variable in dataset.values()])
    played = np.flatnonzero(~np.isnan(values).all(1))
    rows = (dict(zip(columns, (*record[i], *values[i].tolist()), strict=True)) for i in played)
    write_csv(folder / "trajectory.csv", columns, rows)
    return ["trajectory.csv", "trajectory.nc"]
