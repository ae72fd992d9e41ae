"""Trajectories and maps carry the dates, places and masks of the problem that made them."""

import dataclasses
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.base import BaseCheck
from compliance_checker.suite import CheckSuite

import rain
from rain.reports.maps import map_figure
from rain.rollouts import rollout
from rain.rollouts.rollout import play_constant
from rain.runs.trajectory import as_dataset, write_trajectory
from rain.verification.skill import measure_skill
from tests.helpers import ROOT, baselines_holding, small
from tests.targets.ocean_grids import rotated_grid
from tests.targets.playback import (
    GAUSSIAN,
    GRID,
    LONGITUDES,
    dated,
    is_perfect,
    model_of,
    problem,
    weather,
)

ROWS = weather(62, 8, 16)
CLOCK = rain.Clock("1999-07-01", "1D", "360_day")
DAILY = dated(ROWS, "1999-07-01", calendar="360_day", **GRID)
MONTHLY = DAILY[:60].resample(time="MS").mean()
MESH = {"lat": GAUSSIAN.repeat(16), "lon": np.tile(LONGITUDES, 8), "area": np.ones(128)}
GRIDS = {
    "rectilinear": GRID,
    "mesh": MESH,
    "levels": {"lev": [850, 500], "lat": GAUSSIAN, "lon": LONGITUDES[::2]},
    "curvilinear": rotated_grid(8, 16),
    "zonal": {"lat": np.linspace(-80, 80, 128)},
    "none": None,
}


def written(posed, seeds=(1,), episodes=1):
    """Write a trajectory in which copy n has a bias of n, and return it as read from its file."""
    with model_of(posed, len(seeds)) as model:
        biases = np.arange(len(seeds))[:, None] * 1.0
        played = [play_constant(model, biases, number) for number in range(episodes)]
    write_trajectory(as_dataset(played, seeds, model.description), model.description, Path())
    return xr.load_dataset("trajectory.nc")


@pytest.mark.parametrize("local", [False, True])
def test_a_trajectory_has_real_dates_and_places_and_is_itself_a_target(local):
    posed = problem(ROWS, MONTHLY, clock=CLOCK, grid=GRID, local=local, spin_up=2, substeps=2)
    data = written(posed)
    last_of_each = DAILY[2::2].copy(data=ROWS[3::2]).rename(lat="latitude", lon="longitude")
    last_of_each["time"] = last_of_each["time"] + pd.Timedelta(days=1)  # the middle of each step
    xr.testing.assert_allclose(data["x"].drop_vars("step"), last_of_each)
    assert data["x"].units == "K"
    assert data["latitude"].units == "degrees_north"
    posed = problem(ROWS, MONTHLY, clock=CLOCK, grid=GRID, local=local)
    written(posed)
    assert is_perfect(dataclasses.replace(posed, target="trajectory.nc"))


@pytest.mark.skipif(not shutil.which("cdo"), reason="it needs CDO")
@pytest.mark.parametrize(
    "grid", [GRIDS[name] for name in ("rectilinear", "mesh", "levels", "curvilinear", "zonal")]
)
@pytest.mark.parametrize(("seeds", "episodes"), [((1,), 1), ((1, 2), 1), ((1, 2), 2)])
def test_cdo_reads_every_variable(grid, seeds, episodes):
    data = written(problem(ROWS.reshape(62, -1), 280, clock=CLOCK, grid=grid), seeds, episodes)
    done = subprocess.run(
        ["cdo", "-s", "infon", "-monmean", "trajectory.nc"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert not done.stderr
    assert "1999-08-1" in done.stdout
    assert all(f": {name}" in done.stdout for name in data.data_vars if "_bnds" not in name)


def cf_faults():
    """Return what the IOOS compliance checker holds that CF 1.8 requires of trajectory.nc."""
    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset("trajectory.nc") as data:
        ((results, errors),) = suite.run_all(data, ["cf:1.8"]).values()
    required = [each for each in results if each.weight == BaseCheck.HIGH]
    assert len(required) > 5
    failed = [each for each in required if each.value is False or np.ptp(each.value * 1)]
    return [*errors, *(message for each in failed for message in each.msgs)]


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("seeds", "episodes"), [((3, 1, 2), 1), ((1, 2), 2)])
def test_a_trajectory_passes_a_cf_checker(grid, seeds, episodes):
    clock = CLOCK if GRIDS[grid] is not None else None
    posed = problem(ROWS[:4].reshape(4, -1), 280, clock=clock, grid=GRIDS[grid])
    data = written(posed, seeds, episodes)
    assert cf_faults() == []
    assert all(each.attrs.get("axis") != "Z" for each in (data["seed"], data["episode"]))


def test_a_curvilinear_grid_keeps_its_axes_and_its_corners():
    grid = GRIDS["curvilinear"]
    data = written(problem(ROWS[:4], 280, clock=CLOCK, grid=grid))
    assert data["x"].dims == ("time", "row", "column")
    np.testing.assert_allclose(data["x"], ROWS[:4])
    np.testing.assert_array_equal(data["latitude"], grid["lat"])
    np.testing.assert_array_equal(data["longitude_bnds"], grid["lon_bnds"])


def test_a_large_models_trajectory_has_some_steps_and_all_the_reward(monkeypatch):
    posed = problem(ROWS, 280, clock=CLOCK, grid=GRID)
    whole = written(posed)
    monkeypatch.setattr(rollout, "MOST_KEPT", 128 * 3 * 10)
    thinned = written(posed)
    assert 5 < thinned.sizes["time"] <= 10
    xr.testing.assert_equal(thinned["x"], whole["x"].sel(time=thinned["time"]))
    assert thinned["reward"].sum() == pytest.approx(whole["reward"].sum())


def test_free_runs_from_a_record_each_have_their_own_dates():
    states = dated(ROWS, "1999-07-02", calendar="360_day", **GRID)
    posed = problem(ROWS, states, clock=CLOCK, grid=GRID, hindcast=rain.Hindcast(), episode_steps=3)
    data = written(posed, episodes=3)
    assert len(np.unique(data["time"][0])) > 1
    days = data["time"].drop_vars("time") - pd.Timedelta(hours=12)  # from the middle of each step
    assert data["x"].values == pytest.approx(DAILY.sel(time=days).values)


def test_a_mask_is_written_as_missing():
    rows = np.where(np.arange(16) < 3, 1e36, ROWS)
    data = written(problem(rows, 280, grid=GRID, local=True))
    assert data["x"].isnull().all(("step", "latitude")).values.tolist() == [True] * 3 + [False] * 13


def test_names_are_made_legal_and_stay_apart():
    names = ["dT/dt", "dT_dt", "reward", "step", "-q "]
    quantities = [
        rain.Quantity(lambda model, n=n: model.x + n, name=x) for n, x in enumerate(names)
    ]
    data = written(dataclasses.replace(problem([1, 2], 0), observe=quantities))
    found = {
        each.long_name: each.values[0, 0, -1]
        for each in data.values()
        if each.attrs.get("long_name") in names
    }
    assert found == {name: 2 + n for n, name in enumerate(names)}
    assert "dT/dt [K]" in Path("trajectory.csv").read_text()


@pytest.mark.parametrize("grid", [GRID, MESH])
def test_the_maps_show_target_model_and_error_where_they_are(grid):
    north = xr.where(MONTHLY.lat > 0, 1.0, np.nan)
    posed = problem(ROWS[:60].reshape(60, -1), MONTHLY * north, clock=CLOCK, grid=grid)
    config = small("tmac", env=posed)
    skill = measure_skill(config, lambda seen: np.full((1, 1), -1.0), [1], baselines_holding(2))
    figure = map_figure(config.make_model().description, skill)
    drawn = {axes.get_title(): axes.collections[0] for axes in figure.axes if axes.get_title()}
    assert list(drawn)[2:] == ["Error of the best constant (RMS 2)", "Error of the policy (RMS 1)"]
    target = np.ma.filled(drawn["Observed"].get_array(), np.nan).reshape(8, 16)
    from_north = target if grid is MESH else target[::-1]
    assert from_north[:4] == pytest.approx(ROWS[:60, :4].mean(0))
    assert np.isnan(from_north[4:]).all()


def test_the_maps_hide_places_that_have_no_weight():
    weights = (MONTHLY.lat > 0).astype(float)
    posed = problem(ROWS[:60].reshape(60, -1), MONTHLY, clock=CLOCK, grid=MESH, weights=weights)
    config = small("tmac", env=posed)
    skill = measure_skill(config, lambda seen: np.full((1, 1), -1.0), [1], baselines_holding(2))
    figure = map_figure(config.make_model().description, skill)
    maps = [axes.collections[0].get_array() for axes in figure.axes if axes.get_title()]
    assert [np.isfinite(np.ma.filled(each, np.nan)).mean() for each in maps] == [0.5] * 4


@pytest.mark.skipif(not shutil.which("gcc"), reason="it needs gcc")
@pytest.mark.parametrize("land", ["NAN", "1e36"])
def test_a_program_has_a_clock_a_grid_and_a_mask(land):
    shutil.copy(ROOT / "tests/stored/release-0.2/rain_coupler.h", ".")
    Path("sea.c").write_text(
        '#include <math.h>\n#include "rain_coupler.h"\n'
        "int main(void) {\n"
        "  double x[6] = {0}, bias[6] = {0};\n"
        "  for (int day = 0; day <= rain_steps(60); day++) {\n"
        f"    for (int i = 0; i < 6; i++) x[i] = i ? day + 10 * i + bias[i] : {land};\n"
        "    rain_step_points(x, 1, bias, 1, 6);\n"
        "  }\n"
        "}\n"
    )
    subprocess.run(["gcc", "sea.c", "-o", "sea", "-lm"], check=True)
    grid = {"lat": [45, -45], "lon": [0, 120, 240]}
    centimetres = 100 * (np.array([45.5, 15.5])[:, None, None] + 10 * np.arange(6).reshape(2, 3))
    target = xr.DataArray(centimetres, {"month": [8, 7], **grid}, attrs={"units": "cm"})
    bias = rain.Parameter("bias", -1, 1, 0)
    program = rain.Program(
        ["./sea"], [bias], target.T.sortby("lat"), 60, "m", clock=CLOCK, grid=grid
    )
    assert is_perfect(program)
    assert model_of(program).description.observation_centre == pytest.approx([60.5])
