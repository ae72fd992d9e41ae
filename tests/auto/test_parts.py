"""The lagged response, the correction, the loss and the rungs, against known answers."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from tensordict import TensorDict

from rain.algorithms.common.networks import deterministic_actor
from rain.algorithms.ladder.correction import correction_from
from rain.algorithms.ladder.lagged_response import exploring_noise, measured_response
from rain.losses.forecast import Expected, ForecastLoss
from rain.policies import rungs
from rain.policies.network import Network
from tests.auto import models
from tests.targets.playback import model_of


@pytest.fixture(scope="module")
def about():
    return model_of(models.ring(models.with_gain, 1.0, "ab")).description


def response_to(answer, about, weather=0.0):
    random = np.random.default_rng(0)
    noise = np.array(list(exploring_noise(about, 400, random)))
    inputs = random.normal(size=(400, 16, 2))
    answers = answer(noise, inputs) + weather * lfilter(
        [1], [1, -0.8], random.normal(size=(400, 16)), 0
    )
    return measured_response(noise, inputs, answers[..., None], about)


def test_a_delay_and_a_slow_global_feedback_are_measured(about):
    def answer(noise, _):
        delayed = lfilter([0] * 6 + [0.5], [1, -0.75], noise[..., 0], 0)
        return delayed - lfilter([0.1], [1, -0.975], noise[..., 1].mean(1, keepdims=True), 0)

    found = response_to(answer, about)
    assert found.local[:, 0, 0].sum(0) == pytest.approx([2, 0], abs=0.05)
    assert abs(found.local[:4, 0, 0]).max() < 0.03
    assert found.remote[:, 0].sum(0) == pytest.approx([0, -4], abs=0.15)
    assert found.settling_steps(about) == pytest.approx(40 * np.log(4 / 0.05 / 4.9), rel=0.2)


def test_a_response_that_depends_on_an_input_is_measured(about):
    found = response_to(lambda noise, inputs: noise[..., 0] * (1 + 0.5 * inputs[..., 1]), about)
    gains = found.terms(np.array([[0.0, -1], [0, 2]])) @ found.local[:, 0, :, 0].sum(0)
    assert gains == pytest.approx([0.5, 2], abs=0.02)


def test_weather_is_not_taken_for_a_slow_response(about):
    found = response_to(lambda noise, _: noise[..., 0], about, weather=1.0)
    assert found.local[:, 0, 0, 0].sum() == pytest.approx(1, abs=0.15)
    assert found.settling_steps(about) <= 2


def test_a_curved_response_is_not_taken_for_a_slow_one(about):
    found = response_to(lambda noise, _: np.expm1(noise[..., 0]), about, weather=0.1)
    assert found.settling_steps(about) <= 2


def test_a_linear_miss_is_recovered_from_trials_that_span_it():
    random = np.random.default_rng(0)
    missed, offset = random.normal(size=(3, 20)), random.normal(size=20)
    changes = np.vstack([np.zeros(3), random.normal(size=(6, 3))])
    found = correction_from(offset + changes @ missed, changes @ changes.T, None)
    new = random.normal(size=3)
    products = changes @ new
    assert found.offset + products @ found.slopes == pytest.approx(offset + new @ missed, abs=1e-3)
    assert found.variance * new @ new == pytest.approx(products @ found.explained @ products, 1e-3)


def test_weather_is_averaged_out_and_not_learnt():
    random = np.random.default_rng(0)
    changes = np.vstack([np.zeros(30), random.normal(size=(15, 30))])
    weather = random.normal(size=(8, 200)).repeat(2, 0)
    found = correction_from(weather, changes @ changes.T, np.arange(16) // 2)
    assert models.rms(found.offset) == pytest.approx(8**-0.5, rel=0.2)
    assert models.rms(changes @ changes.T @ found.slopes) < 0.05


def test_a_large_miss_is_not_put_down_to_weather_that_is_known_to_be_small():
    changes = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 0.1]])
    misses = np.array([[0.0], [0.01], [-0.3]])
    arguments = misses, changes @ changes.T, np.arange(3)
    assert abs(correction_from(*arguments).weather).max() > 0.1
    assert abs(correction_from(*arguments, most_weather=0.01**2).weather).max() < 0.02


class Doubling:
    def __call__(self, change):
        errors, kept = 1 + 2 * change.flatten(), 3 * change.mean()[None]
        return Expected(errors, torch.tensor(0.5), kept, torch.tensor([0.125]))

    def weather_in(self, values):
        return values - values.mean(0)


def test_each_term_of_the_loss():
    loss = ForecastLoss(deterministic_actor(Network((1, 1))))  # its weights of 0 give 0
    run = {
        "observation": torch.ones(2, 1),
        "action": torch.tensor([-0.5, -1]).view(2, 1),
    }
    numbers = {"low": [0.0], "high": [2.0], "factors": [4.0], "cost": 0.5, "radius": 0.5}
    numbers |= {"safe": [[0.02], [1.0]], "steadiness": [1.0], "flatness": [1.0]}
    numbers |= {"caution": 0.5, "kept_caution": 1.0}
    terms = TensorDict({name: torch.tensor(value) for name, value in numbers.items()})
    terms["validation"] = torch.tensor([False, True])
    terms["edge"] = torch.ones(2, 1, 1)
    found = loss(TensorDict(run, [2]), terms, Doubling())
    assert found["loss_errors"].item() == pytest.approx(4)
    assert found["validation_errors"].item() == pytest.approx(9)
    assert found["loss_kept"].item() == pytest.approx(1)
    assert found["loss_caution"].item() == pytest.approx(2.25 + 0.5 * (10 * 1.5**2 + 2**2), 1e-4)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.sampled_from(["relu", "silu", "gelu"]), st.integers(1, 3), st.integers(0, 99))
def test_a_network_starts_as_exactly_its_linear_rule(about, activation, layers, seed):
    random = np.random.default_rng(seed)
    constants = rungs.constant_policy(about, np.array([-2.0, 0.7]))
    inputs = 3 * random.normal(size=(20, 2))
    assert constants(inputs) == pytest.approx(np.tile([-2, 0.7], (20, 1)), abs=1e-12)
    weights = {"weight0": random.normal(size=(2, 2)), "bias0": random.normal(size=2)}
    rule = replace(constants, weights=weights)
    network = rungs.as_network(rule, Network((2, *[8] * layers, 2), activation=activation), random)
    assert network(inputs) == pytest.approx(rule(inputs))
    assert rungs.simplest_form(network, "linear")(inputs) == pytest.approx(rule(inputs))
