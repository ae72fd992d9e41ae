"""Test how search spaces are read and checked."""

import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from rain import RainError
from rain.config.loading import load_config
from rain.config.shipped import ALGORITHMS
from rain.sweeps.launch import new_config
from rain.sweeps.space import search_space
from tests.helpers import command, every_algorithm


def space(changes, name="tqc"):
    return search_space(load_config({"algorithm": name, "tune": {"space": changes}}))


@every_algorithm
def test_the_default_space_is_the_papers_table(name):
    found = space({}, name)
    assert set(found.distributions()) == set(ALGORITHMS[name].search_space)
    assert found.largest().algorithm.actor_critic_layer_size == 256


def test_ranges_choices_and_fixed_values():
    changes = {"tau": {"low": 1e-3, "high": 0.1, "log": True}, "gamma": [0.9, 0.99], "n_critics": 3}
    found = space(changes)
    distributions = found.distributions()
    assert distributions["tau"] == FloatDistribution(1e-3, 0.1, log=True)
    assert distributions["gamma"] == CategoricalDistribution([0.9, 0.99])
    assert distributions["n_quantiles"] == IntDistribution(5, 45, step=5)
    assert "n_critics" not in distributions
    assert found.config_for({"tau": 0.05}).algorithm.n_critics == 3


def test_a_flag_holds_a_hyperparameter_fixed():
    found = search_space(new_config("td3_scbc", {"algorithm.batch_size": 32}))
    assert "batch_size" not in found.dimensions
    assert found.config.algorithm.batch_size == 32


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("tqc", {"taus": 0.1}, "Did you mean 'tau'"),
        ("tqc", {"tau": {"low": 0.1, "high": 0.01}}, "below 'high'"),
        ("tqc", {"tau": {"low": 0, "high": 0.1, "log": True}}, "above zero"),
        ("tqc", {"tau": {"low": 0.1, "high": 3}}, "tau: it should be less than or equal to 1"),
        ("tqc", {"tau": {"low": 0.1}}, "high"),
        ("tqc", {"tau": {"lo": 0.1, "high": 1}}, "Did you mean 'low'"),
        ("tqc", {"tau": []}, "at least one choice"),
        ("tqc", {"batch_size": [64, "big"]}, "batch_size"),
        ("tqc", {"batch_size": {"low": 1.5, "high": 9}}, "batch_size"),
        ("tqc", {"n_quantiles": [2, 5]}, "n_drop"),
        ("sac", {"noise_clip": [0.1, 0.2]}, "no meaning in SAC"),
        (
            "reinforce",
            {"learning_rate": 0.1, "actor_critic_layer_size": 8},
            "Every hyperparameter is fixed",
        ),
    ],
)
def test_a_mistake_in_a_space_is_named(name, changes, message):
    with pytest.raises(RainError, match=message):
        space(changes, name)


def test_a_mistake_is_reported_before_ray_is_imported():
    output = command(
        "tune --config td3_scbc --space", "{tau: [2]}", code=2, PYTHONPROFILEIMPORTTIME="1"
    )
    assert "Error: tune.space: tau" in output
    assert " ray\n" not in output
