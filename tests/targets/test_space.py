"""Targets and weights are matched with a model's grid and levels by their coordinates."""

import dataclasses
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rain
from tests.targets.playback import (
    GAUSSIAN,
    GRID,
    LONGITUDES,
    is_perfect,
    model_of,
    on_model_grid,
    problem,
    rewards,
    weather,
)

ROWS = weather(2, 8, 16)
FIELD = xr.DataArray(ROWS, {"time": [0, 1], **GRID}, name="tas", attrs={"units": "K"})
WEIGHTS = xr.DataArray(np.polynomial.legendre.leggauss(8)[1], {"lat": GAUSSIAN})
NORTH = {"units": "degrees_north"}
EAST = {"standard_name": "longitude"}
POINTS = FIELD.stack(cell=("lat", "lon")).reset_index("cell")
AREAS = WEIGHTS.values.repeat(16)
MESH = {"lat": POINTS.lat.values, "lon": POINTS.lon.values, "area": AREAS}
ICON = xr.Dataset(
    {"cell_area": ("cell", AREAS), "neighbor_cell_index": (("nv", "cell"), np.ones((3, 128), int))},
    {
        f"c{name}": ("cell", np.deg2rad(MESH[name]), {"units": "radian", "standard_name": standard})
        for name, standard in (("lat", "grid_latitude"), ("lon", "grid_longitude"))
    },
)

FORMS = {
    "as it is": FIELD,
    "transposed": FIELD.transpose("lon", "time", "lat"),
    "south first": FIELD.sortby("lat"),
    "from -180": FIELD.assign_coords(lon=(LONGITUDES + 180) % 360 - 180).sortby("lon"),
    "with 360 too": xr.concat([FIELD, FIELD.isel(lon=[0]).assign_coords(lon=[360])], "lon"),
    "rounded": FIELD.assign_coords(lat=GAUSSIAN.round(2).astype("f4")),
    "by attributes": FIELD.T.rename(lat="y", lon="x").assign_coords(
        y=("y", GAUSSIAN, NORTH), x=("x", LONGITUDES, EAST)
    ),
    "by their axis": FIELD.rename(lat="y").assign_coords(y=("y", GAUSSIAN, {"axis": "Y"})).T,
    "along other dimensions": FIELD.sortby("lat").swap_dims(lat="j", lon="i"),
    "in radians": FIELD.assign_coords(lat=("lat", np.deg2rad(GAUSSIAN), {"units": "radians"})),
    "a mesh grid": xr.DataArray(
        ROWS,
        {name: (("y", "x"), POINTS[name].values.reshape(8, 16)) for name in GRID},
        ("time", "y", "x"),
    ),
    "stacked": FIELD.stack(point=("lon", "lat")),
    "shuffled points": POINTS.isel(cell=np.random.default_rng(0).permutation(128)),
    "with a level and a member picked": FIELD.assign_coords(height=2.0).expand_dims(member=[3]),
    "a zonal mean": FIELD.mean("lon"),
    "a global mean": FIELD.weighted(WEIGHTS).mean(("lat", "lon")),
}


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("grid", [GRID, MESH])
@pytest.mark.parametrize("form", FORMS)
def test_a_perfect_model_scores_zero(form, grid, local):
    assert is_perfect(problem(ROWS.reshape(2, -1), FORMS[form], grid=grid, local=local))


@pytest.mark.parametrize(
    ("grid", "rows"),
    [
        (FIELD, ROWS),
        (FIELD.to_dataset(), ROWS),
        (FIELD.T.to_dataset(), ROWS.transpose(0, 2, 1)),
        (xr.Dataset(coords=GRID), ROWS),
        (FIELD.coords, ROWS),
        ({"lon": FIELD.lon, "lat": list(GAUSSIAN)}, ROWS.transpose(0, 2, 1)),
        (ICON, ROWS.reshape(2, -1)),
        (pd.DataFrame(MESH), ROWS.reshape(2, -1)),
        (
            xr.Dataset({name: ("ncol", values) for name, values in MESH.items()}),
            ROWS.reshape(2, -1),
        ),
        ({name: ("ncol", values) for name, values in MESH.items()}, ROWS.reshape(2, -1)),
        (
            xr.Dataset(
                {f"c{name}": ("cell", np.deg2rad(MESH[name]), {"units": "radian"}) for name in GRID}
            ),
            ROWS.reshape(2, -1),
        ),
    ],
)
def test_forms_of_a_grid(grid, rows):
    assert is_perfect(problem(rows, FORMS["from -180"].sortby("lat"), grid=grid))


def one_degree(function):
    """Return a function of latitude and longitude, on a global grid of one degree."""
    lat = xr.DataArray(np.arange(-89.5, 90), dims="lat")
    lon = xr.DataArray(np.arange(-179.5, 180), dims="lon")
    return (function(lat, lon) + 0 * lat + 0 * lon).assign_coords(lat=lat, lon=lon)


def test_a_repeated_longitude_counts_once_in_a_zonal_mean():
    zonal = problem(ROWS.mean(-1), FORMS["with 360 too"], grid={"lat": GAUSSIAN})
    assert is_perfect(zonal)


def test_regridding_keeps_the_global_mean_of_any_field():
    noise = one_degree(lambda lat, lon: 0) + weather(180, 360)
    found = on_model_grid(noise, (8, 16), grid=GRID)
    mean = noise.weighted(np.cos(np.deg2rad(noise.lat))).mean()
    assert np.average(found.mean(1), weights=WEIGHTS) == pytest.approx(float(mean), 1e-12)


def test_regridding_gives_the_exact_mean_over_a_cell():
    field = one_degree(lambda lat, lon: np.sin(np.deg2rad(lat)) + np.cos(np.deg2rad(lon)))
    sines = np.r_[1, 1 - WEIGHTS.values.cumsum()]
    half = np.deg2rad(22.5 / 2)
    mean_sine = (sines[1:] + sines[:-1])[:, None] / 2
    mean_cosine = np.cos(np.deg2rad(LONGITUDES)) * np.sin(half) / half
    expected = mean_sine + mean_cosine
    assert on_model_grid(field, (8, 16), grid=GRID) == pytest.approx(expected, abs=3e-4)


@pytest.mark.skipif(not shutil.which("cdo"), reason="it needs CDO")
def test_regridding_agrees_with_cdo():
    field = (one_degree(lambda lat, lon: 0) + weather(180, 360)).rename("tas")
    field.lat.attrs["units"] = "degrees_north"
    field.lon.attrs["units"] = "degrees_east"
    field.where(field < 285).to_netcdf("fine.nc", encoding={"tas": {"_FillValue": 1e20}})
    subprocess.run(["cdo", "-s", "remapcon,r14x8", "fine.nc", "coarse.nc"], check=True)
    expected = xr.load_dataarray("coarse.nc")
    assert on_model_grid("fine.nc", (8, 14), grid=expected) == pytest.approx(expected.values, 1e-9)


def test_other_axes_are_matched_by_their_labels():
    for labels in ([10, 20, 30], ["grass", "shrub", "tree"]):
        target = xr.DataArray([1, 2, 3.0], {"type": labels})[[2, 0, 1]]
        assert on_model_grid(target, (3,), grid={"type": labels}).tolist() == [1, 2, 3]


def test_one_level_is_compared_with_that_level_alone():
    target = xr.DataArray(250.0, {"plev": 50_000})
    found = on_model_grid(target, (2,), grid={"lev": [850, 500]})
    assert found == pytest.approx([np.nan, 250], nan_ok=True)


def test_a_mask_is_respected():
    sea = one_degree(lambda lat, lon: 7.0).where(lambda x: (x.lon > 0) & (x.lon < 102))
    found = on_model_grid(sea, (8, 16), grid=GRID)
    assert found[:, :5] == pytest.approx(7)  # the first is half covered
    assert np.isnan(found[:, 5:]).all()  # the sixth is only 3% covered


def test_a_fine_target_on_an_unstructured_mesh():
    count = np.arange(500)
    lat = np.rad2deg(np.arcsin(1 - (2 * count + 1) / 500))
    grid = {"lat": lat, "lon": count * 137.508 % 360, "area": np.ones(500)}
    found = on_model_grid(one_degree(lambda lat, lon: np.sin(np.deg2rad(lat))), (500,), grid=grid)
    assert found == pytest.approx(np.sin(np.deg2rad(lat)), abs=0.01)


def test_stations_are_scored_in_the_cells_that_hold_them():
    where = {"lat": ("station", [50, -12, 51]), "lon": ("station", [-20, 359, 341])}
    found = on_model_grid(xr.DataArray([1.0, 5, 3], where, "station"), (8, 16), grid=GRID)
    assert (found[1, 15], found[4, 0]) == (2, 5)
    assert np.isfinite(found).sum() == 2


def test_a_model_at_one_place_or_a_few_takes_the_cells_that_hold_them():
    assert is_perfect(problem(ROWS[:, 1, 15], FIELD, grid={"lat": 50, "lon": -20}))
    sites = {"lat": [50, -12, 70], "lon": [-20, 1, 40]}
    assert is_perfect(problem(ROWS[:, [1, 4, 0], [15, 0, 2]], FIELD, grid=sites))


REGULAR = FIELD.assign_coords(lat=np.arange(78.75, -90, -22.5))
COSINES = np.cos(np.deg2rad(REGULAR.lat)).rename("weights")


@pytest.mark.parametrize(
    "target",
    [
        (REGULAR * COSINES).coarsen(lat=2, lon=4).mean() / COSINES.coarsen(lat=2).mean(),
        (REGULAR * COSINES).mean("lon").groupby_bins("lat", [-90, -22.5, 45, 90]).sum()
        / COSINES.groupby_bins("lat", [-90, -22.5, 45, 90]).sum(),
        REGULAR.sel(lat=slice(45, -45))
        .weighted(COSINES)
        .mean(("lat", "lon"))
        .to_dataset()
        .assign_coords(lat=0.0)
        .assign(lat_bnds=("nv", [-45, 45])),
        REGULAR.sel(lat=slice(45, 0), lon=slice(90, 200)),
        REGULAR.isel(lat=2, lon=3),
        REGULAR.drop_isel(lat=[1, 2], lon=[5]),
    ],
)
def test_a_coarser_or_partial_target_meets_the_same_mean_of_the_model(target):
    assert is_perfect(problem(ROWS, target, grid=REGULAR))


LEVELS = np.array([850.0, 500, 300, 200])
COLUMNS = {"lev": LEVELS, **GRID}
ALOFT = 30 * np.log(LEVELS)[:, None, None] + ROWS[:, None] / 3


def on_levels(hpa, units):
    """Return the field of ALOFT on other levels, which are labelled in some units."""
    values = 30 * np.log(xr.DataArray(hpa, dims="p")) + FIELD / 3
    per_hpa = 100 if units == "Pa" else 1
    return values.assign_coords(p=("p", np.array(hpa) * per_hpa, {"units": units}))


@pytest.mark.parametrize("units", ["Pa", "hPa", "millibar"])
def test_levels_are_interpolated_in_log_pressure(units):
    assert is_perfect(problem(ALOFT, on_levels([100.0, 250, 700, 1000], units=units), grid=COLUMNS))


def test_levels_beyond_the_target_are_left_out_with_a_warning(caplog):
    found = on_model_grid(
        on_levels([700.0, 250], units="hPa").isel(time=0), (4, 8, 16), grid=COLUMNS
    )
    assert np.isfinite(found).all((1, 2)).tolist() == [False, True, True, False]
    assert "850, 200" in caplog.text


def test_hybrid_levels():
    sigma = xr.DataArray([0.1, 0.4, 0.7, 0.99], dims="lev")
    surface = (FIELD * 350).assign_attrs(units="Pa")
    air = (30 * np.log(sigma * surface / 100) + FIELD / 3).assign_attrs(units="K")
    dataset = xr.Dataset({"x": air, "PS": surface, "hyam": 0 * sigma, "hybm": sigma})
    assert is_perfect(problem(ALOFT, dataset, grid=COLUMNS))


def test_a_local_problem_has_a_column_at_each_point():
    rows = np.moveaxis(ALOFT, 1, -1).reshape(2, 128, 4)
    offset = rain.Parameter("bias", -5, 5, np.zeros(4))
    posed = problem(
        rows, on_levels([100.0, 1000], units="hPa"), parameter=offset, grid=COLUMNS, local=True
    )
    assert rewards(posed) == pytest.approx(0)


def test_a_sounding_in_a_table_is_a_target_for_any_column(tmp_path):
    (tmp_path / "ascent.csv").write_text("p (hPa),T (C)\n1000,20\n500,-20\n250,-50\n")
    found = on_model_grid("ascent.csv", (2,), grid={"lev": [np.sqrt(500_000), 250]})
    assert found == pytest.approx([273.15, 223.15])


def test_area_and_mass_weights():
    errors = xr.DataArray(np.arange(8.0), {"lat": GAUSSIAN})
    expected = -np.average(errors**2, weights=WEIGHTS)
    for grid in (GRID, MESH):
        posed = problem(ROWS.reshape(2, -1), FIELD + errors, grid=grid, weights="area")
        assert rewards(posed) == pytest.approx(expected)
    lent = (REGULAR + (REGULAR.lon == 180)).assign_coords(lon=(LONGITUDES + 180) % 360 - 180)
    assert rewards(problem(ROWS, lent, weights="area")) == pytest.approx(-1 / 16)
    thick = {"lev": [900, 500], "lev_bnds": [[1000, 800], [800, 200]]}
    posed = problem(np.zeros((2, 2)), [1, 3], grid=thick, weights="mass")
    assert rewards(posed) == pytest.approx(-7)  # (200 * 1**2 + 600 * 3**2) / 800


@pytest.mark.parametrize("local", [False, True])
def test_labelled_weights_are_matched_too(local):
    target = FIELD + xr.where(FIELD.lat > 0, 1.0, 3.0)
    north = one_degree(lambda lat, lon: 1.0 * (lat > 0))
    north.to_netcdf("north.nc")
    for weights in ((FIELD.lat > 0).sortby("lat"), north.T, north.where(north > 0), "north.nc"):
        posed = problem(ROWS, target, grid=GRID, weights=weights, local=local)
        assert rewards(posed) == pytest.approx(-1)


def test_a_labelled_default_is_put_on_the_grid():
    default = xr.DataArray(GAUSSIAN / 100, {"lat": GAUSSIAN}).sortby("lat")
    for given in (default, one_degree(lambda lat, lon: lat / 100)):
        parameter = rain.Parameter("bias", -5, 5, given)
        with model_of(
            problem(ROWS[..., 0], 280, parameter=parameter, grid={"lat": GAUSSIAN})
        ) as model:
            assert model.description.default_action == pytest.approx(GAUSSIAN / 100, abs=0.02)


@pytest.mark.parametrize(
    ("target", "grid", "message"),
    [
        (FIELD.expand_dims(member=2), GRID, r"'member'.*\.mean\('member'\)"),
        (FIELD.isel(time=0).expand_dims(model=["a", "b"]), GRID, "'model'"),
        (FIELD.rename(lon="member").drop_vars("member"), GRID, "'member'"),
        (FIELD.rename(lat="y").assign_coords(y=range(8)), GRID, "'y'"),
        (on_levels([100.0, 1000], units="hPa"), GRID, "'p'"),
        (FIELD.T, None, "Give the problem a 'grid'"),
        (FIELD, {"lon": LONGITUDES, "lat": GAUSSIAN}, "C order"),
        (FIELD, {"lat": GAUSSIAN * 2, "lon": LONGITUDES}, "degrees"),
        (FIELD, [GAUSSIAN, LONGITUDES], "each axis by name"),
        (
            FIELD.sel(lat=slice(90, 20)),
            {"lat": np.arange(-80, -72), "lon": LONGITUDES},
            "none on the model's grid",
        ),
        (xr.Dataset({"a": FIELD, "b": FIELD}), GRID, "a, b. Name the one"),
        (rain.Observations(FIELD.to_dataset(), "tass"), GRID, "Did you mean 'tas'"),
        ("absent.nc", GRID, "Check the path"),
    ],
)
def test_what_cannot_be_matched_is_refused_with_the_fix(target, grid, message):
    with pytest.raises(rain.RainError, match=message):
        rewards(problem(ROWS, target, grid=grid))


@pytest.mark.parametrize(
    ("target", "grid"),
    [
        (FIELD, None),
        (FIELD.drop_vars("lat"), GRID),
        (FIELD.drop_vars(GRID).rename(lat="j", lon="i"), GRID),
    ],
)
def test_what_goes_by_position_is_warned_of(target, grid, caplog):
    assert is_perfect(problem(ROWS, target, grid=grid))
    assert "no coordinates" in caplog.text


def test_each_quantity_takes_its_own_variable_of_a_file():
    xr.Dataset(
        {"mean": FIELD.mean("lon").mean("lat") * 0 + 2, "x": FIELD.T, "count": FIELD * 0}
    ).to_netcdf("both.nc")
    constant = rain.Quantity(lambda model: 2 + model.bias, name="mean")
    posed = problem(ROWS, "both.nc", grid=GRID)
    assert is_perfect(dataclasses.replace(posed, score=["x", constant]))
