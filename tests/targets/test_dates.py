"""Targets are matched with a model's steps by their dates.

The expected means are taken with xarray, which shares no code with RAIN's calendars.
"""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rain
from rain.rollouts.rollout import play, play_constant
from tests.helpers import settled_errors
from tests.targets.playback import dated, is_perfect, model_of, problem, rewards, weather

ROWS = weather(365)
JULY = rain.Clock("1999-07-01", "1D", "noleap")
DAILY = dated(ROWS, "1999-07-01", calendar="noleap")
MONTHLY = DAILY.resample(time="MS").mean()
ENDS = xr.date_range("1999-08-01", periods=12, freq="MS", calendar="noleap")


def stamped(times):
    return MONTHLY.assign_coords(time=np.asarray(times))


def with_bounds(field, starts, ends, **attributes):
    dataset = field.to_dataset()
    dataset["time_bnds"] = ("time", "nv"), np.stack([np.asarray(starts), np.asarray(ends)], 1)
    dataset["time"].attrs |= attributes or {"bounds": "time_bnds"}
    return dataset


FORMS = {
    "daily": DAILY,
    "daily, at noon": DAILY.assign_coords(time=DAILY.indexes["time"].shift(12, "h")),
    "daily, shuffled": DAILY[np.random.default_rng(0).permutation(365)],
    "daily, longer than the run": dated(
        np.r_[[0] * 30, ROWS, [0] * 9], "1999-06-01", "1D", "noleap"
    ),
    "pentads": DAILY.resample(time="5D").mean(),
    "pentads, at their middles": DAILY.coarsen(time=5).mean(),
    "months, at their starts": MONTHLY,
    "months, at their middles": stamped(MONTHLY.indexes["time"].shift(14, "D")),
    "months, on their last days": DAILY.resample(time="ME").mean(),
    "months, at their ends": stamped(ENDS),
    "months, said to be at their ends": rain.Observations(stamped(ENDS), stamped="end"),
    "months, with bounds": with_bounds(stamped(ENDS), MONTHLY.time, ENDS),
    "months, bounded by their last days": with_bounds(MONTHLY, MONTHLY.time, ENDS.shift(-1, "D")),
    "months, newest first": MONTHLY[::-1],
    "months, on another calendar": stamped(pd.date_range("1999-07-01", periods=12, freq="MS")),
    "months, on 360 days": stamped(
        xr.date_range("1999-07-16", periods=12, freq="30D", calendar="360_day")
    ),
    "months, counted": MONTHLY.assign_coords(
        time=("time", np.arange(12) + 6.5, {"units": "months since 1999-01-01"})
    ),
    "months, as digits": stamped([*range(199907, 199913), *range(200001, 200007)]),
    "months, as pandas' periods": pd.Series(
        MONTHLY.values, pd.period_range("1999-07", periods=12, freq="M")
    ),
    "months, as text": stamped([str(each)[:7] for each in MONTHLY.time.values]),
    "quarters": DAILY.resample(time="QS").mean(),
    "the year": with_bounds(DAILY.coarsen(time=365).mean(), DAILY.time[:1], ENDS[-1:]),
    "a month axis": DAILY.groupby("time.month").mean(),
    "months by name": MONTHLY.rename(time="month").assign_coords(
        month=[f"{x:%b}" for x in pd.date_range("1999-07", periods=12, freq="MS")]
    ),
    "months with no labels": DAILY.groupby("time.month").mean().drop_vars("month"),
    "a dayofyear axis": DAILY.groupby("time.dayofyear").mean(),
}


@pytest.mark.parametrize("substeps", [1, 5])
@pytest.mark.parametrize("form", FORMS)
def test_a_perfect_model_with_weather_scores_zero(form, substeps):
    assert is_perfect(problem(ROWS, FORMS[form], clock=JULY, substeps=substeps))


@pytest.mark.parametrize("form", ["daily", "months, with bounds", "a month axis", "the year"])
def test_the_same_from_a_file(form):
    FORMS[form].to_netcdf("obs.nc")
    assert is_perfect(problem(ROWS, "obs.nc", clock=JULY))


def test_a_months_error_is_paid_at_its_end_once_for_each_decision():
    errors = np.arange(12.0)
    found = rewards(problem(ROWS, MONTHLY + errors, clock=JULY))
    days = MONTHLY.time.dt.days_in_month.values
    assert found[days.cumsum() - 1] == pytest.approx(-days * errors**2)
    assert found.sum() == pytest.approx(-days @ errors**2)


def test_an_own_reward_meets_every_action_of_a_period():
    posed = problem(ROWS, MONTHLY, clock=JULY, reward=lambda state, target, action: -action[0])
    actions = iter(np.linspace(0, 1, 365))
    with model_of(posed) as model:
        played = play(model, lambda _: np.array([[next(actions)]]))
    assert played.returns == pytest.approx([-365 / 2])


def test_a_step_that_straddles_two_months_counts_for_each_by_its_share():
    rows = weather(12)
    monthly = dated(rows.repeat(5), "2001-01-01").resample(time="MS").mean()[:2]
    posed = problem(rows, monthly, clock=rain.Clock("2001-01-01", "5D"))
    assert is_perfect(posed, 59 / 60)


def test_daily_means_of_an_hourly_model_and_the_reverse():
    hours = weather(72)
    hourly = dated(hours, "2005-10-01", "1h")
    daily = hourly.resample(time="1D").mean()
    assert is_perfect(problem(hours, daily, clock=rain.Clock("2005-10-01", "1h")))
    assert is_perfect(problem(daily, hourly, clock=rain.Clock("2005-10-01", "1D")))


def test_snapshots_are_the_state_when_a_step_ends():
    hours = weather(48)
    snapshots = dated(hours[5::6], "2005-10-01 06:00", "6h").assign_attrs(
        cell_methods="time: point"
    )
    assert is_perfect(problem(hours, snapshots, clock=rain.Clock("2005-10-01", "1h"), substeps=6))


def test_gaps_stay_open_and_the_spin_up_counts(caplog):
    assert is_perfect(problem(ROWS, DAILY.drop_isel(time=range(50, 123)), clock=JULY), 0.8)
    assert "cover 80% of an episode" in caplog.text
    assert is_perfect(problem(ROWS[:10], DAILY[[0, 2, 5]], clock=JULY), 0.3)
    assert is_perfect(problem(ROWS, MONTHLY.drop_isel(time=[0, 5]), clock=JULY), 303 / 365)
    assert is_perfect(problem(ROWS, MONTHLY, clock=JULY, spin_up=40), 303 / 325)


@pytest.mark.parametrize(
    ("calendar", "observed", "days", "missed"),
    [("noleap", "standard", 90, 0), ("standard", "noleap", 91, 1), ("360_day", "standard", 90, 1)],
)
def test_days_on_another_calendar_are_matched_by_their_dates(calendar, observed, days, missed):
    def by_date(calendar, days):
        time = dated(np.zeros(days), "2000-01-01", calendar=calendar).time
        return (100.0 * time.dt.month + time.dt.day).rename("tas")

    clock = rain.Clock("2000-01-01", "1D", calendar)
    posed = problem(by_date(calendar, days), by_date(observed, 100), clock=clock)
    assert is_perfect(posed, 1 - missed / days)


def seasonal(start, days, calendar="standard"):
    """Return a daily series that depends only on the month, so that all its years are alike."""
    time = dated(np.zeros(days), start, calendar=calendar).time
    return (270.0 + time.dt.month**2).rename("tas")


YEARS = seasonal("1999-07-01", 1096)
STANDARD = rain.Clock("1999-07-01", "1D")
CYCLE = seasonal("1985-01-01", 365).resample(time="MS").mean()
LAST_YEAR = pd.date_range("2010-02-01", periods=12, freq="MS")


@pytest.mark.parametrize(
    "target",
    [
        CYCLE.groupby("time.month").mean(),
        with_bounds(CYCLE, CYCLE.time, LAST_YEAR, climatology="time_bnds"),
        with_bounds(CYCLE, CYCLE.time, LAST_YEAR),
        rain.Observations(CYCLE, climatology=True),
        rain.Observations(
            seasonal("1985-01-01", 1461).resample(time="MS").mean(), climatology=True
        ),
    ],
)
def test_a_climatology_repeats_through_leap_years_with_no_warning(target, caplog):
    assert is_perfect(problem(YEARS, target, clock=STANDARD))
    assert not caplog.records


def test_one_year_outside_the_run_repeats_with_a_warning_unless_it_is_said_to_be_real(caplog):
    assert is_perfect(problem(YEARS, CYCLE, clock=STANDARD))
    assert "might be a real year" in caplog.text
    with pytest.raises(rain.RainError, match=r"1985-01-01.*from 1999-07-01 to 2002-07-01"):
        rewards(problem(YEARS, rain.Observations(CYCLE, climatology=False), clock=STANDARD))


def test_one_year_inside_the_run_is_a_real_year():
    real = YEARS.sel(time="2000").resample(time="MS").mean()
    assert is_perfect(problem(YEARS, real, clock=STANDARD), 366 / 1096)


def test_seasons_are_read_from_their_letters_and_cross_the_new_year():
    year = dated(ROWS, "2000-12-01", calendar="noleap")
    clock = rain.Clock("2000-12-01", "1D", "noleap")
    assert is_perfect(problem(ROWS, year.groupby("time.season").mean(), clock=clock))
    for start in ("2001-01-01", "2001-04-20"):  # a run of one year has a season at both its ends
        seasons = dated(ROWS, start, calendar="noleap").groupby("time.season").mean()
        assert is_perfect(problem(ROWS, seasons, clock=rain.Clock(start, "1D", "noleap")))
    means = [ROWS[182:304].mean(), ROWS[:121].mean()]
    monsoon = xr.DataArray(means, {"season": ["JJAS", "DJFM"]})
    assert is_perfect(problem(ROWS, monsoon, clock=clock), 243 / 365)
    with pytest.raises(rain.RainError, match="letters such as DJF"):
        rewards(problem(ROWS, monsoon.assign_coords(season=["wet", "dry"]), clock=clock))


def test_a_daily_climatology_is_averaged_over_a_longer_step():
    days = xr.DataArray(ROWS, {"dayofyear": np.arange(1, 366)})
    pentads = np.tile(ROWS.reshape(73, 5).mean(1), 2)
    assert is_perfect(problem(pentads, days, clock=rain.Clock("2001", "5D", "noleap")))


def test_a_record_in_many_files_in_any_order_with_an_overlap(caplog):
    for name, part in (("b", DAILY[:200]), ("a", DAILY[190:])):
        part.to_netcdf(f"{name}.nc")
    assert is_perfect(problem(ROWS, "*.nc", clock=JULY))
    assert "10 of its times recur" in caplog.text
    for index in range(12):
        MONTHLY[index : index + 1].to_netcdf(f"month{index}.cdf")
    assert is_perfect(problem(ROWS, "month*.cdf:tas", clock=JULY))
    assert is_perfect(problem(ROWS, ("month*.cdf", "tas"), clock=JULY))


def test_a_file_that_is_written_again_is_read_again():
    MONTHLY.to_netcdf("obs.nc")
    posed = problem(ROWS, "obs.nc", clock=JULY)
    assert is_perfect(posed)
    (MONTHLY + 1).to_netcdf("obs.nc")
    assert rewards(posed).sum() == pytest.approx(-365)


def test_quantities_with_different_periods_share_the_reward():
    posed = dataclasses.replace(
        problem(ROWS, 0, clock=JULY),
        score=["x", rain.Quantity(lambda model: model.x, name="y"), rain.Quantity("bias")],
        target={"x": MONTHLY + 1, "y": DAILY + 2, "bias": 3},
    )
    assert rewards(posed).sum() == pytest.approx(-365 * (1 + 4 + 9) / 3)


@pytest.mark.parametrize("form", ["months, at their starts", "a month axis"])
def test_the_settled_error_is_that_of_the_means(form):
    with model_of(problem(ROWS, FORMS[form], clock=JULY), 2) as model:
        errors = settled_errors(model, lambda _: np.array([[0.0], [2.0]]))
    assert errors == pytest.approx([0, 2], abs=1e-9)


def test_with_no_clock_dates_are_ordered_and_warned_of_and_gaps_refused(caplog):
    assert is_perfect(problem(ROWS, DAILY[::-1]))
    assert "the model has no dates" in caplog.text
    with pytest.raises(rain.RainError, match=r"uneven.*rain.Clock"):
        rewards(problem(ROWS[:10], DAILY[[0, 1, 4, 8, 9]]))


def test_a_maximum_is_not_taken_for_a_mean_in_silence(caplog):
    rewards(problem(ROWS, DAILY.assign_attrs(cell_methods="time: maximum"), clock=JULY))
    assert "each value is a maximum" in caplog.text


def test_what_was_found_is_told_in_a_line(capsys):
    rewards(problem(ROWS, FORMS["a month axis"], "degC", clock=JULY))
    assert (
        "The target for x: 12 monthly means, repeated each year; K to degC.\n"
        in capsys.readouterr().err
    )


PAIRS = weather(200, 2)
STATES = dated(PAIRS, "1999-07-02", calendar="noleap", site=[0, 1])


def hindcasts(target, bias=0.0, **keywords):
    """Return the returns of 40 hindcasts, under a constant bias."""
    keywords = {"clock": JULY, "hindcast": rain.Hindcast(2), "episode_steps": 5} | keywords
    with model_of(problem(PAIRS, target, **keywords)) as model:
        model.start_hindcasting()
        return np.array([play_constant(model, np.array([bias]), n).returns[0] for n in range(40)])


@pytest.mark.parametrize(
    "target",
    [
        STATES,
        STATES[::-1],
        STATES[61:],
        STATES.drop_isel(time=range(40, 70)),
        STATES[1::2],
        STATES.where(STATES.site == 1),
        STATES.assign_coords(time=STATES.indexes["time"].shift(-12, "h")),
        with_bounds(STATES, STATES.indexes["time"].shift(-1, "D"), STATES.time),
    ],
)
def test_hindcasts_use_their_dates(target):
    assert hindcasts(target) == pytest.approx(0)
    assert (hindcasts(target, 1.0) <= -1 + 1e-9).all()


def test_a_cyclic_hindcast_keeps_its_phase():
    later = dated(np.roll(PAIRS, -30, 0), "1999-08-01", calendar="noleap", site=[0, 1])
    assert hindcasts(later, hindcast=rain.Hindcast(2, cyclic=True)) == pytest.approx(0)


@pytest.mark.parametrize(
    ("target", "keywords", "message"),
    [
        (STATES[::6], {}, "6 model steps apart"),
        (STATES[::2], {"hindcast": rain.Hindcast(2, cyclic=True)}, "a state for each model step"),
        (STATES.groupby("time.month").mean(), {}, "monthly means.*snapshots"),
        (STATES, {"clock": rain.Clock("1999-07-01", "17h")}, "do not fall on the model's steps"),
    ],
)
def test_a_record_that_hindcasts_cannot_use_is_refused(target, keywords, message):
    with pytest.raises(rain.RainError, match=message):
        hindcasts(target, **keywords)
