"""One way to score: returns, skill and verification must agree, on any calendar."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import rain
from rain.envs.factory import make_model
from rain.scoring import statistics
from rain.scoring.accumulator import score
from rain.scoring.controllers import holding
from rain.scoring.metrics import metrics_of
from rain.scoring.plans import Plan
from rain.scoring.statistics.fluctuations import Fluctuations

SHIFT = rain.Parameter("shift", -2, 2, 0)
MONTHS = np.arange(1, 13)


def playing(series):
    """Return a model that gives one row of a series at each step, plus a shift."""

    class Player:
        def __init__(self):
            self.steps = 0
            self.shift = 0.0
            self.x = np.zeros(series.shape[1])

        def step_forward(self):
            self.x = series[self.steps % len(series)] + self.shift
            self.steps += 1

    return Player


def scored(problem, shift, plan):
    with make_model(problem) as model:
        (found,) = score(model, holding([shift]), plan)
        metrics = metrics_of(found, model.description)
    return found, {each.metric: each.value for each in metrics}


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 30), st.floats(-2, 2))
def test_the_cost_is_minus_the_mean_reward_and_the_square_of_the_error(seed, steps, shift):
    series, observed = np.random.default_rng(seed).normal(size=(2, steps, 3))
    found, metrics = scored(
        rain.Problem(playing(series), [SHIFT], "x", observed, steps), shift, Plan(1, steps)
    )
    expected = np.mean((series + shift - observed) ** 2)
    assert found.residuals["trained"].cost.mean == pytest.approx(expected)
    assert found.mean_return == pytest.approx(-steps * expected)
    assert metrics["rmse"] == pytest.approx(np.sqrt(expected))


def test_each_month_is_pooled_over_leap_years_and_common_ones():
    days = pd.date_range("2003-01-01", "2006-12-31")
    series = np.random.default_rng(0).normal(size=(len(days), 8))
    target = xr.DataArray(np.zeros((12, 8)), {"month": MONTHS}, ("month", "point"))
    clock = rain.Clock("2003-01-01", "1D")
    problem = rain.Problem(playing(series), [SHIFT], "x", target, 365, continuing=True, clock=clock)
    _, metrics = scored(problem, 0.0, Plan(1, len(days)))
    by_month = pd.DataFrame(series).groupby(days.month)
    expected = np.average((by_month.mean() ** 2).mean(axis=1), weights=by_month.size())
    assert metrics["rmse"] == pytest.approx(np.sqrt(expected))


@pytest.mark.parametrize(
    ("calendar", "step", "steps"), [("standard", "1D", 365), ("noleap", "7D", 52)]
)
def test_verify_and_evaluate_give_the_same_error(calendar, step, steps):
    class Weather:
        def __init__(self, seed):
            self.random = np.random.default_rng(seed)
            self.shift = 0.0
            self.x = np.zeros(64)

        def step_forward(self):
            self.x = self.random.normal(size=64) + self.shift

    target = xr.DataArray(np.zeros((12, 64)), {"month": MONTHS}, ("month", "point"))
    clock = rain.Clock("2001-01-01", step, calendar)
    problem = rain.Problem(Weather, [SHIFT], "x", target, steps, continuing=True, clock=clock)
    run = rain.train(
        env=problem, algorithm="tmac", steps=4, episode_budget=8, engine="eager", progress=False
    )
    run.evaluate(length=4 * steps)
    skill = run.skill.query("controller == 'default' and metric == 'rmse'").value.item()
    settled = (
        run.verify().query("controller == 'default' and check == 'settled_error'").value.item()
    )
    expected = np.sqrt(12 / (4 * steps))  # that of a mean of so many steps in each month
    assert [skill, settled] == pytest.approx([expected] * 2, rel=0.12)


def test_a_new_statistic_is_one_class(monkeypatch):
    class Warmest:
        name = "warmest"
        sums = Fluctuations
        has_units = True

        @staticmethod
        def of(sums, weights):
            return float(sums.mean[weights > 0].max())

    known = statistics.all_statistics()
    monkeypatch.setattr(statistics.Statistic, "__subclasses__", lambda: [*known, Warmest])
    series = np.array([[1.0, 5.0], [3.0, 9.0]] * 2)
    _, metrics = scored(rain.Problem(playing(series), [SHIFT], "x", 0.0, 4), 0.0, Plan(1, 4))
    assert metrics["warmest"] == pytest.approx(7.0)
