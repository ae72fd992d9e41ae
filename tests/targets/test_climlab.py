"""A climlab model brings its own grid, and seasons that start on 1 January."""

import runpy

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rain
from rain.models.quiet_climlab import climlab
from rain.rollouts.rollout import play_constant
from tests.helpers import ROOT, command
from tests.targets.playback import model_of, rewards

YEAR = climlab.constants.seconds_per_year
LONGWAVE = rain.Parameter("LW.A", 170, 250, 210)


def ebm(steps_a_year=24, **axes):
    state = climlab.surface_state(num_lat=4, water_depth=20, **axes)
    return climlab.EBM_seasonal(state=state, timestep=YEAR / steps_a_year)


def states(build, steps):
    """Return a model's first state and each later one, dated from 1 January."""
    model = build()
    rows = [np.array(model.Ts).squeeze()]
    for _ in range(steps):
        model.step_forward()
        rows.append(np.array(model.Ts).squeeze())
    time = pd.Timestamp("2001") + pd.to_timedelta(np.arange(steps + 1) * model.timestep, "s")
    axes = {"time": time, "lat": model.lat}
    if rows[0].ndim == 2:
        axes["lon"] = model.lon
    return xr.DataArray(np.array(rows), axes, attrs={"units": "degC"})


def months(build=ebm, skip=0):
    """Return a year of the model's own monthly means, after `skip` steps."""
    means = states(build, skip + 24)[skip + 1 :].coarsen(time=2).mean()
    return means.assign_coords(time=pd.date_range("2001", periods=12, freq="MS"))


def error(target, build=ebm, parameter=LONGWAVE, steps=12, substeps=2, **keywords):
    """Return the mean squared error of the model against a target, with default physics."""
    posed = rain.Problem(
        build, [parameter], "Ts", target, steps, "degC", substeps=substeps, **keywords
    )
    return -rewards(posed, 210.0).mean()


def test_months_are_matched_by_their_dates():
    assert error(months().roll(time=6, roll_coords=True)) < 1e-20
    assert error(months(skip=60).roll(time=6), spin_up=60) < 1e-20
    by_month = months().groupby("time.month").mean()
    assert error(by_month[::-1]) < 1e-20
    assert error(by_month, steps=24, substeps=1) < 0.01  # calendar months are not quite twelfths


def test_a_model_that_has_already_run_keeps_its_season():
    def in_july():
        model = ebm()
        for _ in range(12):
            model.step_forward()
        return model

    assert error(months(skip=12).roll(time=6), in_july) < 1e-20


def test_a_row_for_each_step_keeps_its_meaning_whatever_its_dates(caplog):
    truth = states(ebm, 12)
    assert error(truth, substeps=1) == error(truth[1:], substeps=1) == 0
    assert not caplog.records
    daily = truth[1:].assign_coords(time=pd.date_range("1990-07-04", periods=12))
    assert error(daily, substeps=1) == 0
    assert "dates are ignored" in caplog.text


@pytest.mark.parametrize("local", [False, True])
def test_a_grid_of_latitudes_and_longitudes(local):
    def build():
        return ebm(num_lon=3)

    truth = months(build)
    for target in (truth.T, truth.mean("lon"), truth.assign_coords(lon=truth.lon - 360)):
        assert error(target, build, local=local, weights=np.cos(np.deg2rad(truth.lat))) < 1e-20


@pytest.mark.parametrize("steps_a_year", [24, 22])  # for 22, climlab lists 23 days of the year
def test_hindcasts_start_in_the_season_of_their_dates(steps_a_year):
    def build():
        return ebm(steps_a_year)

    truth = states(build, 120)[11:].drop_isel(time=range(20, 30))
    posed = rain.Problem(build, [LONGWAVE], "Ts", truth, 4, "degC", hindcast=rain.Hindcast())
    with model_of(posed) as model:
        model.start_hindcasting()
        found = [play_constant(model, np.array([210.0]), n).returns[0] for n in range(20)]
    assert found == pytest.approx([0] * 20, abs=1e-20)


def test_a_latitude_that_was_never_observed_is_filled_in_by_the_model():
    truth = states(ebm, 60).where(lambda field: field.lat > -60)
    assert error(truth, steps=4, substeps=1, hindcast=rain.Hindcast()) < 1e-20


def test_a_labelled_default_follows_the_models_latitudes():
    default = xr.DataArray(210 + np.arange(4.0), {"lat": ebm().lat})[::-1]
    posed = rain.Problem(ebm, [rain.Parameter("LW.A", 170, 250, default)], "Ts", 14, 2)
    assert model_of(posed).description.default_action.tolist() == [210, 211, 212, 213]


@pytest.mark.parametrize("path", ["diffusion.D", "albedo.a0"])
def test_a_parameter_that_cannot_be_local_is_blamed_on_its_shape(path):
    with pytest.raises(rain.RainError, match=rf"gives '{path}' the shape \(4, 1\)"):
        error(14, parameter=rain.Parameter(path, 0.2, 0.6, 0.3), local=True)


def write_like_ncep(path):
    """Write a climatology with the oddities of NCEP's.

    Its dates are in year 1. Its bounds are in other units, and end at the start of a month. It also
    holds a count of years, which must not be taken for the data.
    """
    lat = np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(94)[0]))[::-1].astype("f4")
    sines = np.sin(np.deg2rad(lat))[:, None] * np.ones(192)
    celsius = 27 - 40 * sines**2 - 10 * sines * np.cos(np.arange(12) * np.pi / 6)[:, None, None]
    days = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
    time = {"units": "days since 1800-01-01 00:00:0.0", "climatology": "climatology_bounds"}
    hours = 17_356_368 + 24.0 * days[:, None] + [0, 254_208]
    axes = "time", "lat", "lon"
    attributes = {"units": "degC", "valid_range": [-2000.0, 2000], "missing_value": -9.96921e36}
    variables = {
        "skt": (axes, celsius.astype("f4"), attributes),
        "valid_yr_count": (axes, np.full(celsius.shape, 30, "f4")),
        "climatology_bounds": (("time", "nbnds"), hours, {"units": "hours since 1-1-1 00:00:0.0"}),
    }
    coordinates = {
        "time": ("time", days - 657_073.0, time),
        "lat": lat,
        "lon": np.arange(192) * 1.875,
    }
    xr.Dataset(variables, coordinates).to_netcdf(path)


@pytest.mark.slow
def test_the_example_learns_from_a_file_like_nceps():
    write_like_ncep("skt.sfc.mon.1981-2010.ltm.nc")
    target = model_of(runpy.run_path(ROOT / "examples/ncep_ebm.py")["problem"]).description.target
    sines = np.sin(np.deg2rad(np.arange(-85, 90, 10)))
    july = 27 - 40 * sines**2 + 10 * sines
    july[[11, 12]] = np.nan  # held out
    assert target[6, :, 0] == pytest.approx(july, abs=0.4, nan_ok=True)
    printed = command("fit --steps 900 --out run --config", ROOT / "examples/ncep_ebm.yaml")
    said = (
        "12 monthly means, repeated each year; each date taken as the start of its month; "
        "94 x 192 to 18 latitudes, conservative."
    )
    run = rain.Run("run")
    assert said in printed
    assert said in (run.path / "target.txt").read_text()
    assert run.returns[1] > run.baselines.default_return
