"""One invented atmosphere, and the files that it can be saved as."""

from pathlib import Path

import numpy as np
import xarray as xr

from rain.models.column import LEVELS_HPA
from rain.observations import load_target

HPA = np.array([1000.0, 850, 700, 500, 300, 200, 100, 50, 20, 10])
DEGC = np.array([15.0, 7, -2, -17, -42, -54, -66, -60, -52, -45])
KELVIN = DEGC + 273.15
LATITUDES = np.arange(-75.0, 76, 30)


def celsius_at(hpa):
    """Return the sample atmosphere's temperature at any pressures."""
    return np.interp(np.log(hpa), np.log(HPA[::-1]), DEGC[::-1])


#: The target that every faithful copy of the sample atmosphere should give.
CLEAN = celsius_at(LEVELS_HPA)


def load(*paths, band=None, variable=None):
    """Return the column's target from some files."""
    return load_target([Path(path) for path in paths], LEVELS_HPA, band, variable)


def assert_target(found, expected=CLEAN, tolerance=1e-4):
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)


def written(text, name="profile.csv"):
    """Write text to a file, and return the file's name."""
    Path(name).write_text(text, encoding="utf-8")
    return name


def csv_text(hpa=HPA, kelvin=KELVIN, header="pressure_hPa,temperature_K"):
    return header + "\n" + "".join(f"{p:g},{t:.2f}\n" for p, t in zip(hpa, kelvin, strict=True))


def grid(latitudes=LATITUDES, times=None):
    """Return the profile at every point of a regular grid, as `t`."""
    axes = {"level": HPA, "lat": latitudes, "lon": np.arange(0.0, 360, 30)}
    field = xr.DataArray(KELVIN[:, None, None] + np.zeros((len(latitudes), 12)), axes, list(axes))
    field["level"].attrs["units"] = "hPa"
    if times is not None:
        field = field.expand_dims(time=times).copy()
    return field.assign_attrs(units="K").to_dataset(name="t")


def warmed(dataset, kelvin):
    """Return a dataset with `kelvin` added to its temperature, keeping the attributes."""
    return dataset.assign(t=(dataset.t + kelvin).assign_attrs(dataset.t.attrs))


def saved(dataset, name="data.nc", **options):
    """Write a dataset as NetCDF, and return the file's name."""
    dataset.to_netcdf(name, **options)
    return name
