"""Measure the time and memory needed to load a daily, 1 degree record onto a T21 grid.

    python benchmarks/targets.py FOLDER [--years 4 40]

A file of 48 MB is made in FOLDER for each year, laid out and packed as ERA5's are. Each size is
loaded in a process of its own, by making an environment whose episode spans the whole record.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import rain

FIRST_YEAR = 1981
# The T21 grid has 32 Gaussian latitudes, from north to south, and 64 longitudes.
LATITUDES = np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))[::-1]
LONGITUDES = np.arange(64) * 5.625


def write_year(path: Path, year: int) -> None:
    """Write a year of made-up daily temperatures at 2 m."""
    days = xr.date_range(f"{year}-01-01", f"{year}-12-31")
    latitudes = np.arange(90.0, -91, -1)
    longitudes = np.arange(360.0)
    noise = np.random.default_rng(year).standard_normal((len(days), 181, 360), np.float32)
    kelvin = 250 + 50 * np.cos(np.deg2rad(latitudes), dtype=np.float32)[:, None] + noise
    coordinates = {"valid_time": days, "latitude": latitudes, "longitude": longitudes}
    field = xr.DataArray(kelvin, coordinates, name="t2m", attrs={"units": "K"})
    packing = {"dtype": "i2", "scale_factor": 0.002, "add_offset": 275.0, "_FillValue": -32767}
    field.to_netcdf(path, encoding={"t2m": packing})


class Relaxation:
    """A model whose physics costs next to nothing, so that the time is the loading's."""

    def __init__(self) -> None:
        self.T = np.full((32, 64), 280.0)
        self.heating = 0.0

    def step_forward(self) -> None:
        self.T = self.T + 0.1 * (285 - self.T) + np.reshape(self.heating, (-1, 64))


def load(folder: Path, years: int) -> None:
    """Load the first years of the record, and print the time and the peak memory."""
    began = time.perf_counter()
    days = len(xr.date_range(f"{FIRST_YEAR}-01-01", f"{FIRST_YEAR + years - 1}-12-31"))
    problem = rain.Problem(
        build=Relaxation,
        parameters=[rain.Parameter("heating", -1, 1, 0)],
        observe="T",
        target=[folder / f"t2m_{FIRST_YEAR + n}.nc" for n in range(years)],
        episode_steps=days,
        units="K",
        clock=rain.Clock(f"{FIRST_YEAR}-01-01", "1D"),
        grid={"lat": LATITUDES, "lon": LONGITUDES},
        weights="area",
        local=True,
    )
    rain.make_env(problem)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    gigabytes = peak * bytes_per_unit / 1e9
    print(f"{years} years, {days:,} days: {time.perf_counter() - began:.1f} s, {gigabytes:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--years", type=int, nargs="+", default=[4, 40])
    parser.add_argument("--load", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.load:
        load(options.folder.resolve(), options.load)
        return
    options.folder.mkdir(parents=True, exist_ok=True)
    for year in range(FIRST_YEAR, FIRST_YEAR + max(options.years)):
        path = options.folder / f"t2m_{year}.nc"
        if not path.exists():
            write_year(path, year)
    for years in options.years:
        subprocess.run([sys.executable, __file__, options.folder, "--load", str(years)], check=True)


if __name__ == "__main__":
    main()
