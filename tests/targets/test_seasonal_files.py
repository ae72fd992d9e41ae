"""A file for each season, and the matched target that a user can look at."""

import numpy as np
import pytest
import xarray as xr

import rain
from tests.targets.playback import GRID, is_perfect, problem, weather

CLOCK = rain.Clock("2001-12-01", "30D", "360_day")
ROWS = weather(12, 8, 16)
MEANS = dict(zip(("DJF", "MAM", "JJA", "SON"), ROWS.reshape(4, 3, 8, 16).mean(1), strict=True))
PATTERN = "tas_{season}_v2.nc"


def save(season, values, times=1, grid=GRID):
    time = ("time", 20200101.0 + np.arange(times), {"units": "day as %Y%m%d.%f"})
    field = xr.DataArray([values] * times, {"time": time, **grid}, ("time", "lat", "lon"), "tas")
    field.assign_attrs(units="degC").to_netcdf(f"tas_{season}_v2.nc")


@pytest.fixture
def posed():
    for season, values in (MEANS | {"ANN": ROWS.mean(0)}).items():
        save(season, values - 273.15)
    return problem(ROWS, PATTERN, clock=CLOCK, grid=GRID)


def test_each_file_is_the_season_in_its_name(posed):
    assert is_perfect(posed)


@pytest.mark.parametrize(
    ("keywords", "said"),
    [({"times": 2}, "one mean"), ({"grid": GRID | {"lon": GRID["lon"] + 5}}, "grids or units")],
)
def test_files_that_do_not_go_together_are_refused(posed, keywords, said):
    save("MAM", MEANS["MAM"], **keywords)
    with pytest.raises(rain.RainError, match=said):
        rain.match_target(posed)


def test_a_name_with_no_season_is_refused():
    save("ANN", ROWS[0])
    with pytest.raises(rain.RainError, match="a season such as DJF"):
        rain.match_target(problem(ROWS, PATTERN, clock=CLOCK, grid=GRID))


def test_the_matched_target_has_its_parts_dates_and_grid(posed):
    north = xr.DataArray(GRID["lat"] > 0, {"lat": GRID["lat"]})
    found = rain.match_target(problem(ROWS, PATTERN, clock=CLOCK, grid=GRID, hold_out=north))["x"]
    assert found.dims == ("part", "time", "latitude", "longitude")
    assert found.units == "K"
    for season, values in found.groupby("time.season"):
        held_out, trained = values.sel(part=["held_out", "trained"]).values[:, 0]
        assert held_out[:4] == pytest.approx(MEANS[season][:4])
        assert trained[4:] == pytest.approx(MEANS[season][4:])
        assert np.isnan([held_out[4:], trained[:4]]).all()
    fixed = rain.match_target(problem(ROWS[:, 0, :3], [1.0, 2.0, 3.0]))["x"]
    assert fixed.values.tolist() == [[1, 2, 3]]
