"""Grids whose cells have corners, and stores that are not NetCDF."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rain
from rain.observations.grids.geometry import polygon_areas
from rain.observations.matching.model_grid import grid_axes
from rain.observations.matching.polygons import shared_areas
from tests.targets.ocean_grids import on_rotated_grid, rotated_grid
from tests.targets.playback import problem

needs_cdo = pytest.mark.skipif(not shutil.which("cdo"), reason="it needs CDO")


def regular(rows):
    """Return white noise on a regular grid, so that any wrong weight shows."""
    width = 180 / rows
    lat = "lat", np.arange(width / 2 - 90, 90, width), {"units": "degrees_north"}
    lon = "lon", np.arange(width / 2, 360, width), {"units": "degrees_east"}
    values = 280 + np.random.default_rng(rows).normal(size=(rows, 2 * rows))
    return xr.Dataset({"x": (("lat", "lon"), values, {"units": "K"})}, {"lat": lat, "lon": lon})


def curved(rows, **shape):
    values = 280 + np.random.default_rng(rows).normal(size=(rows, 2 * rows))
    return on_rotated_grid(values, rotated_grid(rows, 2 * rows, **shape))


def matched(target, model):
    posed = problem(model["x"].values[None], target, grid=model, clock=None)
    return rain.match_target(posed)["x"].values.reshape(model["x"].shape)


def by_cdo(source, onto):
    source.to_netcdf("source.nc")
    onto.to_netcdf("onto.nc")
    subprocess.run(["cdo", "-s", "remapcon,onto.nc", "source.nc", "out.nc"], check=True)
    return xr.load_dataset("out.nc")["x"].values


@needs_cdo
@pytest.mark.parametrize(
    ("target", "model"),
    [
        (regular(45), curved(20)),
        (curved(40), regular(18)),
        (curved(40), curved(15, tilt=70)),
        (regular(90), curved(12, tilt=88, north=25, east=30)),  # a region over the pole
    ],
)
def test_cells_with_corners_are_regridded_as_by_cdo(target, model):
    target = target.assign(x=target["x"].where(target["x"] < 281.5))  # some are land
    ours, theirs = matched(target, model), by_cdo(target, model)
    assert np.isfinite(ours).sum() > 0.98 * np.isfinite(theirs).sum()
    # The values have a spread of 0.3. CDO is itself inexact beside a pole.
    differences = abs(ours - theirs)[abs(model["lat"].broadcast_like(model["x"]).values) < 87]
    assert np.nanmax(differences) < 0.02
    assert np.nanmean(differences) < 0.001


def test_the_cells_round_a_pole_have_their_true_areas():
    grid = rotated_grid(12, 24, tilt=88, north=25, east=30)
    shared, _, _ = shared_areas(grid_axes(grid), grid_axes(regular(30)))
    true = polygon_areas(grid["lat_bnds"], grid["lon_bnds"]).ravel()
    np.testing.assert_allclose(np.deg2rad(shared.sum(1)), true, rtol=1e-3)


@needs_cdo
def test_a_finer_model_is_averaged_over_the_targets_cells():
    model = curved(40)
    target = regular(9)
    target["x"].values = by_cdo(model, target)
    env = rain.make_env(problem(model["x"].values[None], target, grid=model, clock=None))
    env.reset()
    _, reward, *_ = env.model.step(env.model.description.default_action[None])
    assert -1e-6 < reward[0] <= 0


def test_a_cells_own_measure_weights_it():
    target = curved(40)
    is_coast = np.indices(target["x"].shape).sum(0) % 5 == 0
    areas = np.cos(np.deg2rad(np.linspace(-78, 78, 40)))[:, None] * np.where(is_coast, 1e-6, 1)
    target["areacello"] = ("j", "i"), areas
    target["x"].values = np.where(is_coast, 300.0, 280.0)
    target["x"].attrs["cell_measures"] = "area: areacello"
    assert np.nanmax(abs(matched(target, regular(9)) - 280)) < 1e-3


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_store_is_read_and_read_again_once_it_changes(version):
    data = regular(6)
    data["x"][0, 0] = np.nan
    for offset in (0.0, 1.0):
        changed = data.assign(x=data["x"].copy(data=data["x"].values + offset))
        packing = {"x": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}}
        changed.to_zarr("obs.zarr", mode="w", zarr_format=version, encoding=packing)
        for name in ("obs.zarr", "o*.zarr", "obs.zarr:x"):
            np.testing.assert_allclose(matched(name, regular(6)), changed["x"], atol=0.006)


def test_a_pickled_store_is_refused():
    regular(6).to_zarr("obs.zarr", zarr_format=2)
    file = Path("obs.zarr/lat/.zarray")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(rain.RainError, match="unpickles nothing"):
        matched("obs.zarr", regular(6))


@needs_cdo
def test_grib_is_refused_with_a_line_that_converts_it():
    data = regular(6)
    data.to_netcdf("obs.nc")
    subprocess.run(["cdo", "-s", "-f", "grb", "copy", "obs.nc", "obs.grb"], check=True)
    with pytest.raises(rain.RainError, match="GRIB") as refusal:
        matched("obs.grb", data)
    subprocess.run(str(refusal.value).partition("with: ")[2].split(), check=True)
    converted = rain.Observations("obs_converted.nc", units="K")
    np.testing.assert_allclose(matched(converted, data), data["x"], atol=0.01)
    with pytest.raises(rain.RainError, match=r"with: cdo -f nc4 copy in\.grib out\.nc$"):
        matched(Path("obs.grb").rename("my obs; 1.grb"), data)
