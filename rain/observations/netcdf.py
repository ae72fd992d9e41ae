"""Open NetCDF files lazily, and cut what is in them into slabs that fit in memory."""

import math
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from rain.observations.grids.variables import Slab
from rain.support.errors import RainError

SLAB_VALUES = 2_000_000  # read at once: about 100 MB with the working copies
LONGEST_AXIS = 100_000_000
#: Kept in a dataset's `encoding`, to tell a file that declares far more than it holds.
FILE_BYTES = "file_bytes"


@contextmanager
def reading_netcdf() -> Iterator[None]:
    """A context that turns the libraries' complaints about a file into advice."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except RainError:
        raise
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise RainError(f"the NetCDF file is damaged ({cause}). Fetch it again.") from error
    except (ValueError, TypeError) as error:  # xarray's, for attributes that contradict the data
        raise RainError(
            f"it breaks the CF conventions ({error}). Correct its attributes, or save the "
            "variable alone with its coordinates."
        ) from error


def open_netcdf(path: Path) -> xr.Dataset:
    """Return a file's variables, unread. Once closed, it opens again whenever it is read."""
    raw = xr.open_dataset(
        path, engine="netcdf4", decode_cf=False, cache=False, create_default_indexes=False
    )
    try:
        _require_whole(path, raw)
        for name, size in raw.sizes.items():
            if size > LONGEST_AXIS:
                raise RainError(
                    f"its axis '{name}' has {size:,} points, and the limit is {LONGEST_AXIS:,}. "
                    "Coarsen it, or split it."
                )
        dataset = decoded(raw)
    except BaseException:
        raw.close()
        raise
    dataset.set_close(raw.close)
    dataset.encoding[FILE_BYTES] = path.stat().st_size
    return dataset


def _require_whole(path: Path, raw: xr.Dataset) -> None:
    """The library reads zeros past the end of a classic file that was cut short."""
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    if is_classic and path.stat().st_size < raw.nbytes:
        raise OSError("it is cut short")


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """Unpack values and mask the missing, lazily. This changes the attributes of `raw`."""
    for variable in raw.variables.values():
        kind, attributes = variable.dtype, variable.attrs
        if kind.kind in "iuf" and "missing_value" in attributes:
            # Given in another precision, the marker would match nothing.
            attributes["missing_value"] = np.asarray(attributes["missing_value"]).astype(kind)
        elif kind.kind in "if" and kind.str[1:] in netCDF4.default_fillvals and kind.itemsize > 1:
            attributes.setdefault("_FillValue", kind.type(netCDF4.default_fillvals[kind.str[1:]]))
        for key in attributes:
            variable.encoding.pop(key, None)  # xarray refuses to overwrite it
    return xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)


def slabs(sizes: dict[Hashable, int], whole: Hashable | None) -> Iterator[Slab]:
    """Cut an array into blocks of about SLAB_VALUES, never across the dimension `whole`."""
    room = SLAB_VALUES if whole is None else SLAB_VALUES // (2 * sizes[whole])
    names = [name for name in sizes if name != whole]
    cuts = []
    for index, name in enumerate(names):
        step = max(1, room // math.prod(sizes[later] for later in names[index + 1 :]))
        cuts.append([slice(start, start + step) for start in range(0, sizes[name], step)])
    return (dict(zip(names, slices, strict=True)) for slices in product(*cuts))
