"""A user's observations, as the temperature target of the RCE column."""

from collections.abc import Sequence
from pathlib import Path

from rain.observations.delimited import read_delimited
from rain.observations.profile import on_model_levels
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.files import write_csv

_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def load_target(
    paths: Sequence[Path],
    levels_hpa: Array,
    latitude_band: tuple[float, float] | None = None,
    variable: str | None = None,
) -> Array:
    """Return degrees C on the model's levels, top first, from a NetCDF or CSV file."""
    (path,) = paths
    try:
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise RainError(f"Cannot read the observations {path}: {error.strerror}.") from error
    try:
        if signature in _NETCDF_SIGNATURES:
            from rain.observations.netcdf import read_netcdf

            return on_model_levels(read_netcdf(path, latitude_band), levels_hpa)
        if path.suffix.lower() in (".nc", ".nc4") or signature in (b"GRIB", b"PK\x03\x04"):
            raise RainError("it is neither NetCDF nor CSV. Convert it to one of the two.")
        if latitude_band is not None:
            raise RainError("a single profile has no latitudes. Remove 'latitude_band'.")
        return on_model_levels(read_delimited(path), levels_hpa)
    except RainError as error:
        raise RainError(f"Observations in {path}: {error}") from error


def write_target(path: Path, levels_hpa: Array, target: Array) -> None:
    """Write a target so that `load_target` reads it back exactly."""
    columns = ("pressure_hpa", "temperature_degc")
    pairs = zip(levels_hpa.tolist(), target.tolist(), strict=True)
    write_csv(path, columns, (dict(zip(columns, pair, strict=True)) for pair in pairs))
