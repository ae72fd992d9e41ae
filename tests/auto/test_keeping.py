"""`keep`, `validate`, and targets that are statistics other than a mean."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import rain
from rain.algorithms.ladder.linear_forecast import LinearForecast
from rain.rollouts.comparisons import ANY_ACTION, Comparison
from rain.scoring.sums import Pools
from tests.auto import models
from tests.auto.models import WAVE, fit, free_run, ring, rms
from tests.means.test_hold_out import SEASONAL
from tests.means.weather import DAILY
from tests.targets.playback import BIAS, GRID, Playback, dated, model_of, problem, rewards, weather

HEATING = rain.Quantity("a", name="heating")


@pytest.mark.slow
def test_a_mean_stays_in_its_range():
    posed = ring(models.plain, 1 + WAVE, watch=HEATING, keep={"mean": {"heating": (0.0, 0.3)}})
    run = fit(posed, 1600)
    assert 0.2 < run.baselines.constant[0] < 0.3  # it would be 0.5
    action = run.policy()(np.transpose([WAVE, np.roll(WAVE, -4)]))[:, 0]
    assert 0.2 < action.mean() < 0.3
    assert rms(action - action.mean() - WAVE / 2) < 0.06
    assert any("Keeping the mean of heating has a price" in each for each in run.remarks[1])


@pytest.mark.slow
def test_a_watched_error_does_not_grow():
    def heating(keep):
        target = {"x": rain.Observations(WAVE, climatology=True), "heating": WAVE / 8}
        run = fit(ring(models.plain, 0, target=target, watch=HEATING, keep=keep), 1600)
        return run.policy()([1.0, 0.0]).item()

    assert heating(None) == pytest.approx(0.5, abs=0.05)
    assert heating({"error": ["heating"]}) == pytest.approx(0.25, abs=0.03)  # as far beyond as 0


@pytest.mark.slow
def test_a_response_is_kept():
    def offset(ring, weather):
        return ring.a + 0.5 * ring.sine

    def response(keep):
        scenarios = {"warmer": {"forcing": 0.2}}
        posed = ring(offset, 0.0, noise=0, observe="x", scenarios=scenarios, keep=keep)
        policy = fit(posed, 3200).policy()
        means = [
            free_run(offset, policy, ["x"], 200, noise=0, forcing=each).mean() for each in (0, 0.2)
        ]
        return means[1] - means[0]

    assert response(None) != pytest.approx(0.4, rel=0.3)
    assert response({"response": ["warmer"]}) == pytest.approx(0.4, rel=0.2)


@pytest.mark.slow
def test_the_weather_in_a_response_is_known_from_one_trial():
    """Or a policy's real effect on the response would be put down to the weather, and left."""
    scenarios = {"warmer": {"forcing": 0.2}}
    keep = {"response": ["warmer"]}
    posed = ring(models.plain, WAVE, scenarios=scenarios, keep=keep, episode_steps=400)
    algorithm = rain.build(env=posed, steps=12_000, eval_episodes=1)
    algorithm.take_steps(12_000)
    climb = algorithm._players[0].climb
    setup, now = climb.setup, climb.now
    sample = setup.sample(now.plan)
    forecast = LinearForecast(
        now.present, now.present.actions, now.response, setup.about, now.plan, sample, setup.figures
    )
    # Red noise with a lag-1 correlation of 0.5 has one independent sample in three steps.
    of_a_mean = 0.3**2 / models.POINTS * 3 / len(now.plan.window)
    assert 1 < forecast.sampling_variances()[-1] / (2 * of_a_mean) < 4


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"keep": ["x"]}, "must be a dict"),
        ({"keep": {"errors": ["x"]}}, "Did you mean 'error'"),
        ({"keep": {"error": "x"}}, "Write keep="),
        ({"keep": {"mean": {"x": (2, 1)}}}, "Write keep="),
        ({"keep": {"mean": {"y": (1, 2)}}}, "quantity in 'keep'"),
        ({"keep": {"response": ["warmer"]}}, "its 'scenarios'"),
        ({"keep": {"error": ["heating"]}, "watch": HEATING}, "no observations"),
        ({"validate": "north"}, "'validate' must be an array"),
        ({"validate": np.ones(16, bool)}, "false for others"),
        ({"validate": np.zeros(16, bool)}, "true for some"),
        ({"observe": rain.Quantity("x", above=1)}, "A policy sees states"),
    ],
)
def test_mistakes_are_explained(keywords, said):
    with pytest.raises(rain.RainError, match=said):
        model_of(ring(models.plain, 1.0, **keywords))


def test_nothing_passes_between_the_parts_through_regridding():
    is_held, is_chosen = SEASONAL.lon > 100, (SEASONAL.lon > 20) & (SEASONAL.lat > 10)

    def parts(target):
        keywords = {"grid": GRID, "clock": DAILY, "episode_steps": 360}
        posed = problem(
            np.full((1, 8, 16), 280.0), target, hold_out=is_held, validate=is_chosen, **keywords
        )
        return {part: each.rows for part, each in model_of(posed).task.reported.items()}

    def unchanged(where):
        poisoned = parts(SEASONAL.where(~where, SEASONAL + 1000))
        return {x for x, rows in clean.items() if np.array_equal(rows, poisoned[x], equal_nan=True)}

    clean = parts(SEASONAL)
    assert np.isfinite(clean["validation"]).any()
    assert unchanged(is_held) == {"trained", "fitted", "validation"}
    assert "fitted" in unchanged(is_chosen)
    assert "validation" in unchanged(~is_chosen)


@settings(max_examples=30, derandomize=True)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=6))
def test_pooled_standard_deviations_are_that_of_the_whole(lengths):
    values = np.random.default_rng(lengths).normal(280, 3, (sum(lengths), 2))
    pools = Pools()
    for part in np.split(values, np.cumsum(lengths)[:-1]):
        state = np.array([part[:, 0].std(), part[:, 1].mean()])
        centre = np.array([part[:, 0].mean(), np.nan])
        pooled = pools.add(Comparison(state, state, [(ANY_ACTION, len(part))], centre=centre))
    assert pooled.state == pytest.approx([values[:, 0].std(), values[:, 1].mean()])


def scored_by(rows, quantity, target, **keywords):
    steps = len(rows) // keywords.get("substeps", 1)
    build = lambda: Playback(rows)  # noqa: E731
    return rain.Problem(build, [BIAS], "x", target, steps, "K", score=quantity, **keywords)


@pytest.mark.parametrize("substeps", [1, 3])
def test_a_standard_deviation_and_a_frequency_are_those_of_every_model_step(substeps):
    rows = weather(60, 4)
    score = [
        rain.Quantity("x", name="spread", scale=1, statistic="std"),
        rain.Quantity("x", name="hot", scale=1, above=283),
    ]
    target = {"spread": rows.std(0) + 1, "hot": (rows > 283).mean(0)}
    posed = scored_by(rows, score, target, substeps=substeps)
    assert rewards(posed).sum() == pytest.approx(-0.5 * 60 / substeps)


@pytest.mark.parametrize(
    ("method", "units", "power", "factor"),
    [("standard_deviation", "degC", 1, 1), ("variance", "K2", 2, 1), ("variance", "mK2", 2, 1e6)],
)
def test_a_file_says_that_it_holds_a_spread(method, units, power, factor):
    rows = weather(360, 4)
    monthly = factor * rows.reshape(12, 30, 4).std(1) ** power
    target = dated(monthly, "2001-01-01", "MS", "360_day", point=np.arange(4))
    target.attrs |= {"cell_methods": f"time: {method}", "units": units}
    posed = scored_by(rows, "x", xr.DataArray(target), clock=DAILY, grid={"point": np.arange(4)})
    assert rewards(posed, bias=2.0).sum() == pytest.approx(0, abs=1e-9)
    with pytest.raises(rain.RainError, match="Only the algorithm auto"):
        fit(posed, 400, algorithm="tmac")


@pytest.mark.slow
def test_a_map_of_the_spread_is_learnt_beside_the_mean():
    spread = 0.3 * np.exp(0.4 * WAVE)
    score = [
        rain.Quantity("x", scale=1),
        rain.Quantity("x", scale=0.3, name="spread", statistic="std"),
    ]
    target = {"x": np.ones(16), "spread": spread}
    run = fit(ring(models.with_gain, 0, "ab", score=score, target=target), 6400)
    states = free_run(models.with_gain, run.policy(), steps=4000)
    assert rms(states.std(0) - spread) < 0.3 * rms(spread - spread.mean())
    assert rms(states.mean(0) - 1) < 0.1


@pytest.mark.slow
def test_a_map_of_how_often_a_threshold_is_passed_is_learnt():
    often = 0.3 + 0.2 * WAVE
    score = rain.Quantity("x", above=0.5)
    run = fit(ring(models.plain, 0, score=score, target=often), 4800)
    assert rms((free_run(models.plain, run.policy(), steps=4000) > 0.5).mean(0) - often) < 0.05
