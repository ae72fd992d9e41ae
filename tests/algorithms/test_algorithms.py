"""What every algorithm must do: agree across engines, keep seeds apart, and use its settings."""

import numpy as np
import pytest
import torch
from lightning import LightningModule
from torchrl import objectives

from rain.config.algorithms import settings_class
from rain.config.shipped import ALGORITHMS
from rain.engine.cpp.compiler import find_compiler
from rain.engine.state import SeedState
from rain.runs.trainer import fit
from tests.helpers import AVG, built, every_algorithm, small, trained
from tests.probes import Bounds

WITH_CRITIC = [*(name for name in ALGORITHMS if name != "reinforce"), AVG]


def weights(algorithm):
    return np.concatenate([algorithm.state.read(name) for name in algorithm.networks], axis=1)


@every_algorithm
def test_is_a_lightning_module_on_a_torchrl_loss(name):
    algorithm = built(small(name))
    assert isinstance(algorithm, LightningModule)
    assert isinstance(algorithm.loss, objectives.LossModule)
    from_torchrl = type(algorithm.loss).__module__.startswith("torchrl")
    assert from_torchrl == (name in ("ddpg", "td3", "sac", "ppo"))
    assert abs(algorithm.policies()(np.full((2, 1), 0.3))).max() < 0.02  # neutral at the start


def assert_gradients_equal_eager(name, engine):
    fast, eager = (built(small(name, seeds="1-3", engine=each)) for each in (engine, "eager"))
    fast.take_steps(200)
    # Both go on from the same state, which is not the one that was traced. With no momentum
    # left, Adam's first moment then holds the gradients themselves.
    for key in ("actor_mean", "critic_mean", "log_alpha_mean"):
        if key in fast.state.tensors:
            fast.state.write(key, 0)
    eager.restore(fast.snapshot())
    before = weights(fast)
    for algorithm in (fast, eager):
        algorithm.take_steps({"reinforce": 200, "ppo": 56, "trpo": 56}.get(name, 2))
    assert fast.runner.engine == engine or not find_compiler()
    assert not np.array_equal(weights(fast), before)
    tolerance = 5e-3 if name == "trpo" else 1e-4  # conjugate gradients amplify rounding
    for key, expected in eager.state.tensors.items():
        if key.endswith("_mean") or key in eager.networks:
            error = (fast.state.tensors[key] - expected).abs().max()
            assert error <= tolerance * expected.abs().max(), key


def with_rewards_changed(algorithm, change):
    model = algorithm.env.model
    step = model.step

    def altered(action):
        observation, reward, *endings = step(action)
        reward[1] = change(reward[1], algorithm.history.steps)
        return observation, reward, *endings

    model.step = altered
    fit(algorithm)
    return algorithm


def assert_one_seeds_rewards_do_not_reach_the_others(name, engine):
    config = small(name, seeds="1-3", engine=engine, steps=200)
    plain = weights(trained(config))
    changed = weights(with_rewards_changed(built(config), lambda r, _: -50 * r))
    np.testing.assert_array_equal(changed[[0, 2]], plain[[0, 2]])
    assert not np.array_equal(changed[1], plain[1])


@every_algorithm
@pytest.mark.parametrize("engine", ["compiled", pytest.param("traced", marks=pytest.mark.slow)])
def test_a_fast_engine_equals_eager_and_keeps_seeds_apart(name, engine):
    # One test, so that one process traces the graphs once.
    assert_gradients_equal_eager(name, engine)
    assert_one_seeds_rewards_do_not_reach_the_others(name, engine)


@pytest.mark.skipif(not find_compiler(), reason="no C++ compiler")
@every_algorithm
def test_a_seed_gives_the_same_numbers_in_any_company(name):
    env = "tests.probes:EndsEarly-v0"
    alone, together = (trained(small(name, seeds=seeds, env=env)) for seeds in (7, "2,7,9"))
    np.testing.assert_array_equal(weights(alone)[0], weights(together)[1])
    assert alone.history.rows() == [row for row in together.history.rows() if row["seed"] == 7]


@every_algorithm
def test_a_seed_that_goes_non_finite_is_recorded_and_the_others_finish(name, caplog):
    config = small(name, seeds="1-3")
    broken = with_rewards_changed(built(config), lambda r, n: np.nan if n == 250 else r)
    assert "Seed 2 failed at step 250" in caplog.text
    rows = broken.history.rows()
    assert [(r["step"], r["status"]) for r in rows if r["seed"] == 2] == [
        (200, "ok"),
        (250, "failed"),
    ]
    others = [row for row in trained(config).history.rows() if row["seed"] != 2]
    assert [row for row in rows if row["seed"] != 2] == others


@pytest.mark.parametrize(("name", "network"), [("td3", "actor"), ("trpo", "critic")])
def test_non_finite_weights_fail_their_seed(name, network):
    algorithm = built(small(name))
    algorithm.evaluate()
    algorithm.state.tensors[network][0] = np.nan
    fit(algorithm)
    assert list(algorithm.history.failures) == [1]
    assert np.isnan(algorithm.history.final_returns).tolist() == [True, False]


def value_of(algorithm, observation):
    state = algorithm.state.of_seed(0)
    action = [] if "gae_lambda" in state else algorithm.policies()([[observation]])[0].tolist()
    return (
        algorithm.output(state, "critic", torch.tensor([[observation, *action]]))[0].mean().item()
    )


@pytest.mark.parametrize("name", WITH_CRITIC, ids=lambda name: name[-9:])
@pytest.mark.parametrize(("env", "values"), [("Truncates", [1, 2]), ("Terminates", [0, 1])])
def test_only_truncation_bootstraps_and_from_the_true_last_state(name, env, values):
    wanted = {"gamma": 0.5, "tau": 0.1, "alpha": 1e-4, "learning_rate": 3e-3}
    wanted["learning_rate_half_life"] = 700
    settings = {key: v for key, v in wanted.items() if key in settings_class(name).model_fields}
    algorithm = trained(small(name, settings, env=f"tests.probes:{env}-v0", steps=2500, seeds=1))
    assert [value_of(algorithm, state) for state in (-1.0, 1.0)] == pytest.approx(values, abs=0.15)


@pytest.mark.parametrize("name", [*ALGORITHMS, AVG], ids=lambda name: name[-9:])
@pytest.mark.slow
def test_asymmetric_bounds_are_used_in_full(name):
    wanted = {"exploration_noise": 0.3, "alpha": 0.002, "target_entropy": -2.0}
    settings = {key: v for key, v in wanted.items() if key in settings_class(name).model_fields}
    if name == "reinforce":
        settings["learning_rate"] = 0.005
    algorithm = trained(small(name, settings, env="tests.probes:Bounds-v0", steps=5000, seeds=1))
    error = (algorithm.policies()(np.zeros((1, 1)))[0] - Bounds.best) / [4, 40]
    assert abs(error).max() < 0.08


# Every name in the paper's table, with a value that differs from the default.
PAPER_TABLE = {
    "reinforce": "learning_rate",
    "dpg": "learning_rate exploration_noise policy_frequency",
    "ddpg": "learning_rate tau batch_size exploration_noise policy_frequency noise_clip",
    "td3": "learning_rate tau batch_size policy_noise exploration_noise policy_frequency "
    "noise_clip",
    "ppo": "learning_rate num_minibatches update_epochs clip_coef max_grad_norm",
    "trpo": "learning_rate num_minibatches update_epochs clip_coef max_grad_norm",
    "sac": "tau batch_size policy_lr q_lr policy_frequency target_network_frequency alpha",
    "tqc": "tau batch_size n_quantiles n_critics actor_adam_lr critic_adam_lr alpha_adam_lr "
    "policy_frequency target_network_frequency",
}
OTHER_VALUES = {
    "noise_clip": 0.05,
    "clip_coef": 0.01,
    "target_kl": 1e-5,
    "ent_coef": 0.1,
    "buffer_size": 60,
    "num_steps": 400,
    "learning_rate_half_life": 100,
    "reward_differences": True,
    "initial_action": "default",
    "actor_starts": 300,
}


@every_algorithm
@pytest.mark.slow
def test_every_hyperparameter_changes_training(name):
    kind = ALGORITHMS[name]
    assert set(kind.search_space) == {*PAPER_TABLE[name].split(), "actor_critic_layer_size"}
    base = small(name, seeds=1)
    reference = trained(base).history.final_returns
    skipped = {"name"}
    skipped |= {"activation", "layer_norm", "hidden_layers"}  # test_settings.py has these
    skipped |= {"smoothness"}  # and test_verdict.py this
    # tests/research has these.
    skipped |= {"actor", "critic", "stacked_observations", "replay_buffer", "sequence_length"}
    if name == "sac":
        skipped.add("noise_clip")  # which it accepts and ignores
    if name == "reinforce":
        skipped.add("reward_scale")  # it standardises its returns
    for key in sorted(kind.model_fields.keys() - skipped):
        old = getattr(base.algorithm, key)
        if key in OTHER_VALUES:
            new = OTHER_VALUES[key]
        elif isinstance(old, int):
            new = old + 1
        else:
            new = old / 2
        assert trained(small(name, {key: new}, seeds=1)).history.final_returns != reference, key


def test_reward_differences_only_shift_the_discounted_return():
    env = "tests.probes:EndsEarly-v0"
    gamma = 0.9
    episodes = []
    for differences in (False, True):
        settings = {"gamma": gamma, "reward_differences": differences}
        collector = built(small("dpg", settings, env=env, seeds=1)).collector
        rewards = []
        while not collector.history.episodes[0]:
            rewards.append(
                collector.step(np.ones((1, 1, 1)))[0, 0, collector.fields["reward"]].item()
            )
        episodes.append(np.polyval(rewards[::-1], gamma))
    assert episodes[1] == pytest.approx((1 - gamma) * episodes[0], rel=1e-4)


@pytest.mark.parametrize("name", ["reinforce", "ddpg", "ppo", "tqc"])
def test_step_functions_stay_on_their_device(name, monkeypatch):
    # There is no GPU here, but torch also refuses to mix CPU tensors with those on "meta".
    monkeypatch.setattr(
        "rain.algorithms.common.agent.choose_device", lambda _: torch.device("meta")
    )
    monkeypatch.setattr(SeedState, "read", lambda s, key: np.zeros(s.tensors[key].shape, "float32"))
    algorithm = built(small(name))
    algorithm.take_steps(200 if name == "reinforce" else 64)
    assert algorithm.runner.engine == "traced"
    assert any("update" in function.__name__ for function in algorithm.runner.prepared)
