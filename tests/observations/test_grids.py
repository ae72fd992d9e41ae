"""The column's target is the right mean over area and time, on any grid in NetCDF."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rain import RainError
from rain.observations import netcdf
from tests.observations.samples import CLEAN, HPA, KELVIN, assert_target, grid, load, saved, warmed


def at_points(lat, lon, **more):
    """Return a field whose mean over the globe is 10 K above the profile, in any orientation."""
    dims = ("ncol",) if lat.ndim == 1 else ("y", "x")
    phi, lam = np.deg2rad(lat), np.deg2rad(lon)
    warmth = 30 * np.sin(phi) ** 2 + 5 * np.cos(phi) * np.cos(lam)
    field = (("level", *dims), np.add.outer(KELVIN, warmth), {"units": "K"})
    return xr.Dataset({"t": field, "lat": (dims, lat), "lon": (dims, lon), **more}, {"level": HPA})


def regular(step=4):
    """Return the two-dimensional latitudes and longitudes of a regular grid."""
    return np.meshgrid(
        np.arange(-90 + step / 2, 90, step), np.arange(0.0, 360, step), indexing="ij"
    )


def reduced():
    """Return the points of a grid whose rows have fewer points towards the poles."""
    rows = []
    for lat in np.arange(-88.0, 90, 4):
        count = int(20 + 90 - abs(lat))
        rows.append([np.full(count, lat), np.arange(count) * 360 / count])
    return np.hstack(rows)


def rotated():
    """Return a regular grid whose pole has been moved, so that it is curvilinear."""
    phi, lam = np.deg2rad(regular())
    x, y, z = np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)
    return np.rad2deg([np.arcsin(0.6 * z + 0.8 * x), np.arctan2(y, 0.6 * x - 0.8 * z)])


def refined():
    """Scatter points evenly, and as many again over one small region."""
    random = np.random.default_rng(0)
    lat = np.r_[np.rad2deg(np.arcsin(random.uniform(-1, 1, 1500))), random.uniform(50, 70, 1500)]
    return lat, np.r_[random.uniform(0, 360, 1500), random.uniform(0, 40, 1500)]


@pytest.mark.parametrize(
    "points",
    [regular, lambda: np.reshape(regular(), (2, -1)), reduced, rotated, refined],
    ids=["two-dimensional", "listed", "reduced", "curvilinear", "unstructured"],
)
def test_every_point_counts_by_its_area(points, caplog):
    target = load(saved(at_points(*points())))
    if points is refined:
        assert_target(target, CLEAN + 10, tolerance=0.1)
        assert "estimated" in caplog.text
    else:
        assert_target(target, CLEAN + 10, tolerance=0.02)
        assert not caplog.text


def test_a_list_of_points_gives_the_same_as_its_grid():
    field = warmed(grid(), 5 * np.cos(np.deg2rad(grid().lon)) + abs(grid().lat) / 10)
    listed = field.stack(ncol=("lat", "lon")).reset_index("ncol")
    shuffled = listed.isel(ncol=np.random.default_rng(0).permutation(72))
    for band in (None, (0, 50)):
        assert_target(load(saved(shuffled), band=band), load(saved(field), band=band))


@pytest.mark.parametrize("name", ["area", "profile_weight", "cells"])
def test_given_areas_are_used(name):
    field = at_points(np.array([0.0, 90]), np.array([90.0, 0]), **{name: ("ncol", [1.0, 2.0])})
    field.t.attrs["cell_measures"] = "area: cells"
    assert_target(load(saved(field)), CLEAN + 20)


def test_cell_bounds_are_used():
    field = warmed(grid(np.array([-30.0, 60])), xr.DataArray([0, 8], dims="lat"))
    assert_target(
        load(saved(field.assign(lat_bnds=(("lat", "nv"), [[-90, 30], [30, 90]])))), CLEAN + 2
    )
    corners = {"lat_bnds": [[0, 0, 90], [0, 0, 90]], "lon_bnds": [[0, 90, 0], [90, 120, 90]]}
    cells = at_points(
        np.array([30.0, 30]),
        np.array([45.0, 105]),
        **{k: (("ncol", "nv"), v) for k, v in corners.items()},
    )
    cells.t[:] = KELVIN[:, None] + [0, 8]
    assert_target(load(saved(cells)), CLEAN + 2)


def test_a_repeated_longitude_counts_once():
    field = warmed(grid(), 5 * np.cos(np.deg2rad(grid().lon)))
    repeated = field.isel(lon=[0]).assign_coords(lon=[360.0])
    assert_target(load(saved(xr.concat([field, repeated], "lon"))))


def test_one_hour_in_the_north_is_warned_of_twice(caplog):
    field = grid(np.array([15.0, 45, 75]), pd.to_datetime(["2001-07-04 12:00"]))
    assert_target(load(saved(field), band=(-30, 30)))
    assert "1 of the 12 calendar months, at a single time" in caplog.text
    assert "latitude 15, cover only 50%" in caplog.text


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda field: field.isel(lon=[0, 1]), "17% of the circle of longitude"),
        (lambda field: field.isel(lat=[0, 1, 2, -3, -2, -1]), "of the latitudes of the globe"),
        (lambda field: field.isel(lat=3, lon=0), "at latitude -55"),
        (lambda field: field.where((field.lat > 0) | (field.level < 1000)), "At 1000 hPa"),
        (lambda field: field.expand_dims(scenario=2), "averaged over 'scenario'"),
    ],
)
def test_partial_coverage_is_warned_of(change, warning, caplog):
    assert_target(load(saved(change(grid(np.arange(-85.0, 90, 10))))))
    assert warning in caplog.text


def monthly(start, months):
    return grid(times=pd.date_range(start, periods=months, freq="MS"))


def test_overlapping_times_count_once(caplog):
    both = warmed(monthly("2001-01", 24), xr.DataArray(np.repeat([0, 4], 12), dims="time"))
    second = both.isel(time=slice(6, None))
    second["time"] = second.time + np.timedelta64(14, "D")
    assert_target(load(saved(both.isel(time=slice(12)), "a.nc"), saved(second, "b.nc")), CLEAN + 2)
    assert "6 of the observations' times recur" in caplog.text
    assert "calendar months" not in caplog.text


@pytest.mark.parametrize("along", ["time", "level", "lat"])
def test_a_record_may_be_split_any_way(along):
    field = monthly("2001-01", 12)
    field = warmed(field, field.time.dt.month + abs(field.lat) / 10)
    pieces = range(10) if along == "level" else (slice(3), slice(3, None))
    names = [saved(field.isel({along: piece}), f"part{i}.nc") for i, piece in enumerate(pieces)]
    assert_target(load(*names), load(saved(field)))


def test_means_stamped_at_their_ends_fall_in_their_own_months():
    field = monthly("2001-01", 18)
    field = warmed(field, 12.0 * (field.time.dt.month == 1))
    edges = pd.date_range("2001-01", periods=19, freq="MS")
    bounds = np.stack([edges[:-1], edges[1:]], 1)
    stamped = field.assign_coords(time=edges[1:]).assign(time_bnds=(("time", "nv"), bounds))
    first, second = saved(field, "a.nc"), saved(stamped, "b.nc")
    assert_target(load(first, second), CLEAN + 1)


def test_yearly_dates_without_bounds_are_taken_as_annual_means_with_a_warning(caplog):
    assert_target(load(saved(grid(times=pd.date_range("2001", periods=3, freq="YS")))))
    assert "taken as 3 annual means" in caplog.text


def test_a_mean_daily_cycle_is_averaged():
    field = grid(times=pd.date_range("2001-01-01", periods=4, freq="6h"))
    field = warmed(field, xr.DataArray([-2, 0, 6, 0], dims="time"))
    field.t.attrs["cell_methods"] = "time: mean within days time: mean over days"
    assert_target(load(saved(field)), CLEAN + 1)


def test_an_annual_mean_is_known_by_its_bounds(caplog):
    field = grid(times=[365.0]).assign(time_bnds=(("time", "nv"), [[0.0, 365]]))
    field.time.attrs = {
        "units": "days since 2001-01-01",
        "calendar": "noleap",
        "bounds": "time_bnds",
    }
    assert_target(load(saved(field)))
    assert not caplog.text
    with pytest.raises(RainError, match="only one kind"):
        load("data.nc", saved(monthly("2002-01", 2), "b.nc"))


@pytest.mark.parametrize(
    ("names", "long_name"),
    [
        (("Temperature_isobaric", "isobaric3", "lat", "time1"), "Temperature @ Isobaric surface"),
        (("TMP_GDS0_ISBL", "lv_ISBL1", "g0_lat_2", "initial_time0_hours"), ""),
        (("TMP_P0_L100_GLL0", "lv_ISBL0", "lat_0", "time"), "Temperature"),
        (("T", "lev", "lat", "time"), "air_temperature"),
    ],
)
def test_each_centres_names(names, long_name, caplog):
    field = monthly("2001-01", 12)
    field.t.attrs["long_name"] = long_name
    field["Temperature_surface"] = field.t.isel(level=0, drop=True)
    field["Dewpoint_temperature_isobaric"] = field.t
    field["Temperature_height_above_ground"] = (
        field.t[:, :2].rename(level="height").assign_coords(height=[2, 80])
    )
    new_names = dict(zip(("t", "level", "lat", "time"), names, strict=True))
    assert_target(load(saved(field.rename(new_names))))
    assert not caplog.text


def test_era5_versions_members_and_dates(caplog):
    field = monthly("2001-01", 12)
    field = warmed(field, field.time.dt.month - 6.5)
    recent = field.time.dt.month > 9
    old = xr.concat([field.where(~recent), field.where(recent)], pd.Index([1, 5], name="expver"))
    assert_target(load(saved(warmed(old, xr.DataArray([-1, 1], dims="number")))))
    new = field.rename(time="date").assign_coords(
        date=20010001 + 100 * np.arange(1, 13), number=0, expver=("date", ["0001"] * 12)
    )
    assert_target(load(saved(new)))
    assert not caplog.text


def test_a_setting_names_the_variable():
    field = grid().assign(
        ta=warmed(grid(), 1).t, x7=warmed(grid(), 2).t, u=grid().t.assign_attrs(units="m s-1")
    )
    assert_target(load(saved(field), variable="x7"), CLEAN + 2)
    for variable, message in [
        (None, "t, ta could each"),
        ("x8", "Did you mean 'x7'"),
        ("u", "not a temp"),
    ]:
        with pytest.raises(RainError, match=message) as caught:
            load("data.nc", variable=variable)
        assert "observation_variable" in str(caught.value)


def test_a_classic_file_that_is_cut_short_is_refused():
    path = Path(saved(grid(), format="NETCDF3_CLASSIC"))
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(RainError, match="damaged"):
        load(path)


@pytest.mark.parametrize("pressure_everywhere", [False, True])
def test_memory_is_bounded_by_the_slab(pressure_everywhere, monkeypatch):
    monkeypatch.setattr(netcdf, "SLAB_VALUES", 20_000)
    field = grid(np.linspace(-89, 89, 400), pd.date_range("2001", periods=24, freq="MS"))
    if pressure_everywhere:
        field["pres"] = (
            (field.level + 0 * field.t).transpose(*field.t.dims).assign_attrs(units="hPa")
        )
        field = field.drop_vars("level")
    load(saved(grid()))  # so that the imports are not counted
    name = saved(field)
    tracemalloc.start()
    try:
        assert_target(load(name))
        assert tracemalloc.get_traced_memory()[1] < field.t.nbytes / 3
    finally:
        tracemalloc.stop()
