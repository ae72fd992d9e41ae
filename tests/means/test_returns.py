"""A return is the true error of the model's means, whatever training is paid."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import rain
from rain.config.loading import load_config
from rain.problems.weather import memory_of
from rain.rollouts.rollout import play_constant
from tests.helpers import ROOT, small, trained
from tests.means.weather import DAILY, FIVE_DAYS, seasonal_slabs, slabs, true_mean
from tests.targets.playback import Playback, dated, model_of, problem, rewards, weather


@given(st.integers(2, 40), st.integers(1, 3), st.integers(0, 99))
def test_a_time_mean_is_compared_with_the_episodes_mean(decisions, substeps, seed):
    rows = weather(decisions * substeps, 3, seed=seed)
    target = np.array([279.0, 280, 283])
    posed = problem(rows, rain.Observations(target, climatology=True), substeps=substeps)
    expected = -decisions * ((rows.mean(0) + 1 - target) ** 2).mean()
    assert rewards(posed, 1.0).sum() == pytest.approx(expected)


def test_without_the_flag_it_is_a_state_to_hold_as_before():
    rows = weather(20, 3)
    posed = problem(rows, rows.mean(0))
    assert rewards(posed) == pytest.approx(-((rows - rows.mean(0)) ** 2).mean(1))
    assert model_of(posed).description.means is None


def test_a_climatology_is_compared_with_the_mean_of_the_years():
    rows = weather(720)
    monthly = xr.DataArray(rows.reshape(2, 12, 30).mean((0, 2)), {"month": np.arange(1, 13)})
    posed = problem(rows, monthly, clock=DAILY)
    assert rewards(posed).sum() == pytest.approx(0, abs=1e-9)
    assert rewards(posed, 2.0).sum() == pytest.approx(-4 * 720)
    assert rewards(posed)[:360].sum() < -1  # one year alone has weather


def test_one_long_dated_mean_is_a_time_mean():
    rows = weather(30)
    bounds = np.array([["1981-01-01", "2011-01-01"]], "datetime64[ns]")
    time = ("time", bounds[:, 0], {"bounds": "time_bnds"})
    target = xr.Dataset({"x": ("time", [rows.mean()]), "time_bnds": (("time", "nv"), bounds)})
    posed = problem(rows, target.assign_coords(time=time), clock=DAILY)
    assert rewards(posed).sum() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("step", "is_mean"), [("1D", False), ("MS", True)])
def test_a_record_is_weather_to_follow_only_if_it_has_each_decision(step, is_mean):
    target = dated(weather(90 if step == "1D" else 3), "2001-01-01", step, "360_day")
    with model_of(problem(weather(90), target, clock=DAILY)) as model:
        assert (model.description.means is not None) == is_mean


def test_fields_have_their_own_units_scales_and_periods():
    class Two(Playback):
        @property
        def rain(self):
            return 2 * self.x

    rows = weather(360)
    monthly = xr.DataArray(rows.reshape(12, 30).mean(1), {"month": np.arange(1, 13)})
    annual = xr.DataArray(2 * rows.mean() / 10, attrs={"units": "cm"})  # beside a climatology
    score = [rain.Quantity("x", "K", 1), rain.Quantity("rain", "mm", 4)]
    posed = rain.Problem(
        lambda: Two(rows),
        [rain.Parameter("bias", -5, 5, 0)],
        "x",
        {"x": monthly, "rain": annual},
        360,
        score=score,
        clock=DAILY,
    )
    assert rewards(posed).sum() == pytest.approx(0, abs=1e-9)
    assert rewards(posed, 1.0).sum() == pytest.approx(-360 * (1 + 0.5**2) / 2)


def test_training_reports_true_errors_and_makes_one_long_run():
    steady = {"exploration_noise": 1e-9, "learning_starts": 10**6, "initial_action": "default"}
    algorithm = trained(small("tmac", steady, env=slabs(), steps=216, seeds=1))
    process = algorithm.env.model._episodes[0].session.process
    assert process.steps == 216
    model = slabs().build(seed=algorithm.collector._episode_seeds()[0])
    states = []
    for _ in range(216):
        model.step_forward()
        states.append(model.x)
    yearly_means = np.reshape(states, (3, 72, -1)).mean(1)
    expected = -72 * ((yearly_means - true_mean(16)) ** 2).mean(1)
    assert [total for _, total in algorithm.history.episodes[0]] == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_the_memory_is_measured_whatever_the_seasons(memory):
    found = model_of(seasonal_slabs(200, memory, episode_steps=720)).description.means.weather
    assert found.memory == pytest.approx([1 / (1 - memory)], rel=0.2)
    assert memory_of(np.zeros((9, 2))) == 1


def test_a_seasonal_model_is_compared_with_a_time_mean_over_whole_years():
    cycle = 5 * np.cos(2 * np.pi * np.arange(72) / 72)
    target = rain.Observations(0.0, climatology=True)
    posed = problem(cycle, target, episode_steps=6 * 3, clock=FIVE_DAYS, continuing=True)
    assert model_of(posed).description.mean_cycle == 72
    assert model_of(slabs(64, clock=FIVE_DAYS)).description.mean_cycle < 60  # it has no seasons


def test_evaluation_starts_afresh_even_if_training_continues():
    with model_of(slabs()) as model:
        first, second = (play_constant(model, np.zeros(1)).returns for _ in range(2))
    assert first == second


@pytest.mark.parametrize(
    ("length", "steps"), [("2 years", 720), ("18 months", 540), ("1.5y", 540), ("2 Weeks", 14)]
)
def test_a_budget_in_model_time(length, steps):
    config = load_config("tmac_slabs", {"steps": length, "eval_interval": "1 year"})
    assert (config.steps, config.eval_interval) == (steps, 360)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"env": f"{ROOT}/tests/toys.py:SLABS", "steps": "2 years"}, "this model has no dates"),
        ({"steps": "1 hour"}, "less than one decision"),
        ({"algorithm": "dpg"}, "DPG cannot learn from time means"),
        ({"algorithm": "reinforce"}, "REINFORCE cannot learn from time means"),
        ({"env": "SimpleClimateBiasCorrection-v0"}, "TMAC learns from time means"),
        ({"true_response": {"colder": 1}}, "scenario in 'true_response'"),
    ],
)
def test_what_cannot_be_done_is_said_before_anything_is_written(settings, said, tmp_path):
    with pytest.raises(rain.RainError, match=said):
        rain.train("tmac_slabs", **settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"reward": lambda x, target, action: 0.0}, "cannot score a time mean"),
        ({"hindcast": rain.Hindcast()}, "cannot be 'continuing'"),
        (
            {"target": dated(np.ones(72), "2001", "5D", "360_day"), "local": False},
            "cannot continue",
        ),
        ({"watch": "x"}, "nothing would be rewarded"),
        ({"hold_out": np.linspace(0, 1, 16)}, "array of True and False"),
        ({"hold_out": np.ones(16, bool)}, "true for all of it"),
        ({"hold_out": np.zeros(16, bool)}, "holds out nothing"),
        ({"hold_out": np.ones(5, bool)}, "'hold_out' must be one number, or 16"),
        ({"hold_out": {"y": np.ones(16, bool)}}, "quantity in 'hold_out'"),
        ({"variability": {"x": {"spread": -1}}}, "spread of 'x' must be one number"),
        ({"variability": {"x": {"std": 1}}}, "statistic in 'variability'"),
        ({"true_response": 3}, "a number for each scenario"),
    ],
)
def test_mistakes_in_a_problem(keywords, said):
    points = 1 if "target" in keywords else 16
    with pytest.raises(rain.RainError, match=said):
        model_of(slabs(points, clock=FIVE_DAYS, **keywords))
