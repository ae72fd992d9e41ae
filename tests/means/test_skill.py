"""skill.csv, against values that are known, and what the report says of it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import rain
from rain import evaluate, report
from rain.reports.skill import formula_sentences, headline, side_effects
from rain.scoring.statistics.fluctuations import moments_of, spread_and_lag1
from rain.scoring.statistics.seasons import Seasons
from rain.verification.skill import measure_skill
from rain.verification.statistics import Verdict
from tests.helpers import ROOT, baselines_holding, read_csv, saved_run, small
from tests.means.weather import (
    DAILY,
    FIVE_DAYS,
    Ocean,
    right_policy,
    seasonal_slabs,
    slabs,
    true_mean,
)
from tests.targets.playback import GAUSSIAN, GRID, problem, weather

IS_HELD = np.arange(16) >= 12


def skill_of(posed, policy, constant=0.1, steps=None):
    config = small("tmac", env=posed)
    about = config.make_model().description
    return measure_skill(config, policy, [7], baselines_holding(constant), steps), about


def test_each_metric_on_the_slabs():
    skill, about = skill_of(slabs(hold_out=IS_HELD), right_policy(gain=-0.3), steps=7200)
    for part, target in (("trained", true_mean(16)[:12]), ("held_out", true_mean(16)[12:])):
        expected = {
            ("default", "rmse"): np.sqrt(np.mean(target**2)),
            ("constant", "bias"): 0.5 - target.mean(),
            ("constant", "mean"): 0.5,
            ("default", "spread"): 1,
            ("default", "lag1_correlation"): 0.8,
            ("default", "sampling_error"): np.sqrt(9 / 7200),
            ("agent", "rmse"): 0,
            ("agent", "pattern_correlation"): 1,
            ("agent", "spread"): 0.6 / np.sqrt(1 - 0.5**2),
            ("agent", "lag1_correlation"): 0.5,
        }
        found = {key: skill.value(key[0], "x", part, key[1]) for key in expected}
        assert found == pytest.approx(expected, abs=0.035)
    assert headline(skill, about).startswith("On held-out data, the policy's RMS error in x is 0.0")
    assert skill.steps == pytest.approx(7200, abs=50)


def test_errors_are_of_each_seasons_mean_and_weighted_by_area():
    rows = weather(360, 8, 16)
    seasonal = np.roll(rows, 30, 0).reshape(4, 90, 8, 16).mean(1)
    errors = np.random.default_rng(1).normal(size=seasonal.shape)
    target = xr.DataArray(seasonal - errors, {"season": ["DJF", "MAM", "JJA", "SON"], **GRID})
    posed = problem(rows, target, clock=DAILY, grid=GRID, weights="area", hold_out=target.lat > 0)
    skill, _ = skill_of(posed, lambda _: np.ones((1, 1)))
    areas = np.broadcast_to(np.polynomial.legendre.leggauss(8)[1][:, None], errors.shape)
    for part, at in (("held_out", GAUSSIAN > 0), ("trained", GAUSSIAN < 0)):
        rmse = np.sqrt(np.average((errors[:, at] + 1) ** 2, weights=areas[:, at]))
        assert skill.value("agent", "x", part, "rmse") == pytest.approx(rmse, rel=3e-3)


@given(st.floats(-0.8, 0.9), st.floats(0, 30), st.integers(0, 99))
def test_spread_and_persistence_leave_out_the_seasons(memory, amplitude, seed):
    noise = np.random.default_rng(seed).normal(size=(400, 50))
    for step in range(1, 400):
        noise[step] = memory * noise[step - 1] + np.sqrt(1 - memory**2) * noise[step]
    seasons = 280 + amplitude * np.sin(2 * np.pi * np.arange(400) / 36.5)[:, None]
    harmonics = Seasons(tuple(2 * np.pi * np.arange(1, 5) / 36.5))
    found = spread_and_lag1(*moments_of(noise + seasons, harmonics).averaged(np.ones(50)))
    assert found == pytest.approx([1, memory], abs=0.12)


def test_a_watched_field_is_reported_and_not_rewarded():
    means = {"x": rain.Observations(true_mean(16), climatology=True), "rain": 3.0}
    watched = slabs(target=means, watch=rain.Quantity("rain", "mm/day"), hold_out=IS_HELD)
    skill, about = skill_of(watched, right_policy(), steps=720)
    rmse = np.sqrt(np.mean((0.2 * true_mean(16)[12:]) ** 2))
    assert skill.value("agent", "rain", "held_out", "rmse") == pytest.approx(rmse)
    (sentence,) = side_effects(skill, about)
    assert sentence.startswith("The watched field rain got worse: its RMS error on the held-out")
    assert not list(side_effects(skill_of(watched, lambda x: 0 * x[..., :1], steps=720)[0], about))


@pytest.mark.parametrize(("sampling_error", "is_said"), [(0.01, True), (0.1, False)])
def test_a_formula_gets_a_share_only_of_a_gain_that_is_not_weather(sampling_error, is_said):
    skill, about = skill_of(slabs(), right_policy(), steps=144)
    errors = {"default": 6.0, "constant": 0.2, "agent": 0.1, "formula": 0.15}
    labels = {"seed": 7, "variable": "x", "part": "trained"}
    rows = [
        {**labels, "controller": controller, "metric": metric, "value": value}
        for controller, error in errors.items()
        for metric, value in {"rmse": error, "sampling_error": sampling_error}.items()
    ]
    skill = replace(skill, rows=rows, gain=replace(skill.gain, value=1, low=0.5, high=2, doubt=""))
    assert skill.gain.verdict is Verdict.BEATS
    (text,) = formula_sentences(skill, about)
    assert ("keeps 50% of its gain" in text) == is_said


def test_a_watched_field_needs_no_observations():
    skill, about = skill_of(slabs(watch="rain"), lambda seen: 0 * seen[..., :1] + 1, steps=144)
    (sentence,) = side_effects(skill, about)
    assert "raises the mean of the watched field rain by 1, from 3 under default" in sentence
    assert headline(skill, about).startswith("Nothing was held out")


def test_a_watched_field_is_found_in_the_same_file():
    observed = xr.Dataset({"x": ("point", true_mean(16)), "rain": ("point", np.full(16, 5.0))})
    observed.to_netcdf("obs.nc")
    posed = slabs(target=rain.Observations("obs.nc", climatology=True), watch=["rain", "season"])
    skill, _ = skill_of(posed, right_policy(), steps=144)
    assert skill.value("default", "rain", "trained", "bias") == pytest.approx(-2)


def test_a_controller_that_fails_has_no_skill():
    skill, about = skill_of(slabs(), lambda seen: np.nan * seen[..., :1], steps=144)
    assert all(np.isnan(row["value"]) for row in skill.rows if row["controller"] == "agent")
    assert "is unknown (its run failed)" in headline(skill, about)


def test_the_table_and_the_page(capsys):
    env = f"{ROOT}/tests/means/weather.py:SLABS"
    saved_run(small("tmac", env=env, steps=200, episode_budget=8, eval_episodes=2), "run")
    evaluate.main(["run", "--length", "300"])
    rows = read_csv("run/skill.csv")
    assert ",".join(rows[0]) == "controller,seed,variable,part,metric,value,units"
    who = {(row["controller"], row["seed"]) for row in rows}
    assert who == {("default", ""), ("constant", ""), ("agent", "1"), ("agent", "2")}
    report.main(["run"])
    assert read_csv("run/skill.csv") == rows  # it is not measured again
    page = Path("run/report.html").read_text()
    assert page.index("Nothing was held out") < page.index("<img") < page.index("<table")
    with pytest.raises(rain.RainError, match="--length takes a number of steps"):
        evaluate.main(["run", "--length", "long"])


def test_a_slow_model_is_scored_once_it_has_settled():
    """A heating of 1 brings the mean to 5, in about 20 steps."""
    target = rain.Observations(np.full(12, 5.0), climatology=True)
    problem = slabs(12, target=target, clock=FIVE_DAYS)
    config = small("tmac", env=replace(problem, build=lambda: Ocean(0, 0)))
    skill = measure_skill(
        config, lambda seen: np.ones_like(seen[..., :1]), [1], baselines_holding(0)
    )
    assert skill.value("agent", "x", "trained", "rmse") < 0.01


def test_one_year_cannot_show_its_own_sampling_error():
    skill, _ = skill_of(seasonal_slabs(), lambda seen: 0 * seen[..., :1], steps=72)
    assert np.isnan(skill.value("default", "x", "trained", "sampling_error"))
