"""A target is read as CF means it, and what its labels get wrong shows against the model."""

import cf_units
import numpy as np
import pytest
import xarray as xr

import rain
from rain.coordinates.calendars import Calendar
from rain.observations.grids.dates import read_dates
from tests.targets.playback import GRID, dated, is_perfect, on_model_grid, problem, rewards, weather

CLOCK = rain.Clock("2001-01-01", "1D")
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
SEASONS = 280 + 10 * np.sin(np.arange(730) * 2 * np.pi / 365)


def sea(lat, lon):
    return 273 + (25 + 5 * np.sin(np.radians(lon))) * np.cos(np.radians(lat))


def observed():
    lat, lon = np.arange(-89.5, 90), np.arange(0.5, 360)
    return xr.DataArray(sea(lat[:, None], lon), {"lat": lat, "lon": lon}, attrs={"units": "K"})


def tripolar():
    """Return a field whose 1-D axes are only nominal."""
    y, x = np.arange(51.0, 90, 2), np.arange(1.0, 360, 4)
    lat = y[:, None] - (y[:, None] - 51) / 2 * np.cos(np.radians(x)) ** 2
    lon = x + 0 * lat
    axes = {"y": ("y", y, NORTH), "x": ("x", x, EAST)}
    true = {"geolat": (("y", "x"), lat, NORTH), "geolon": (("y", "x"), lon, EAST)}
    return xr.DataArray(sea(lat, lon), axes | true, ("y", "x"), attrs={"units": "K"})


@pytest.mark.parametrize("local", [False, True])
def test_a_models_own_array_lies_on_its_true_positions(local):
    grid = tripolar()
    posed = problem([grid.values] * 2, observed(), grid=grid, local=local)
    found = rain.match_target(posed)["x"].values.reshape(grid.shape)
    assert np.nanmean(abs(found - grid.values)) < 0.15


@pytest.mark.parametrize("kind", ["rotated", "stereographic"])
def test_a_grid_mapping_gives_the_positions(kind):
    if kind == "rotated":  # about a pole that leaves the origin at 50 N, 10 E
        mapping = {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": 40.0,
            "grid_north_pole_longitude": -170.0,
        }
        axes = {"rlat": [-5.0, 0, 5], "rlon": [-5.0, 0, 5]}
        places = {"lat": [45.0, 50, 55], "lon": [10.0]}
    else:  # on a sphere, a colatitude c lies 2 R tan(c / 2) from the pole
        mapping = {
            "grid_mapping_name": "polar_stereographic",
            "latitude_of_projection_origin": 90.0,
            "straight_vertical_longitude_from_pole": -45.0,
            "scale_factor_at_projection_origin": 1.0,
            "earth_radius": 6371e3,
        }
        y = -2 * 6371 * np.tan(np.radians([15, 10, 5]) / 2)
        axes = {"y": ("y", y, {"units": "km"}), "x": ("x", [-900.0, 0, 900], {"units": "km"})}
        places = {"lat": [75.0, 80, 85], "lon": [-45.0]}
    field = xr.DataArray(np.arange(9.0).reshape(3, 3), axes, attrs={"grid_mapping": "crs"})
    target = xr.Dataset({"x_": field, "crs": ((), 0, mapping)})
    places["lon_bnds"] = [[places["lon"][0] - 1, places["lon"][0] + 1]]
    assert on_model_grid(target, (3,), grid=places).tolist() == [1, 4, 7]
    with pytest.raises(rain.RainError, match="grid_mapping"):
        on_model_grid(field, (3,), grid=places)


@pytest.mark.parametrize(
    "units",
    [
        "hours since 2001-01-01 12",
        "hours since 2001-01-01 00:00:00 -6",
        "hours since 2001-01-01 00:00:00 -6:00",
        "minutes since 2001-1-1 6:30:15.5 +0530",
        "seconds since 2001-01-01T03:00:00Z",
        "weeks since 2001-01-01 00:00 UTC",
    ],
)
def test_a_reference_time_is_read_as_udunits_reads_it(units):
    (seconds,), _ = read_dates(np.array([3.0]), units, "")
    assert seconds == pytest.approx(
        cf_units.Unit(units).convert(3.0, "seconds since 1970-01-01"), abs=1e-3
    )


def test_usual_names_of_calendars_are_known():
    names = [Calendar.named(each).name for each in ("360", "365_days", "366-day", "No Leap")]
    assert names == ["360_day", "noleap", "all_leap", "noleap"]


@pytest.mark.parametrize(
    ("value", "labels", "units", "right"),
    [
        (35, {"units": "1", "standard_name": "sea_water_salinity"}, "g/kg", 35),
        (35, {"units": "ppt"}, "PSU", 35),
        (0.5, {"units": "degC", "units_metadata": "temperature: difference"}, "K", 0.5),
        (0.5, {"units": "K", "standard_name": "surface_temperature_anomaly"}, "degC", 0.5),
        (150, {"units": "0.1 degC"}, "K", 288.15),
        (321.75, {"units": "K"}, "100 degC", 0.486),
        (400, {"units": "ppm"}, "1", 400),
        (4, {"units": "1e-6", "standard_name": "mole_fraction_of_ozone_in_air"}, "g/kg", 6.628e-3),
        (2, {"units": "kgC m-2 d-1"}, "g m-2 d-1", 2000),
        (2, {"units": "M/S"}, "km/h", 7.2),
    ],
)
def test_units_are_converted_by_what_the_values_are(value, labels, units, right):
    target = xr.DataArray(float(value), attrs=labels)
    assert on_model_grid(target, (), units=units) == pytest.approx(right, rel=1e-3)


def test_a_mole_fraction_of_an_unknown_gas_is_not_taken_for_a_mass_fraction():
    with pytest.raises(rain.RainError, match="molar masses"):
        on_model_grid(xr.DataArray(1e-6, attrs={"units": "mol/mol"}), (), units="kg kg-1")


@pytest.mark.parametrize(("period", "units"), [("MS", "mm/month"), ("YS", "mm yr-1")])
def test_totals_are_divided_by_their_own_periods_lengths(period, units):
    rain_rate = np.full(730, 3.0)
    totals = dated(rain_rate, "2001-01-01").resample(time=period).sum().assign_attrs(units=units)
    assert is_perfect(problem(rain_rate, totals, "mm/day", clock=CLOCK))


def test_months_that_are_numbered_on_a_time_axis_are_a_climatology():
    means = SEASONS[:360:30]
    target = xr.DataArray(means, {"time": ("time", np.arange(1, 13), {"units": "months"})})
    clock = rain.Clock("2001-01-01", "10D", "360_day")
    assert is_perfect(problem(means.repeat(3), target, clock=clock))


def test_a_mean_over_a_whole_record_is_of_all_seasons():
    time = "time", [4000.0], {"units": "days since 2000-03-01", "bounds": "bounds"}
    target = xr.Dataset(
        {"x": ("time", [280.0]), "bounds": (("time", "n"), [[0, 8522.0]])}, {"time": time}
    )
    assert abs(rewards(problem(SEASONS[:365], target, clock=CLOCK)).sum()) < 1e-6


@pytest.mark.parametrize(
    ("sign", "labels"), [(-1, {"positive": "up"}), (1, {}), (-1, {"positive": "down"})]
)
def test_depths_are_known_whichever_way_they_count(sign, labels):
    depth = np.array([0.0, 100, 1000])
    target = xr.DataArray(
        20 - depth / 100, {"lev": ("lev", sign * depth, {"units": "m", **labels})}
    )
    found = on_model_grid(target, (2,), grid={"depth": [5.0, 700]}, weights="area")
    assert found == pytest.approx([19.95, 13])


def test_a_block_of_zeros_is_warned_of_unless_the_field_falls_to_it(caplog):
    field = observed()
    on_model_grid((field - 290).clip(0), field.shape, grid=field)  # as rain or ice would
    assert "block" not in caplog.text
    on_model_grid(field.where(field.lon > 50, 0), field.shape, grid=field)
    assert "a block of 0, in 13.9%" in caplog.text


def test_labels_that_leave_doubt_are_warned_of(caplog):
    months = dated(SEASONS, "2001-01-01").resample(time="MS").mean()
    months.time.attrs["bounds"] = "time_bnds"
    months.attrs["cell_methods"] = (
        "area: mean where land time: mean within days time: mean over days"
    )
    assert is_perfect(problem(SEASONS, months, clock=CLOCK))
    radians = {name: np.radians(values) for name, values in GRID.items()}
    on_model_grid(observed(), (8, 16), grid=radians)
    for words in ("lost its bounds", "only the land", "may be radians"):
        assert words in caplog.text


def _world(seed):
    """Return two years of daily maps, with a pattern, seasons and weather."""
    pattern = 3 * np.random.default_rng(0).normal(size=(8, 16))
    seasons = (SEASONS - 280)[:, None, None] * np.sin(np.radians(GRID["lat"]))[:, None]
    return pattern + seasons + weather(730, 8, 16, seed=seed)


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda x: x, ""),
        (lambda x: 560 - x, "opposite sign"),
        (lambda x: np.roll(x, 61, 0), "2 periods of 30.42 days earlier"),
        (lambda x: x[:, ::-1], "latitude ran the other way"),
        (lambda x: np.roll(x, 8, 2), "round by 8 longitudes"),
        (lambda x: x / 100, "times 100"),
        (lambda x: x - 273.15, "plus 273.15"),
    ],
)
def test_a_misread_target_is_named_though_the_model_is_biased_and_noisy(spoil, warning, caplog):
    biased = 0.8 * (_world(1) - 280) + 282 + np.random.default_rng(5).normal(size=(8, 16))
    target = dated(spoil(_world(2)), "2001-01-01", **GRID).resample(time="MS").mean()
    rewards(problem(biased, target.assign_attrs(units=""), clock=CLOCK, grid=GRID))
    said = [each.message for each in caplog.records if "far better" in each.message]
    assert [warning in line for line in said] == [True] * bool(warning), said
