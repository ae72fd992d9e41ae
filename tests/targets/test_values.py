"""A target's units are converted, and its gaps and the model's masks are left unscored."""

import dataclasses

import netCDF4
import numpy as np
import pytest
import xarray as xr

import rain
from tests.targets.playback import is_perfect, model_of, on_model_grid, problem, rewards, weather


def converted(value, units, to):
    return on_model_grid(xr.DataArray(value, attrs={"units": units}), (), units=to)


@pytest.mark.parametrize(
    ("value", "units", "expected", "to"),
    [
        *[
            (300, "K", 26.85, name)
            for name in (
                "degC",
                "C",
                "°C",
                "deg C",
                "degrees_C",
                "degrees Celsius",
                "Celsius",
                "deg_C",
            )
        ],
        *[
            (20, "degC", 293.15, name)
            for name in ("K", "kelvin", "deg K", "degK", "Degrees Kelvin")
        ],
        (212, "F", 100, "degC"),
        (2, "degC/day", 2 / 86_400, "K s-1"),
        (2, "deg C/day", 2, "K/day"),
        (150, "cm", 1.5, "m"),
        (40, "%", 0.4, "1"),
        (0.4, "(0 - 1)", 40, "percent"),
        (5, "g/kg", 0.005, "kg kg**-1"),
        (1000, "mb", 1e5, "Pa"),
        (1000, "millibars", 1000, "hPa"),
        (240, "W/m^2", 240, "Wm-2"),
        (240, "W m**-2", 0.24, "kW/m2"),
        (5500, "gpm", 5.5, "km"),
        (10, "ms-1", 36, "km/h"),
        *[
            (1e-5, name, 0.864, "mm/day")
            for name in ("kg m-2 s-1", "kg/m2/s", "Kg/m^2/s", "kg m**-2 s**-1", "kgm-2s-1")
        ],
        (0.864, "mm d-1", 1e-5, "kg m-2 s-1"),
        (1e-8, "m/s", 0.864, "mm/day"),
        (30, "kg m-2", 0.03, "m of water equivalent"),
        (3, "K/step", 3, "K/step"),
    ],
)
def test_units_are_converted(value, units, expected, to):
    assert converted(value, units, to) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("units", "to"),
    [
        ("m", "K"),
        ("mm", "mm/day"),
        ("Hz", "s"),
        ("furlongs per wk.", "m/s"),
        ("1", "K"),
        ("kg", "m3"),
    ],
)
def test_other_units_are_refused(units, to):
    with pytest.raises(rain.RainError, match="cannot be converted"):
        converted(1.0, units, to)


def test_units_left_stale_by_arithmetic_are_warned_of_and_can_be_overruled(caplog):
    stale = xr.DataArray(15.0, attrs={"units": "K"})
    assert on_model_grid(stale, (), units="degC") == 15
    assert "values look like degC" in caplog.text
    assert on_model_grid(rain.Observations(stale, units="K"), (), units="degC") == pytest.approx(
        -258.15
    )


ROWS = weather(6, 3)


@pytest.mark.parametrize(
    ("rows", "target", "is_far"),
    [
        (ROWS - 273.15, ROWS, True),
        (ROWS, ROWS * 100, True),
        (ROWS, ROWS + 12, False),
        (ROWS - 280, 0, False),
    ],
)
def test_values_far_from_the_models_are_warned_of(rows, target, is_far, caplog):
    rewards(problem(rows, target))
    assert ("far from the target's" in caplog.text) == is_far


def with_gap(marker, **attributes):
    """Return the model's own rows as a target, with the third time replaced by a marker."""
    values = ROWS.copy()
    values[2] = marker
    return xr.DataArray(
        values, {"time": range(6), "lat": [-60, 0, 60]}, name="tas", attrs=attributes
    )


GRID = {"lat": [-60, 0, 60]}


@pytest.mark.parametrize(
    "target",
    [
        with_gap(np.nan),
        with_gap(-99, missing_value=-99),
        with_gap(1e20, _FillValue=1e20),
        with_gap(-99, valid_range=[150, 350]),
        with_gap(-99, valid_min=0),
        with_gap(999, valid_max=400.0),
    ],
)
def test_gaps_are_not_scored(target):
    before = target.copy(deep=True)
    target.to_netcdf("gap.nc")
    with netCDF4.Dataset("gap.nc") as file, xr.open_dataset("gap.nc") as opened:
        for form in (target, "gap.nc", opened, file["tas"]):
            assert is_perfect(problem(ROWS, form, grid=GRID), 5 / 6)
    xr.testing.assert_identical(target, before)


@pytest.mark.parametrize("valid_range", [np.array([-5000, 5000], "i2"), np.array([230, 330], "f4")])
def test_the_valid_range_of_packed_values(valid_range):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    with_gap(0, valid_range=valid_range).to_netcdf("packed.nc", encoding={"tas": packing})
    with xr.open_dataset("packed.nc") as opened:
        for form in ("packed.nc", opened["tas"]):
            assert rewards(problem(ROWS, form, grid=GRID), 1.0).sum() == pytest.approx(-5, abs=0.05)


def test_a_valid_range_in_other_units_is_ignored_with_a_warning(caplog):
    assert is_perfect(problem(ROWS, with_gap(ROWS[2], valid_range=[-100, 100]), grid=GRID))
    assert "excludes nearly all" in caplog.text


@pytest.mark.parametrize("form", [lambda x: x, np.asarray])
def test_undeclared_fill_values_are_warned_of_or_refused(form, caplog):
    rewards(problem(ROWS, form(with_gap(-999)), grid=GRID))
    assert "-999, which looks like a fill value" in caplog.text
    with pytest.raises(rain.RainError, match="must be a fill value"):
        rewards(problem(ROWS, form(with_gap(-1e34)), grid=GRID))


SEA = weather(6, 10)


def with_land(values, fill):
    """Put three points of land, which always hold `fill`, before the values at sea."""
    return np.concatenate([np.full((6, 3), fill), values], 1)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("fill", [np.nan, 1e36, -1e20, -999.0, 0.0])
def test_a_mask_in_the_models_inputs_does_not_spoil_their_scaling(fill, local):
    posed = problem(with_land(SEA, fill), with_land(SEA, np.nan), local=local)
    with model_of(posed) as masked, model_of(problem(SEA, SEA, local=local)) as packed:
        at_sea = slice(None) if local else slice(3, None)
        for name in ("observation_centre", "observation_spread"):
            found = getattr(masked.description, name)
            assert found[at_sea] == pytest.approx(getattr(packed.description, name))
        about = masked.description
        assert abs((masked.reset() - about.observation_centre) / about.observation_spread).max() < 4
    assert is_perfect(posed)


def test_the_models_mask_is_left_out_of_its_means_and_of_the_score(caplog):
    grid = {"lon": np.arange(13) * 360 / 13}
    mean = xr.DataArray(SEA.mean(1), {"time": range(6)})
    assert is_perfect(problem(with_land(SEA, 1e36), mean, grid=grid))
    assert "taken for a mask" in caplog.text


def test_a_nan_that_is_no_mask_is_still_a_blow_up():
    rows = with_land(SEA, np.nan)
    rows[3, 5] = np.nan
    with pytest.raises(rain.RainError, match="blew up at step 4"):
        rewards(problem(rows, 280))


def test_a_single_reward_that_trips_on_a_gap_says_so():
    posed = problem(ROWS, [280, np.nan, 280])
    with pytest.raises(rain.RainError, match="nansum"):
        rewards(dataclasses.replace(posed, reward=lambda x, target, _: -abs(x - target).sum()))
