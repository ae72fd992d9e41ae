"""Open NetCDF files and Zarr stores lazily, with their missing values masked."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from rain.support.errors import RainError
from rain.support.files import files_in, is_zarr

SLAB_VALUES = 2_000_000  # read at once: about 100 MB with the working copies
LONGEST_AXIS = 100_000_000
#: The key of a dataset's `encoding` that holds the size of its file. The size gives away a file
#: that declares far more values than it holds.
FILE_BYTES = "file_bytes"


@contextmanager
def reading_netcdf() -> Iterator[None]:
    """Turn the errors that netCDF4 and xarray raise for a bad file into advice for the user."""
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
    """Open a file without reading its values. If it is closed, reading from it opens it again."""
    lazily: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}
    if is_zarr(path):
        _require_no_pickles(path)
        raw = xr.open_dataset(path, engine="zarr", consolidated=False, **lazily)
    else:
        raw = xr.open_dataset(path, engine="netcdf4", **lazily)
    try:
        if path.is_file():
            _require_not_truncated(path, raw)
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
    dataset.encoding[FILE_BYTES] = sum(file.stat().st_size for file in files_in(path))
    return dataset


def _require_no_pickles(store: Path) -> None:
    """Raise if a Zarr store's arrays are pickled, since reading them could run any code."""
    for name in (".zarray", "zarr.json"):
        for file in (*store.glob(name), *store.glob(f"*/{name}")):
            description = json.loads(file.read_bytes())
            codecs = [description.get(key) for key in ("filters", "compressor", "codecs")]
            if "pickle" in json.dumps(codecs).lower():
                raise RainError(
                    f"its array {file.parent.name!r:.60} is pickled, and RAIN unpickles nothing. "
                    "Save the store without it."
                )


def _require_not_truncated(path: Path, raw: xr.Dataset) -> None:
    """Raise if a classic-format file was cut short, since netCDF4 would read zeros past its end."""
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    if is_classic and path.stat().st_size < raw.nbytes:
        raise OSError("it is cut short")


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """Return a dataset that unpacks its values and masks the missing ones when it is read.

    Times are left as numbers. The attributes of `raw` are changed in place.
    """
    for variable in raw.variables.values():
        dtype = variable.dtype
        attributes = variable.attrs
        type_code = dtype.str[1:]  # such as "f4", without the byte order
        if dtype.kind in "iuf" and "missing_value" in attributes:
            # Given in another precision, the marker would match nothing.
            attributes["missing_value"] = np.asarray(attributes["missing_value"]).astype(dtype)
        elif dtype.kind in "if" and type_code in netCDF4.default_fillvals and dtype.itemsize > 1:
            # Values that were never written hold the library's default.
            attributes.setdefault("_FillValue", dtype.type(netCDF4.default_fillvals[type_code]))
        for key in attributes:
            variable.encoding.pop(key, None)  # xarray refuses to overwrite it
    return xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)
