"""What a network learns of a large model's response, against models whose response is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rain.algorithms.ladder.lagged_response import exploring_noise
from rain.algorithms.ladder.sensitivity import Series, learnt_sensitivity
from rain.policies.rungs import constant_policy
from tests.auto import models
from tests.targets.playback import model_of

STEPS, POINTS = 300, 320


@pytest.fixture(scope="module")
def about():
    return model_of(models.ring(models.with_gain, 1.0, "ab")).description


def learnt_from(answer, about, shared_noise=0.0):
    """Return the sensitivity of a model that answers (noise, inputs, white weather)."""
    random = np.random.default_rng(0)
    rings = [list(exploring_noise(about, STEPS, random)) for _ in range(POINTS // models.POINTS)]
    noise = 0.3 * np.concatenate(rings, 1, dtype=np.float32)
    noise += 0.6 * random.choice([-1, 1], noise.shape)  # as a large model's has
    noise += shared_noise * random.normal(size=(STEPS, 1, 2))
    inputs = random.normal(size=(STEPS, POINTS, 2)).astype(np.float32)
    states = answer(noise, inputs, random.normal(size=(STEPS, POINTS)))
    run = Series(inputs, noise, states[..., None].astype(np.float32))
    return learnt_sensitivity(run, constant_policy(about, np.zeros(2)), about, random)


def lasting_effect(found, inputs):
    within_a_step = found.mean + found.departures(np.array(inputs))
    return (within_a_step * found.follow_on.sum(0)[:, None])[:, 0]


def test_a_parameter_that_acts_only_in_some_places_is_found_there(about):
    def answer(noise, inputs, weather):
        pushes = noise[..., 0] * (inputs[..., 0] > 0) + 0.3 * weather
        return lfilter([1], [1, -0.5], pushes, 0)

    found = learnt_from(answer, about)
    effects = lasting_effect(found, [[1.0, 0], [-1, 0]])
    assert effects == pytest.approx(np.array([[2, 0], [0, 0]]), abs=0.2)
    assert abs(found.stirring).max() < 0.05


def test_weather_alone_is_not_taken_for_a_response(about):
    found = learnt_from(lambda _, inputs, weather: inputs[..., 0] + weather, about)
    assert abs(lasting_effect(found, [[1.0, 0], [-1, 1]])).max() < 0.1
    assert found.signal_to_noise < 5


def test_weather_that_the_points_share_is_not_put_down_to_noise_that_they_share(about):
    def answer(_, inputs, weather):
        return 0.3 * weather + 5 * weather[:, :1] * (inputs[..., 0] > 0)

    found = learnt_from(answer, about, shared_noise=0.3)
    within_a_step = found.mean + found.departures(np.array([[1.0, 0], [-1, 0]]))
    assert abs(within_a_step).max() < 0.3


def test_a_factor_on_unforeseen_weather_is_measured(about):
    """The variance grows by 1 for a unit of the parameter, and a step's square is 2."""
    found = learnt_from(lambda noise, _, weather: (1 + noise[..., 1] / 2) * weather, about)
    assert found.stirring[0] == pytest.approx([0, 0.5], abs=0.08)


def test_slow_weather_beneath_quick_is_not_taken_for_a_slow_response(about):
    def answer(noise, _, weather):
        slow = lfilter([0.3], [1, -0.99], np.roll(weather, 1, 1), 0)
        return noise[..., 0] + slow + 3 * (-1) ** np.arange(STEPS)[:, None]

    found = learnt_from(answer, about)
    assert lasting_effect(found, [[0.0, 0]])[0] == pytest.approx([1, 0], abs=0.25)
