"""Held-out observations are poisoned, and nothing that trains or chooses may notice."""

from dataclasses import asdict, replace

import numpy as np
import pytest
import xarray as xr

import rain
from rain.baselines.constant import baselines_for
from rain.baselines.fingerprint import fingerprint_of
from rain.baselines.linear import linear_feedback
from rain.baselines.settled import settled_constant
from tests.helpers import small, trained
from tests.means.weather import DAILY, slabs, true_mean
from tests.targets.playback import GRID, dated, model_of, problem, weather

FINE = {"lat": np.arange(-87.5, 90, 5), "lon": np.arange(-177.5, 180, 5)}
SEASONS = ["DJF", "MAM", "JJA", "SON"]
MONTHLY = dated(weather(36, 36, 72), "2001-01-01", "MS", "360_day", **FINE)
SEASONAL = xr.DataArray(weather(4, 36, 72), {"season": SEASONS, **FINE}, attrs={"units": "K"})


def parts(target, hold_out, years=1):
    """Return the rows that training has, and the held-out ones, as (row, lat, lon)."""
    keywords = {"grid": GRID, "clock": DAILY, "episode_steps": 360 * years, "hold_out": hold_out}
    task = model_of(problem(np.full((1, 8, 16), 280.0), target, **keywords)).task
    found = task.target.rows, task.reported["held_out"].rows
    return [rows.reshape(-1, 8, 16) for rows in found]


def in_sector(lon):
    return (lon % 360 > 85) & (lon % 360 < 140)


def on_the_models_grid():
    return in_sector(xr.DataArray(np.zeros((8, 16)), GRID).lon)


def summers():
    return xr.DataArray(np.isin(np.arange(1, 13), (6, 7, 8)), {"month": np.arange(1, 13)})


NORTH_IN_MARCH = (MONTHLY.lat > 0) & (MONTHLY.time.dt.month == 3)
#: The observations, the mask that the user gives, and the observations that it should hold out.
CASES = {
    "a sector": (SEASONAL, in_sector(SEASONAL.lon), in_sector(SEASONAL.lon)),
    "on the model's grid": (SEASONAL, on_the_models_grid(), in_sector(SEASONAL.lon)),
    "a season": (SEASONAL, SEASONAL.season == "JJA", SEASONAL.season == "JJA"),
    "a season, by months": (SEASONAL, summers(), SEASONAL.season == "JJA"),
    "summers of a record": (MONTHLY, summers(), MONTHLY.time.dt.season == "JJA"),
    "a year": (MONTHLY, MONTHLY.time.dt.year == 2002, MONTHLY.time.dt.year == 2002),
    "a year, by days": (
        MONTHLY,
        dated(np.arange(1080) // 360 == 1, "2001-01-01", "1D", "360_day"),
        MONTHLY.time.dt.year == 2002,
    ),
    "a year, by number": (
        MONTHLY,
        xr.DataArray([True, False], {"year": [2002, 2001]}),
        MONTHLY.time.dt.year == 2002,
    ),
    "both": (MONTHLY, NORTH_IN_MARCH, NORTH_IN_MARCH),
    "only numbers": (SEASONAL, (SEASONAL[0] * 0 + SEASONAL.lat > 30).values, SEASONAL.lat > 30),
}


@pytest.mark.parametrize("case", CASES)
def test_no_held_out_value_reaches_the_target_even_through_regridding(case):
    target, hold_out, where = CASES[case]
    years = 3 if "time" in target.dims else 1
    trained_on, held = parts(target, hold_out, years)
    with_poison, poisoned = parts(target.where(~where, target + 1000), hold_out, years)
    assert np.array_equal(trained_on, with_poison, equal_nan=True)
    assert np.nanmean(poisoned - held) > 700  # a cell at the edge lies partly outside
    assert not (np.isfinite(trained_on) & np.isfinite(held)).any()
    assert np.isfinite(held).mean() == pytest.approx(float(where.mean()), abs=0.05)


def test_a_mask_on_the_models_levels_hides_the_files_levels_that_reach_them():
    model_levels = {"lev": [900.0, 700.0, 500.0, 300.0, 100.0]}
    pressure = ("p", [1000.0, 800.0, 600.0, 400.0, 200.0, 50.0], {"units": "hPa"})
    sounding = xr.DataArray(weather(1, 6)[0], {"p": pressure}, "p", attrs={"units": "K"})
    is_top = xr.DataArray([False, False, False, False, True], model_levels)

    def trained_on(target):
        posed = problem(np.full((1, 5), 280.0), target, grid=model_levels, hold_out=is_top)
        return model_of(posed).description.target

    clean = trained_on(sounding)
    poisoned = trained_on(sounding.where(sounding.p > 200, sounding + 1000))
    assert np.array_equal(clean, poisoned, equal_nan=True)
    assert np.isfinite(clean).ravel()[:3].all()


def test_years_are_held_out_of_a_climatology_before_it_is_averaged():
    record = dated(np.repeat([270.0, 280, 290], 12), "2001-01-01", "MS", "360_day")
    target = rain.Observations(record, climatology=True)
    posed = problem(np.ones(360), target, clock=DAILY, hold_out=record.time.dt.year == 2003)
    task = model_of(posed).task
    assert task.target.rows.ravel() == pytest.approx([275] * 12)
    assert task.reported["held_out"].rows.ravel() == pytest.approx([290] * 12)


def test_a_mask_goes_by_its_labels_beside_plain_numbers():
    north = (xr.DataArray(np.zeros((8, 16)), GRID).lat > 0).sortby("lat")
    trained_on, held = parts(np.full((8, 16), 280.0), north)
    assert np.isnan(trained_on[0, :4]).all()  # the model runs from north to south
    assert np.isnan(held[0, 4:]).all()


@pytest.mark.parametrize(
    ("target", "hold_out", "said"),
    [
        (SEASONAL, MONTHLY.time.dt.year == 2002, "they are already mixed"),
        (SEASONAL[0].drop_vars("season"), summers(), "has no time axis"),
        (SEASONAL, xr.DataArray([True, False], {"member": [1, 2]}), "'hold_out' does not fit"),
        (SEASONAL, np.ones((8, 16), bool), "has no labels"),
    ],
)
def test_a_mask_that_cannot_be_matched_is_refused(target, hold_out, said):
    with pytest.raises(rain.RainError, match=said):
        parts(target, hold_out)


def everything_chosen(problem, name):
    """Train and tune on a problem, and return every result that held-out data must not affect."""
    budget = 120 if name == "tmac" else 30  # time means need more for the settled constant
    config = small(name, env=problem, steps=150, eval_episodes=1, episode_budget=budget)
    algorithm = trained(config)
    return {
        "weights": algorithm.state.read("actor").tolist(),
        "scaling": [algorithm.collector.centre.tolist(), algorithm.collector.spread.tolist()],
        # A sweep, and the choice of the best checkpoint, see only these.
        "returns": [algorithm.history.episodes, algorithm.history.evaluations],
        "fingerprint": asdict(replace(fingerprint_of(config), definition=None)),
        "constant": baselines_for(config),
        "settled constant": settled_constant(config, baselines_for(config).constant),
        "linear": linear_feedback(config).gain.tolist(),
    }


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["time mean", "fixed state", "hindcast"])
def test_poison_changes_nothing_that_trains_or_chooses(kind, monkeypatch, tmp_path):
    is_held = np.arange(8) % 3 == 1
    found = []
    for poison in (0, 1e4):
        monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path / str(poison)))
        target = true_mean(8) + poison * is_held
        keywords = {"target": target, "continuing": False}
        if kind == "time mean":
            rainfall = 3 + poison * np.ones(8)  # a watched field is as hidden
            means = {"x": rain.Observations(target, climatology=True), "rain": rainfall}
            keywords = {"target": means, "watch": "rain"}
        elif kind == "hindcast":
            keywords |= {"target": weather(90, 8) / 100 + target, "hindcast": rain.Hindcast(2)}
        posed = slabs(8, year=20, hold_out=is_held, **keywords)
        found.append(repr(everything_chosen(posed, "tmac" if kind == "time mean" else "sac")))
    assert found[0] == found[1]
