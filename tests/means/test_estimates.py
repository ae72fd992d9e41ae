"""What training learns of a model's mean as it runs, from series whose answers are known."""

import numpy as np
import pytest
import xarray as xr

import rain
from rain.algorithms.means.replay import MeanReplay
from rain.algorithms.means.responses import Responses
from rain.algorithms.means.reward import MeanReward
from rain.algorithms.means.visits import Visits
from rain.envs.factory import make_model
from rain.rollouts.rollout import play
from rain.scoring.accumulator import Accumulator
from rain.scoring.plans import Plan
from tests.means.weather import slabs, true_mean

POINTS = 4
MONTHS = np.arange(1, 13)


def description_of(problem):
    with make_model(problem) as model:
        return model.description


def monthly():
    """Return a problem on the standard calendar whose target is the number of the month."""
    values = np.repeat(MONTHS[:, None], POINTS, 1).astype(float)
    target = xr.DataArray(values, {"month": MONTHS}, ("month", "point"))
    return slabs(POINTS, year=365, target=target, clock=rain.Clock("2001-01-01", "1D"))


def everywhere(value):
    return np.full((1, POINTS, 1), float(value))


def test_a_visit_is_one_calendar_month_and_holds_its_mean_error_and_action():
    visits = Visits(description_of(monthly()), seeds=1)
    ended = {}
    for day in range(59):
        visits.record(day, everywhere(day), everywhere(day), everywhere(day / 100))
        ended |= dict.fromkeys([day] * len(visits.ended), *visits.ended[:1])
    assert list(ended) == [30, 58]
    january, february = ended.values()
    assert january.error == pytest.approx(everywhere(15 - 1))
    assert february.error == pytest.approx(everywhere(44.5 - 2))
    assert february.action == pytest.approx(everywhere(0.445))


def test_training_sees_the_errors_by_which_a_run_is_judged():
    with make_model(monthly()) as model:
        model.set_episode_steps(365)
        visits = Visits(model.description, seeds=1)
        accumulator = Accumulator(model, Plan(1, 365), keeps_rows=True)
        errors = []

        def after_step(running, rewards):
            accumulator.add(running, rewards)
            visits.record(int(model.elapsed[0]) - 1, model.state, model.state, model.action)
            errors.extend(visit.error[0] for visit in visits.ended)

        accumulator.end_run(play(model, lambda seen: 0.1 * seen[..., :1], after_step=after_step))
    rows = accumulator.scores()[0].residuals["trained"].rows
    assert np.array(errors) == pytest.approx(rows.errors / rows.factors)


def test_the_forecast_removes_a_cycle_and_leaves_the_effect_of_the_noise():
    steps = 1500
    noise = np.random.default_rng(0).normal(size=(steps, 1, 32, 1))
    cycle = 20 * np.sin(2 * np.pi * np.arange(steps) / 300)
    responses = Responses((1, 32, 1), memory=1.0, gamma=0.0)
    pairs = []
    for step in range(steps):
        responses.record(step, cycle[step] + 0.5 * noise[step])
        decided = step - responses.horizon + 1
        surprise = responses.surprise(decided) if decided >= 0 else None
        if surprise is not None and step > steps // 3:
            pairs.append((noise[decided].ravel(), surprise.ravel()))
    noises, surprises = np.concatenate(pairs, axis=1)
    assert np.polyfit(noises, surprises, 1)[0] == pytest.approx(0.5, abs=0.03)
    assert surprises.std() < 0.1 * cycle.std()


@pytest.mark.parametrize("bias", [-1.0, 1.0])
def test_the_reward_is_minus_twice_the_bias_times_the_change_in_the_mean(bias):
    about = description_of(slabs(POINTS))
    visits = Visits(about, seeds=1)
    reward = MeanReward(visits, np.zeros(1), gamma=0.0)
    state = true_mean(POINTS)[None, :, None] + bias
    still = everywhere(0)
    for step in range(about.time_mean_length):
        visits.record(step, state, state, still)
        assert reward(step, still, still) == pytest.approx(0)
    step += 1
    visits.record(step, state + 0.1, state + 0.1, still)
    expected = -2 * bias * 0.1 * visits.weights.T
    assert reward(step, still, still) == pytest.approx(expected)


def test_replay_gives_each_point_its_bias_and_the_luck_between_alternate_visits():
    about = description_of(slabs(POINTS))
    visits = Visits(about, seeds=1)
    length = about.time_mean_length
    steps = 4 * length + 40
    replay = MeanReplay(visits, about, size=100_000, steps=steps, gamma=0.0)
    biases = np.arange(POINTS, dtype=float)[None, :, None]
    for step in range(4 * length + 20):
        luck = 0.01 if step // length % 2 == 0 else -0.01
        state = true_mean(POINTS)[None, :, None] + biases + luck
        visits.record(step, state, state, everywhere(0))
        replay.record(step, np.zeros((1, POINTS, 2)), everywhere(0), everywhere(0))
    uniform = np.zeros((1, POINTS, 2 + 2 * 3))
    uniform[..., 1] = (np.arange(POINTS) + 0.5) / POINTS
    groups = replay.sample_groups(step, uniform)
    assert groups.bias == pytest.approx(biases, abs=1e-5)
    assert groups.luck == pytest.approx(everywhere(0.02), abs=1e-5)
