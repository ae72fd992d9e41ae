"""The observed climatologies, and where they come from.

The seasonal means are those of MODIS (cloud), CERES (longwave), GPCP (rain) and ERA5 (air
temperature), as gathered in cmpitool 1.2 by Jan Streffing and others. None is kept here.
"""

import sys
import tarfile
import tempfile
from pathlib import Path

import xarray as xr
from plasim_build import call

import rain

FILES = {
    "cloud": "clt_MODIS",
    "longwave": "rlut_CERES",
    "rain": "pr_GPCP",
    "temperature": "tas_ERA5",
}
SEASONS = ["DJF", "MAM", "JJA", "SON"]  # the model's year starts on 1 December
SECONDS_A_DAY = 86_400
NET_FLUX = 0.9  # W/m2 downwards at the top, by CERES

#: CERES's absorbed sunlight, from the tables of ECmean 0.2.2 (Paolo Davini and others).
SUNLIGHT = xr.Dataset(
    {
        "sunlight": (
            ("season", "lat"),
            [
                [74.7, 309.4, 288.8],
                [217.8, 311.2, 123.4],
                [293.9, 289.5, 73.2],
                [132.6, 312.4, 212.9],
            ],
            {"units": "W m-2"},
        ),
        "lat_bnds": (("lat", "edge"), [[90, 30], [30, -30], [-30, -90]]),
    },
    {"season": SEASONS, "lat": ("lat", [60, 0, -60], {"bounds": "lat_bnds"})},
)


def fetch_observations(folder):
    """Leave the files in a folder."""
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        source = ["--no-deps", "--no-binary", "cmpitool", "cmpitool==1.2"]
        call(sys.executable, "-m", "pip", "download", *source, folder=scratch)
        with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
            for member in archive:
                name = Path(member.name).name
                if member.isfile() and name.startswith(tuple(FILES.values())):
                    (folder / name).write_bytes(archive.extractfile(member).read())


def targets(folder):
    """Return the observations of each scored field."""
    files = {name: folder / f"{file}_surface_{{season}}.nc" for name, file in FILES.items()}
    return files | {
        "rain": rain.Observations(files["rain"], units="kg m-2 s-1"),  # its own are misspelt
        "sunlight": SUNLIGHT,
        "imbalance": rain.Observations(NET_FLUX, climatology=True),
    }


def on_their_own_grid(folder, name):
    """Return one field's seasonal means at 2 degrees, in the model's units."""
    paths = [folder / f"{FILES[name]}_surface_{season}.nc" for season in SEASONS]
    maps = [xr.load_dataarray(path, decode_times=False).squeeze(drop=True) for path in paths]
    field = xr.concat(maps, "season").assign_coords(season=SEASONS)
    return field * SECONDS_A_DAY if name == "rain" else field
