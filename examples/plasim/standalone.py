"""Run PlaSim with an exported policy compiled in, with no Python, and score what it writes."""

import hashlib

import numpy as np
import pandas as pd
import xarray as xr
from observations import FILES, SEASONS, on_their_own_grid
from plasim_build import DAY, GAUSSIAN_WEIGHTS, LATITUDES, LONGITUDES, YEAR, run_alone

import rain

AREAS = xr.DataArray(GAUSSIAN_WEIGHTS, {"latitude": LATITUDES})
MONTHS = 12


def restart_files(left):
    """Return the files that the next run reads, from those that a run has left."""
    return {f"{name}_restart": left[f"{name}_status"] for name in ("plasim", "clouds")}


def _arrays(files):
    return {name: np.frombuffer(contents, np.uint8) for name, contents in files.items()}


def _statistics(record, problem):
    """Return a year's seasonal means, and its variance about each month's mean."""
    values = np.frombuffer(record, np.float32).astype(float)
    by_month = values.reshape(MONTHS, problem.episode_steps // MONTHS, -1)
    by_season = by_month.reshape(len(SEASONS), -1, by_month.shape[-1])
    return {"means": by_season.mean(1), "variance": by_month.var(1).mean(0)}


def run_years(folder, program, years, problem):
    """Return the `_statistics` of some years. Each year is kept, so none is run twice."""
    build = hashlib.sha256((folder / program).read_bytes()).hexdigest()[:12]
    files = {file.name: file.read_bytes() for file in (folder / "start").iterdir()}
    found = {"means": [], "variance": []}
    for year in range(1, years + 1):
        path = folder / f"{program}_{build}_year_{year}.npz"
        if not path.exists():
            left = run_alone(folder, program, files, YEAR * DAY, record_every=problem.substeps)
            partial = folder / f"{program}_partial.npz"
            statistics = _statistics(left["clouds_record"], problem)
            np.savez(partial, **statistics, **_arrays(restart_files(left)))
            partial.replace(path)
        with np.load(path) as saved:
            files = {name: saved[name].tobytes() for name in files}
            for name, values in found.items():
                values.append(saved[name])

    def labelled(values, **times):
        fields = [each.name for each in problem.score]  # as rain_clouds.f90 records them
        axes = times | {"latitude": LATITUDES, "longitude": LONGITUDES, "field": fields}
        shaped = np.reshape(values, [len(each) for each in axes.values()])
        return xr.DataArray(shaped, axes, list(axes)).to_dataset("field")

    numbers = range(1, years + 1)
    means = labelled(found["means"], year=numbers, season=SEASONS)
    return means, labelled(found["variance"], year=numbers)


def _interpolated(field, like):
    """Return a field at the points of a finer grid."""
    once_round = field.isel(longitude=[0]).assign_coords(longitude=[360])
    whole = xr.concat([field, once_round], "longitude").sortby("latitude")
    latitudes = like.lat.clip(LATITUDES.min(), LATITUDES.max())
    return whole.interp(latitude=latitudes, longitude=like.lon)


def scores(folder, problem, means, variance):
    """Return each year's skill and weather.

    The mean absolute errors are cmpitool's measure: over the globe, with no weight for area.
    """
    matched = rain.match_target(problem)
    space = ["latitude", "longitude"]
    columns = {"mean imbalance": means["imbalance"].weighted(AREAS).mean(["season", *space])}
    for name in FILES:
        shown = means[name]
        if isinstance(problem.weights, dict):  # what has no weight must stay hidden
            shown = shown.where(problem.weights[name].rename(lat=space[0], lon=space[1]) > 0)
        errors = shown - matched[name].groupby("time.season").mean()
        held_out = errors.sel(part="held_out", drop=True)
        fine = on_their_own_grid(folder / "observations", name)
        fine_errors = _interpolated(shown, fine) - fine
        columns |= {
            f"{name} error": np.sqrt((held_out**2).weighted(AREAS).mean(["season", *space])),
            f"{name} spread": np.sqrt(variance[name].weighted(AREAS).mean(space)),
            f"{name} MAE": abs(errors).mean(["part", "season", *space]),
            f"{name} MAE at 2 degrees": abs(fine_errors).mean(["season", "lat", "lon"]),
        }
    return pd.DataFrame({name: values.to_series() for name, values in columns.items()})
