"""Run PlaSim with an exported policy compiled in, with no Python, and score what it writes."""

import hashlib

import numpy as np
import pandas as pd
import xarray as xr
from plasim_build import DAY, GAUSSIAN_WEIGHTS, LATITUDES, LONGITUDES, YEAR, run_alone

import rain

FIELDS = ["net", "clt", "rlut", "absorbed", "pr", "tas"]  # as rain_clouds.f90 records them
SEASONS = ["DJF", "MAM", "JJA", "SON"]  # since a year starts on 1 December
AREAS = xr.DataArray(GAUSSIAN_WEIGHTS, {"latitude": LATITUDES})


def restart_files(left):
    """Return the files that the next run reads, from those that a run has left."""
    return {f"{name}_restart": left[f"{name}_status"] for name in ("plasim", "clouds")}


def _arrays(files):
    return {name: np.frombuffer(contents, np.uint8) for name, contents in files.items()}


def run_years(folder, program, years):
    """Return the seasonal means of some years. Each year is kept, so none is run twice."""
    build = hashlib.sha256((folder / program).read_bytes()).hexdigest()[:12]
    files = {file.name: file.read_bytes() for file in (folder / "start").iterdir()}
    records = []
    for year in range(1, years + 1):
        path = folder / f"{program}_{build}_year_{year}.npz"
        if not path.exists():
            left = run_alone(folder, program, files, YEAR * DAY, record_every=YEAR * DAY // 4)
            record = np.frombuffer(left["clouds_record"], np.float32)
            np.savez(folder / "partial.npz", record=record, **_arrays(restart_files(left)))
            (folder / "partial.npz").replace(path)
        with np.load(path) as saved:
            files = {name: saved[name].tobytes() for name in files}
            records.append(saved["record"])
    axes = {
        "year": range(1, years + 1),
        "season": SEASONS,
        "latitude": LATITUDES,
        "longitude": LONGITUDES,
        "field": FIELDS,
    }
    values = np.reshape(records, [len(each) for each in axes.values()]).astype(float)
    return xr.DataArray(values, axes, list(axes)).to_dataset("field")


def scores(means, problem):
    """Return the held-out errors and the global means, of each year and of all of them."""
    observed = rain.match_target(problem)
    spans = {year: means.sel(year=year) for year in means.year.values.tolist()}
    rows = {}
    for span, fields in (spans | {"all": means.mean("year")}).items():
        rows[span] = {}
        for name in ("clt", "rlut", "pr"):
            target = observed[name].sel(part="held_out").groupby("time.season").mean()
            squares = (fields[name] - target) ** 2
            rows[span][f"{name} error"] = float(squares.weighted(AREAS).mean()) ** 0.5
        for name in ("net", "clt", "tas"):
            rows[span][f"{name} mean"] = float(fields[name].weighted(AREAS).mean())
    return pd.DataFrame(rows).T.rename_axis("year")
