"""In a noisy model a correct policy passes, and one that spoils the weather is named for it."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import rain
from rain.baselines.constant import baselines_for
from rain.baselines.linear import linear_feedback
from rain.verification import measurements
from rain.verification.verdict import judge
from tests.helpers import settled_errors, small
from tests.means.weather import right_policy, slabs, true_mean
from tests.targets.playback import model_of

WIDE = rain.Parameter("heating", -9, 9, 0)
WARMER = {"warmer": {"forcing": 0.2}}


def judged(problem, *policies, **settings):
    """Return the verdict on each policy, and its sentences."""
    config = small("sac", env=problem, episode_budget=12, eval_episodes=1, **settings)

    def agents(seen):
        return np.array([policy(each) for policy, each in zip(policies, seen, strict=True)])

    found = measurements.measure(config, agents, range(len(policies)))
    verdicts = [judge(found, [position]) for position in range(len(policies))]
    return [(each.verdict, " ".join(each.sentences)) for each in verdicts]


@pytest.mark.parametrize("is_time_mean", [True, False])
def test_the_right_policy_a_damper_and_a_flickerer(is_time_mean):
    keywords = {} if is_time_mean else {"target": true_mean(16), "continuing": False}
    policies = (right_policy(gain=gain) for gain in (0, -0.3, -1.4, 0.12))
    right, damper, flickerer, amplifier = judged(slabs(scenarios=WARMER, **keywords), *policies)
    assert right[0] == "passed", right[1]
    assert "The policy keeps the variability of x" in right[1]
    assert damper[0] == "failed"
    assert "It damps and shortens the memory of the weather" in damper[1]
    assert "flickers" not in damper[1]
    assert ("climatology=True" in damper[1]) != is_time_mean
    assert "heating flickers" in flickerer[1]
    assert "It amplifies" in amplifier[1]


def test_the_right_spread_does_not_hide_the_wrong_persistence():
    ((verdict, text),) = judged(slabs(parameters=[WIDE]), right_policy(gain=-1.58))
    assert "standard deviation is 0.9" in text
    assert verdict == "failed"
    assert "It shortens the memory of the weather" in text


def test_the_user_can_give_the_true_weather_and_response():
    """The truth has a feedback that the model lacks, so the right policy has one too."""
    truth = {"x": {"spread": 0.6 / np.sqrt(1 - 0.5**2), "lag1": 0.5}}
    problem = slabs(scenarios=WARMER, variability=truth)
    ((verdict, text),) = judged(problem, right_policy(gain=-0.3))
    assert verdict == "failed"
    assert "give it as true_response" in text
    for ((verdict, text),) in (
        judged(replace(problem, true_response={"warmer": 0.4}), right_policy(gain=-0.3)),
        judged(problem, right_policy(gain=-0.3), true_response={"warmer": 0.4}),
    ):
        assert verdict == "passed", text
        assert "heating follows the weather" in text


def test_noise_is_not_drift_but_drift_is():
    steps = itertools.count()

    def drifting(seen):
        return 0 * seen[..., :1] + (0.5 if next(steps) > 500 else 0.0)

    problem = slabs(2, target=rain.Observations(np.zeros(2), climatology=True), scenarios=WARMER)
    steady, drifts = judged(problem, lambda seen: 0 * seen[..., :1] + 0.001, drifting)
    assert steady[0] == "passed", steady[1]
    assert "does not settle" in drifts[1]


class Site:
    """The seed picks one of two sites, which need u = 0.5 and u = -0.5."""

    def __init__(self, seed):
        self.offset = seed % 2 - 0.5
        self.x = self.u = 0.0

    def step_forward(self):
        self.x = self.offset + self.u


@pytest.mark.parametrize("budget", [8, 20, 100])
def test_baselines_on_a_small_budget_are_no_worse_than_default_physics(budget):
    problem = rain.Problem(Site, [rain.Parameter("u", -1, 1, 0)], "offset", 0.0, 10, score="x")
    found = baselines_for(small("sac", env=problem, eval_episodes=10, episode_budget=budget))
    assert found.constant_return >= found.default_return == -2.5
    assert 0 < found.episodes_tried <= budget
    linear = linear_feedback(small("sac", env=problem, episode_budget=budget), found)
    offsets = np.array([[-0.5], [0.5]])
    assert np.mean((offsets + linear(offsets)) ** 2) <= (0.15 if budget == 100 else 0.25)


def test_the_settled_error_is_a_weighted_mean_over_the_scored_points_alone():
    target = rain.Observations(np.full(4, 30.0), climatology=True)
    problem = slabs(4, target=target, weights=[1, 1, 1, 9], hold_out=np.arange(4) == 3)
    with model_of(problem) as model:
        errors = settled_errors(model, lambda seen: 0 * seen[..., :1])
    assert errors == pytest.approx([30], abs=0.5)
