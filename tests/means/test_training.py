"""Training removes the bias of the mean, leaves the weather alone, and resumes exactly."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import rain
from rain.runs.trainer import fit
from tests.helpers import ROOT, built, command, small, trained
from tests.means.weather import FIVE_DAYS, Ocean, climate_of, seasonal_slabs, slabs, true_mean

pytestmark = pytest.mark.slow


def learnt(name, problem, steps):
    """Train an algorithm for some steps, and return its policy."""
    once = {"eval_interval": steps, "eval_episodes": 1, "log_interval": steps}
    algorithm = rain.build(algorithm=name, env=problem, steps=steps, **once)
    fit(algorithm)
    return algorithm.policy()


@pytest.mark.parametrize(("name", "steps", "most"), [("tmac", 1000, 0.15), ("ppo", 2500, 0.4)])
def test_the_bias_goes_and_the_weather_stays(name, steps, most):
    means, spread, lag1 = climate_of(learnt(name, slabs(32), steps), 32)
    assert np.sqrt(np.mean((means.mean(0) - true_mean(32)) ** 2)) < most  # of 1.45
    assert (spread, lag1) == pytest.approx((1, 0.8), abs=0.08)


def test_an_off_policy_learner_of_rewards_does_so_too():
    means, spread, lag1 = climate_of(learnt("sac", slabs(32), 7200), 32)
    assert np.sqrt(np.mean((means.mean(0) - true_mean(32)) ** 2)) < 0.4
    assert (spread, lag1) == pytest.approx((1, 0.8), abs=0.1)


@pytest.mark.parametrize("continuing", [True, False])
def test_a_seasonal_target(continuing):
    problem = seasonal_slabs(continuing=continuing)
    means, spread, lag1 = climate_of(learnt("tmac", problem, 1440), memory=0.5, seasonal=True)
    errors = means.reshape(12, 6, -1).mean(1) - problem.target.values
    assert np.sqrt(np.mean(errors**2)) < 0.25  # of 0.93; the policy cannot tell spring from autumn
    assert (spread, lag1) == pytest.approx((1, 0.5), abs=0.06)


def test_a_policy_of_the_whole_state():
    heating = rain.Parameter("heating", np.full(3, -2.0), 2, 0)
    # With no other points to learn from, it takes this long for the weather to average out.
    policy = learnt("tmac", slabs(3, parameters=[heating], observe="x", local=False), 5000)
    means, spread, lag1 = climate_of(lambda seen: policy(seen[:, 0])[:, None], 3)
    assert means.mean(0) == pytest.approx(true_mean(3), abs=0.25)
    assert (spread, lag1) == pytest.approx((1, 0.8), abs=0.1)


def test_no_policy_of_the_whole_state_runs_away():
    problem = f"{ROOT}/benchmarks/climatology/variants.py:whole_state"
    run = rain.train("tmac_slabs", env=problem, steps=720, seeds="101-130", eval_episodes=1)
    second_year = run.episodes.query("episode == 2")["train_return"]
    assert len(second_year) == 30
    assert second_year.min() > -360 * 1.6**2  # default physics has an error of 1.6 on each day


def test_a_policy_follows_a_fast_input_where_the_mean_needs_it():
    policy = learnt("tmac", f"{ROOT}/examples/climatology/threshold.py:problem", 2000)
    cold, warm = policy([[-2.0], [4.0]])[:, 0]
    assert (cold, warm) == pytest.approx((0, -0.4), abs=0.08)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("tmac", {}), ("tmac", {"buffer_size": 1}), ("ppo", {}), ("sac", {})],
    ids=str,
)
@pytest.mark.parametrize("continuing", [True, False])
def test_resuming_is_exact(name, settings, continuing):
    problem = seasonal_slabs(4, continuing=continuing)
    options = {"env": problem, "eval_interval": 1000, "eval_episodes": 1}
    whole = trained(small(name, settings, steps=330, **options))
    saved = trained(small(name, settings, steps=144, **options)).snapshot()
    for steps in (251, 330):  # from the end of an episode, and from its middle
        resumed = built(small(name, settings, steps=steps, **options))
        resumed.restore(saved)
        fit(resumed)
        saved = resumed.snapshot()
    assert np.array_equal(resumed.state.read("actor"), whole.state.read("actor"))
    assert resumed.history.episodes == whole.history.episodes


@pytest.mark.parametrize("name", ["tmac", "ppo"])
def test_a_seed_learns_the_same_alone_and_with_no_compiler(name):
    options = {"env": slabs(4), "steps": 130, "eval_episodes": 1}
    both = trained(small(name, **options)).state.read("actor")
    assert np.array_equal(trained(small(name, seeds=2, **options)).state.read("actor")[0], both[1])
    eager = trained(small(name, seeds=2, engine="eager", **options)).state.read("actor")
    assert eager[0] == pytest.approx(both[1], abs=2e-3)


def test_the_commands_show_the_date_and_lead_with_held_out_skill():
    output = command("fit --config tmac_slabs --episode_budget 8 --out run --steps", "3 years")
    assert "1080/1080" in output
    assert "2004-01-01" in output
    assert "tuned in 8 episodes" in output or "tuned in 6 episodes" in output
    first, second, *_ = (x for x in command("report run").splitlines() if "NoisySlabs" in x)
    assert "beats the best constant on held-out data" in first
    assert "On held-out data, the policy's RMS error in x is 0." in second


@pytest.mark.parametrize("noise", [0, 10])
def test_large_seasons_do_not_hide_what_an_action_does(noise):
    target = 3 + 2 * np.linspace(-1, 1, 12)
    problem = slabs(12, target=rain.Observations(target, climatology=True), clock=FIVE_DAYS)
    problem = replace(problem, build=lambda seed: Ocean(seed, noise), observe="s")
    once = {"eval_interval": 1440, "eval_episodes": 1, "log_interval": 1440}
    algorithm = rain.build(algorithm="tmac", env=problem, steps=1440, seeds="1-4", **once)
    fit(algorithm)
    for seed in range(1, 5):
        model = Ocean(0, 0)
        states = []
        model.heating = algorithm.policy(seed)(model.s[:, None])[:, 0]
        for _ in range(4 * 72):
            model.step_forward()
            states.append(model.x)
        assert np.mean(states[-72:], 0) == pytest.approx(target, abs=1)  # a bound gives 10


class Sky:
    """Cloud and sunlight, which two parameters move together. Neither has any memory."""

    LATITUDES = np.arange(-75.0, 90, 30)
    LONGITUDES = np.arange(0.0, 360, 60)

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.north = np.tile(self.LATITUDES[:, None] / 90, (1, 6))
        self.east = np.tile(np.cos(np.deg2rad(self.LONGITUDES)), (6, 1))
        self.cover, self.water = np.zeros((2, 6, 6))
        self.step_forward()

    def step_forward(self):
        weather = self.random.normal(size=(2, 6, 6))
        self.cloud = 0.5 + 0.3 * self.cover + 0.03 * weather[0]
        self.sunlight = 240 - 30 * self.cover - 40 * self.water + 5 * weather[1]


def test_two_fields_with_their_own_units_grids_and_periods():
    sky = Sky(0)
    grid = {"lat": Sky.LATITUDES, "lon": Sky.LONGITUDES}
    cloud = xr.DataArray(60 + 8 * sky.east, grid, attrs={"units": "%"})
    seasons = {"season": ["DJF", "MAM", "JJA", "SON"], "lat": [-45.0, 45.0]}
    bands = xr.DataArray([[250.0, 225.0]] * 4, seasons, attrs={"units": "W m-2"})
    problem = rain.Problem(
        Sky,
        [rain.Parameter("cover", -1, 1, 0), rain.Parameter("water", -1, 1, 0)],
        ["north", "east"],
        {"cloud": rain.Observations(cloud, climatology=True), "sunlight": bands},
        episode_steps=72,
        score=[rain.Quantity("cloud", "1", 0.1), rain.Quantity("sunlight", "W/m2", 10)],
        clock=FIVE_DAYS,
        grid=grid,
        weights="area",
        local=True,
        continuing=True,
    )
    policy = learnt("tmac", problem, 720)
    cover, water = np.moveaxis(policy(np.stack([sky.north, sky.east], -1)), -1, 0)
    assert 100 * (0.5 + 0.3 * cover) == pytest.approx(cloud.values, abs=1.5)
    by_latitude = (240 - 30 * cover - 40 * water).mean(1).reshape(2, 3)
    areas = np.cos(np.deg2rad(Sky.LATITUDES)).reshape(2, 3)
    assert np.average(by_latitude, 1, areas) == pytest.approx([250, 225], abs=1.5)


def test_a_global_mean_does_not_hold_back_a_pattern():
    """Cover must follow the cloud's pattern, which moves each place's sunlight but not the mean."""
    sky = Sky(0)
    grid = {"lat": Sky.LATITUDES, "lon": Sky.LONGITUDES}
    cloud = xr.DataArray(0.5 + 0.12 * sky.east, grid)
    means = {"cloud": cloud, "sunlight": 240}
    problem = rain.Problem(
        Sky,
        [rain.Parameter("cover", -1, 1, 0)],
        ["north", "east"],
        {name: rain.Observations(each, climatology=True) for name, each in means.items()},
        episode_steps=72,
        score=[rain.Quantity("cloud", "1", 0.1), rain.Quantity("sunlight", "W/m2", 3)],
        grid=grid,
        weights="area",
        local=True,
        continuing=True,
    )
    cover = learnt("tmac", problem, 400)(np.stack([sky.north, sky.east], -1))[..., 0]
    assert 0.5 + 0.3 * cover == pytest.approx(cloud.values, abs=0.04)


class Planet:
    """A column's heating raises its own flux, and the whole planet takes most of that back."""

    LATITUDES = np.arange(-82.5, 90, 15)
    LONGITUDES = np.arange(0.0, 360, 30)
    AREAS = np.cos(np.deg2rad(LATITUDES))

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.heating = np.zeros((12, 12))
        self.step_forward()

    def step_forward(self):
        self.weather = self.random.normal(size=(12, 12))
        mean_heating = np.average(self.heating.mean(1), weights=self.AREAS)
        self.flux = self.heating - 0.7 * mean_heating + self.weather


def test_a_global_mean_is_reached_although_one_column_overstates_its_sensitivity():
    problem = rain.Problem(
        Planet,
        [rain.Parameter("heating", -10, 10, 0)],
        "weather",
        rain.Observations(1.0, climatology=True),
        episode_steps=72,
        score="flux",
        grid={"lat": Planet.LATITUDES, "lon": Planet.LONGITUDES},
        weights="area",
        local=True,
        continuing=True,
    )
    weather = np.random.default_rng(0).normal(size=(1000, 1))
    heating = learnt("tmac", problem, 720)(weather)
    assert 0.3 * heating.mean() == pytest.approx(1, abs=0.05)
