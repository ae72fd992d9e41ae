"""Verdicts on problems where the true gain over the best constant is known."""

import re

import numpy as np
import pandas as pd
import pytest

import rain
from rain.baselines.constant import baselines_for
from rain.config.loading import load_config
from rain.verification.skill import measure_skill
from rain.verification.statistics import Verdict
from tests.helpers import baselines_holding
from tests.means.weather import slabs, true_mean

POINTS = 16


def config_of(problem, **settings):
    return load_config({"algorithm": "tmac", "env": problem, **settings})


def gain_of(config, policy, baselines=None):
    return measure_skill(config, policy, [1], baselines or baselines_for(config)).gain


def untrained(problem, **settings):
    settings = {"algorithm": "sac", "steps": 4, "episode_budget": 8} | settings
    return rain.train(env=problem, engine="eager", progress=False, **settings)


def uniform(memory):
    """Return a problem that the constant heating `1 - memory` solves exactly."""
    return slabs(POINTS, memory, target=rain.Observations(np.ones(POINTS), climatology=True))


@pytest.mark.parametrize("memory", [0.5, 0.9])
@pytest.mark.slow
def test_the_exact_constant_does_not_beat_the_tuned_one(memory):
    gain = gain_of(config_of(uniform(memory)), lambda seen: np.full_like(seen[..., :1], 1 - memory))
    assert gain.verdict is Verdict.UNRESOLVED
    assert gain.low <= 0 <= gain.high


@pytest.mark.slow
def test_one_seed_that_removes_a_pattern_wins_by_the_patterns_size():
    config = config_of(slabs(POINTS, memory=0.5))
    gain = gain_of(config, lambda seen: np.tanh(2 * seen[..., 1:]))
    assert gain.verdict is Verdict.BEATS
    assert gain.value == pytest.approx(true_mean(POINTS).std(), rel=0.05)


@pytest.mark.slow
def test_beating_a_constant_that_is_worse_than_default_physics_is_no_win():
    config = config_of(uniform(0.5))
    gain = gain_of(config, lambda seen: np.full_like(seen[..., :1], -0.5), baselines_holding(-1.5))
    assert gain.verdict is Verdict.UNRESOLVED
    assert "default physics" in gain.doubt


@pytest.mark.slow
def test_a_report_has_one_verdict_in_its_first_sentence():
    run = untrained(uniform(0.5), algorithm="tmac")
    run.verify()
    page = re.sub(r"<style.*?</style>|<[^>]+>", " ", run.report().read_text(), flags=re.DOTALL)
    verdicts = re.findall(r"beats|loses to|cannot tell whether \w+ beats|improves on", page)
    assert verdicts[0] == "loses to"
    assert set(verdicts) == {"loses to"}


DAYS = np.arange(4000)
SEASONS = 10 - 5 * np.cos(2 * np.pi * DAYS / 365)
WEATHER = np.random.default_rng(0).normal(size=len(DAYS))


class Lake:
    """A temperature with seasons, whose weather and warming are both scaled by one parameter."""

    def __init__(self, forcing=0.0):
        self.forcing = forcing
        self.day = 0
        self.scale = 1.0
        self.sun = self.temperature = SEASONS[0]

    def step_forward(self):
        self.sun = SEASONS[self.day]
        self.temperature = self.sun + self.scale * (WEATHER[self.day] + self.forcing)
        self.day += 1


def lake(middle, days):
    """Return a problem whose untrained policy holds the scale at about `middle`."""
    scale = rain.Parameter("scale", 2 * middle - 1.05, 1.05, 1)
    observed = pd.Series((SEASONS + WEATHER)[:days], pd.date_range("2001-01-01", periods=days))
    return rain.Problem(
        Lake,
        [scale],
        "sun",
        observed,
        days,
        "degC",
        score="temperature",
        clock=rain.Clock("2001-01-01", "1D"),
        scenarios={"warm": {"forcing": 4}},
    )


def test_the_seasons_of_a_single_year_do_not_count_as_weather():
    checks = untrained(lake(middle=0.0, days=365)).verify()
    spreads = checks.query("check == 'spread'").set_index("controller").value
    assert spreads["agent"] < 0.3 * spreads["default"]
    assert checks.attrs["verdict"] == "failed"


def test_a_model_without_noise_that_loses_warming_fails_and_each_response_is_its_own():
    checks = untrained(lake(middle=0.7, days=270)).verify()
    responses = checks.query("check == 'response'").set_index("controller").value
    assert responses["default"] == pytest.approx(4.0)
    assert responses["agent"] == pytest.approx(2.8, abs=0.2)
    assert checks.attrs["verdict"] == "failed"
    (sentence,) = (
        each for each in checks.attrs["findings"] if "response" in each and "warm" in each
    )
    assert "noisy" not in sentence
    assert " 4 " in sentence
