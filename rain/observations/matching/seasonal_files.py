"""Join files such as clt_DJF.nc, which each hold the mean of the season in their name."""

import re
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from rain.observations.grids.labelled import LabelledField
from rain.support.errors import RainError

SEASON = "{season}"  # in a file's name
_INITIALS = 2 * "JFMAMJJASOND"  # twice, for a season that crosses the new year


def season_of(file: Path, pattern: str) -> str | None:
    """Return the months' initials that stand in a file's name where a pattern has {season}."""
    before, _, after = Path(pattern).name.partition(SEASON)
    before = re.escape(before).replace(r"\*", ".*?")
    after = re.escape(after).replace(r"\*", ".*?")
    found = re.fullmatch(before + "([A-Za-z]{2,12})" + after, file.name)
    if found is None:
        return None
    season = found[1].upper()
    return season if season in _INITIALS else None


def _without_time(field: LabelledField) -> xr.Dataset:
    """Read a file's one mean, and return it with its coordinates in space but not in time."""
    time = field.times.dimension
    if field.times.count > 1:
        raise RainError(
            f"with {SEASON} in its path, each file must hold one mean, not {field.times.count} "
            "times. Use * in its place, and the dates will be read."
        )
    time_dimensions = [time] if time else []
    values = field.read({}).squeeze(time_dimensions)
    labels = field.dataset.drop_vars([field.name, "time"], errors="ignore")
    labels = labels.drop_dims(time_dimensions, errors="ignore").load()
    attributes = {"units": field.units, "coordinates": field.array.attrs.get("coordinates", "")}
    return labels.assign({field.name: (values.dims, values.values, attributes)})


def joined_by_season(fields: Sequence[LabelledField], seasons: Sequence[str]) -> LabelledField:
    """Return one field with a `season` axis, from a field for each season."""
    name = fields[0].name
    parts = [_without_time(field) for field in fields]
    first = parts[0].drop_vars(name)
    for part in parts:
        if part[name].units != parts[0][name].units or not part.drop_vars(name).equals(first):
            raise RainError("its files differ in their grids or units. Give them the same.")
    stacked = xr.Variable.concat([part[name].variable for part in parts], "season")
    return LabelledField(first.assign({name: stacked}).assign_coords(season=list(seasons)), name)
