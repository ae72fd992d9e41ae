"""A trial that is too large to keep whole, and targets whose rows are not simply steps."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import rain
from rain.algorithms.ladder import sample
from rain.algorithms.ladder.lagged_response import LaggedResponse
from rain.algorithms.ladder.lengths import trial_plan
from rain.algorithms.ladder.recording import recording
from rain.algorithms.ladder.sample import Sample
from rain.policies.rungs import constant_policy
from rain.support.interleaving import to_the_end
from tests.auto import models
from tests.auto.models import POINTS, WAVE, fit, free_run, ring, rms
from tests.targets.playback import model_of


@given(st.integers(1, 9), st.integers(0, 99))
def test_the_response_in_blocks_gives_each_blocks_mean(stride, seed):
    random = np.random.default_rng(seed)
    kernel, by_block = random.normal(size=20), random.normal(size=8)
    response = LaggedResponse(kernel[:, None, None, None], kernel[:, None, None], None, None)
    means = lfilter(kernel, 1, by_block.repeat(stride)).reshape(8, stride).mean(1)
    assert lfilter(response.in_blocks(stride).local.ravel(), 1, by_block) == pytest.approx(means)


@pytest.mark.slow
def test_a_sample_of_a_trial_is_enough_to_learn_from(monkeypatch):
    monkeypatch.setattr(sample, "MOST_SAMPLES", 400)
    posed = ring(models.reversed_slowly, 1 + WAVE)
    kept = Sample.of(model_of(posed).description, 80)
    assert (kept.wide.shape, kept.long.shape) == ((1, 20, POINTS), (80, 5))
    policy = fit(posed, 2000).policy()
    assert rms(free_run(models.reversed_slowly, policy).mean(0) - 1 - WAVE) < 0.15


@pytest.mark.slow
def test_a_global_mean_does_not_forbid_local_changes():
    """The sharply scored global mean is right already, and the map needs a wave."""
    longitudes = np.arange(POINTS) * 360 / POINTS
    posed = ring(
        models.plain,
        0,
        score=[
            rain.Quantity("x", name="map", scale=1),
            rain.Quantity("x", name="whole", scale=0.2),
        ],
        target={
            "map": rain.Observations(xr.DataArray(WAVE, {"lon": longitudes}), climatology=True),
            "whole": rain.Observations(xr.DataArray(0.0), climatology=True),
        },
        grid={"lon": longitudes},
    )
    assert model_of(posed).description.coarsening
    assert rms(free_run(models.plain, fit(posed, 1300).policy()).mean(0) - WAVE) < 0.15


class Calendar:
    """Its state is the number of the day that has just passed."""

    def __init__(self):
        self.day, self.x, self.heating = 0, 0.0, 0.0

    def step_forward(self):
        self.day += 1
        self.x = self.day + self.heating


@pytest.mark.parametrize(
    ("continuing", "winter"), [(False, [*range(60), *range(330, 360)]), (True, range(330, 420))]
)
def test_a_winter_is_forecast_from_the_days_that_are_scored(continuing, winter):
    seasons = xr.DataArray(np.zeros(4), {"season": ["DJF", "MAM", "JJA", "SON"]})
    heating = [rain.Parameter("heating", -1, 1, 0)]
    clock = rain.Clock("2001-01-01", "1D", "360_day")
    posed = rain.Problem(Calendar, heating, "x", seasons, 360, clock=clock, continuing=continuing)
    model = model_of(posed)
    about = model.description
    plan = trial_plan(about, 3600)
    policy = constant_policy(about, np.zeros(1))
    trial = recording(
        [model], policy, plan, Sample.of(about, plan.steps), [], lambda: np.zeros_like
    )
    found = to_the_end(trial)

    rows, steps, shares = found.pooling
    means = np.bincount(rows.astype(int), shares * (steps + 1))
    assert (found.outcome.errors / found.factors).ravel() == pytest.approx(means)
    assert sorted(steps[rows == rows[steps == 345]]) == list(winter)
