"""Sum the temperatures of a NetCDF file over area, a slab at a time."""

import math
import warnings
from collections.abc import Hashable, Iterator
from itertools import product
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from rain.observations import units
from rain.observations.grids.field import Field, find_field
from rain.observations.grids.record import Part
from rain.observations.grids.times import WHOLE_YEAR
from rain.observations.grids.variables import Slab, cut
from rain.observations.profile import in_use, interpolate, require_possible_pressures
from rain.support.arrays import ZERO_CELSIUS, Array
from rain.support.errors import RainError

SLAB_VALUES = 2_000_000  # read at once: about 100 MB with the working copies
_POSSIBLE_ALOFT_DEGC = (-ZERO_CELSIUS, 2500.0)  # as far as the thermosphere


def read_netcdf(
    path: Path, levels_hpa: Array, band: tuple[float, float] | None, variable: str | None
) -> Part:
    """Return a file's sums over area, for each of its times."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False) as raw,
        ):
            _require_whole(path, raw)
            return _reduce(find_field(_decoded(raw), band, variable), levels_hpa, str(path))
    except RainError:
        raise
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise RainError(f"the NetCDF file is damaged ({cause}). Fetch it again.") from error
    except (ValueError, TypeError) as error:  # xarray's, for attributes that contradict the data
        raise RainError(
            f"the NetCDF file breaks the CF conventions ({error}). Correct its attributes, or "
            "save the temperature alone on pressure levels."
        ) from error


def _require_whole(path: Path, raw: xr.Dataset) -> None:
    """The library reads zeros past the end of a classic file that was cut short."""
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    if is_classic and path.stat().st_size < raw.nbytes:
        raise OSError("it is cut short")


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    """Unpack values and mask the missing, lazily."""
    for variable in raw.variables.values():
        kind, attributes = variable.dtype, variable.attrs
        if kind.kind in "iuf" and "missing_value" in attributes:
            # Given in another precision, the marker would match nothing.
            attributes["missing_value"] = np.asarray(attributes["missing_value"]).astype(kind)
        elif kind.kind in "if" and kind.itemsize > 1:
            attributes.setdefault("_FillValue", kind.type(netCDF4.default_fillvals[kind.str[1:]]))
    return xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)


def _slabs(sizes: dict[Hashable, int], whole: Hashable | None) -> Iterator[Slab]:
    """Cut an array into blocks of about SLAB_VALUES, never across the dimension `whole`."""
    room = SLAB_VALUES if whole is None else SLAB_VALUES // (2 * sizes[whole])
    names = [name for name in sizes if name != whole]
    cuts = []
    for index, name in enumerate(names):
        step = max(1, room // math.prod(sizes[later] for later in names[index + 1 :]))
        cuts.append([slice(start, start + step) for start in range(0, sizes[name], step)])
    return (dict(zip(names, slices, strict=True)) for slices in product(*cuts))


def _arranged(variable: xr.Variable, sizes: dict[Hashable, int]) -> Array:
    """Spread a variable over `sizes`, as (time, place, level)."""
    shape = list(sizes.values())
    return variable.set_dims(sizes).values.reshape(shape[0], -1, shape[-1])


def _extremes(values: Array) -> list[float]:
    return [
        np.fmin.reduce(values, None, initial=np.nan),
        np.fmax.reduce(values, None, initial=np.nan),
    ]


def _sum_over_area(field: Field, time: Hashable, levels_hpa: Array) -> tuple[Array, Array, Array]:
    """Return sums and weights by time and level, and the extremes in use and overall."""
    level, fixed, slab_hpa = (
        field.vertical.dimension,
        field.vertical.fixed_hpa,
        field.vertical.slab_hpa,
    )
    shape = field.values.sizes.get(time, 1), len(levels_hpa if fixed is None else fixed)
    sums, weights = np.zeros((2, *shape))
    extremes = []
    for slab in _slabs(dict(field.values.sizes), level if fixed is None else None):
        block = cut(field.values, slab)
        places = {name: size for name, size in block.sizes.items() if name not in (time, level)}
        sizes = {time: block.sizes.get(time, 1), **places, level: block.sizes.get(level, 1)}
        values = _arranged(block, sizes)
        area = _arranged(cut(field.grid.weights, slab), sizes | {time: 1, level: 1})[0, :, 0]
        where = slab.get(time, slice(None)), slab.get(level, slice(None))
        if fixed is not None:
            extremes.append(
                [_extremes(values[..., in_use(fixed, levels_hpa)[where[1]]]), _extremes(values)]
            )
        elif slab_hpa is not None:
            hpa = _arranged(slab_hpa(slab), sizes)
            if not np.isnan(hpa).all():
                require_possible_pressures(*_extremes(hpa))
            extremes.append([_extremes(values[hpa >= levels_hpa.min() / 2]), _extremes(values)])
            values = interpolate(hpa, values, levels_hpa)
        present = ~np.isnan(values)
        sums[where] += np.einsum("tpl,p->tl", np.where(present, values, 0), area)
        weights[where] += np.einsum("tpl,p->tl", present, area)
    return sums, weights, np.array([_extremes(each) for each in np.swapaxes(extremes, 0, 1)])


def _require_possible(extremes: Array, unit: str) -> None:
    """An unmarked fill value would otherwise shift the mean unnoticed."""
    for found, (low, high) in zip(
        extremes, (units.POSSIBLE_DEGC, _POSSIBLE_ALOFT_DEGC), strict=True
    ):
        coldest, warmest = units.to_celsius(found, unit)
        if coldest < low or warmest > high:
            raise RainError(
                f"values of {found[0]:g} to {found[1]:g} {unit} are impossible temperatures. "
                "Check the 'units' attribute, and declare missing values with _FillValue."
            )


def _reduce(field: Field, levels_hpa: Array, identity: str) -> Part:
    times, grid = field.times, field.grid
    time, months, stamps = times.dimension, times.months, times.stamps
    if time in grid.weights.dims:  # each site has its own date, and their weights allow for that
        time, months, stamps = None, np.array([WHOLE_YEAR]), None
    sums, weights, extremes = _sum_over_area(field, time or "(no time)", levels_hpa)
    hpa = levels_hpa if field.vertical.fixed_hpa is None else field.vertical.fixed_hpa
    require_possible_pressures(hpa.min(), hpa.max())
    profile = (sums.sum(0) / weights.sum(0))[in_use(hpa, levels_hpa) & weights.any(0)]
    unit = field.unit or (units.guess_temperature_unit(profile) if len(profile) else None)
    if unit is not None:
        _require_possible(extremes, unit)
    weights[weights == 0] = np.nan
    sums = units.to_celsius(sums / weights, unit or "K") * weights
    # ERA5's two versions of the data fill different times, so they are not an ensemble.
    members = math.prod(field.values.sizes[name] for name in field.averaged if name != "expver")
    index = pd.MultiIndex.from_arrays(
        [
            [grid.key] * len(months),
            months,
            stamps or [f"{identity} {i}" for i in range(len(months))],
        ],
        names=["grid", "month", "stamp"],
    )
    # Seven figures make a level the same in single and in double precision.
    columns = [float(f"{pressure:.7g}") for pressure in hpa]
    tables = (
        pd.DataFrame(table.T / members, columns, index).groupby(level=0).mean().T
        for table in (sums, weights)
    )
    return Part(
        next(tables),
        next(tables),
        float(grid.weights.sum()),
        set(times.months.tolist()),
        grid.rows,
        grid.latitudes,
        grid.longitude_share,
        field.cautions,
    )
