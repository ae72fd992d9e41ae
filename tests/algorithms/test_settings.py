"""The settings that all algorithms share, and the choice of device."""

import numpy as np
import pytest
import torch

import rain
from rain.algorithms.common.device import choose_device
from rain.engine.cpp.compiler import find_compiler
from tests.helpers import built, every_algorithm, small

# Between them, every activation meets first and second derivatives, with and without the norm.
NETWORKS = {
    "reinforce": ("tanh", True, 1),
    "dpg": ("silu", False, 3),
    "ddpg": ("relu", True, 1),
    "td3": ("tanh", False, 1),
    "ppo": ("gelu", False, 1),
    "trpo": ("gelu", True, 2),
    "sac": ("silu", True, 1),
    "tqc": ("gelu", True, 3),
}


@every_algorithm
@pytest.mark.slow
def test_other_networks_compile_and_the_policy_is_the_one_trained(name):
    settings = dict(zip(("activation", "layer_norm", "hidden_layers"), NETWORKS[name], strict=True))
    fast, eager = (
        built(small(name, settings, seeds=1, engine=e, log_interval=999))
        for e in ("compiled", "eager")
    )
    for module in (fast, eager):
        module.take_steps({"reinforce": 200, "ppo": 64, "trpo": 64}.get(name, 52))
    assert fast.runner.engine == "compiled" or not find_compiler()
    for key in fast.networks:
        np.testing.assert_allclose(fast.state.read(key), eager.state.read(key), atol=3e-3)
    gradients = [module.state.read("actor_mean") for module in (fast, eager)]
    np.testing.assert_allclose(*gradients, atol=1e-3 * abs(gradients[1]).max())
    seen = np.linspace(0, 1, 9)[:, None]
    acted = fast.output(fast.state.of_seed(0), "actor", torch.tensor(4 * seen - 2).float())
    np.testing.assert_allclose(fast.policy()(seen), acted[:, :1].tanh().detach(), atol=1e-6)
    network = fast.policy().network
    assert (network.activation, network.layer_norm, network.last) == NETWORKS[name]


def test_updates_per_step_takes_fresh_batches_and_resumes_exactly():
    config = small("td3", {"updates_per_step": 3})
    whole, first, second = (built(config) for _ in range(3))
    batches = []
    learn = whole.learn

    def record_batch_and_learn(turn):
        batches.append(whole.state.read("batch").tobytes())
        learn(turn)

    whole.learn = record_batch_and_learn
    whole.take_steps(99)
    assert len(set(batches)) == 150
    assert [whole.state.read(f"{name}_updates")[0] for name in ("critic", "actor")] == [150, 75]
    first.take_steps(70)
    second.restore(first.snapshot())
    second.take_steps(29)
    np.testing.assert_array_equal(second.state.read("actor"), whole.state.read("actor"))


@pytest.mark.parametrize("name", ["dpg", "td3", "sac", "ppo"])
def test_the_actor_can_start_at_default_physics(name):
    module = built(small(name, {"initial_action": "default"}, env="EnergyBalanceModel-v0", seeds=1))
    assert module.policy()(np.full(96, 50.0)) == pytest.approx([0.6, 210, 2, 0.354, 0.25])
    if name == "td3":
        assert (module.target_actor.bias2 == module.actor.bias2).all()
        module.take_steps(30)  # warming up near the default, not over the whole range
        assert abs(module.memory["replay"][:30, 0, 97] + 0.5).max() < 0.4


def test_a_default_at_a_bound_is_approached_and_no_more():
    module = built(small("dpg", {"initial_action": "default"}, env="RadiativeConvectiveModel-v1"))
    assert module.policy()(np.zeros(17)) == pytest.approx([0.995, 6.5])


@pytest.mark.parametrize(
    ("changes", "compiler", "gpu", "expected"),
    [
        ({}, "sh", True, "cpu"),
        ({"algorithm": {"actor_critic_layer_size": 1024}}, "sh", True, "cuda"),
        ({"algorithm": {"actor_critic_layer_size": 1024}}, "sh", False, "cpu"),
        ({"engine": "traced"}, "sh", True, "cuda"),
        ({}, "absent", True, "cuda"),
    ],
)
def test_auto_keeps_small_networks_on_the_compiled_engine(
    changes, compiler, gpu, expected, monkeypatch, caplog
):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpu)
    monkeypatch.setenv("CXX", compiler)
    with caplog.at_level("INFO", "rain"):
        assert choose_device(small("sac", **changes)).type == expected
    (line,) = caplog.messages
    assert line.startswith(f"Device: {expected} (")


def test_an_unknown_activation_is_named():
    with pytest.raises(rain.RainError, match="Did you mean 'gelu'"):
        small("sac", {"activation": "glu"})
