"""What is logged, against the eager losses and independent formulas."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal, kl_divergence

from rain.engine.functional import SuppliedNoise
from tests.helpers import built, every_algorithm, small, trained

Q = {"critic_loss", "actor_loss", "q_value"}
ROLLOUT = {"critic_loss", "actor_loss", "entropy", "kl", "explained_variance"}
NAMES = {
    **dict.fromkeys(("dpg", "ddpg", "td3"), Q),
    **dict.fromkeys(("sac", "tqc"), Q | {"entropy", "alpha"}),
    "reinforce": {"actor_loss", "entropy"},
    "trpo": ROLLOUT,
    "ppo": ROLLOUT | {"clip_fraction"},
}


def by_hand(parameters, x):
    """Apply the first seed's network."""
    weights = {name: tensor[0] for name, tensor in parameters.named_parameters()}
    for depth in range(len(weights) // 2):
        if depth > 0:
            x = x.relu()
        x = x @ weights[f"weight{depth}"] + weights[f"bias{depth}"][..., None, :]
    return x


def off_policy(name, module, s):
    batch = module.transitions(s["batch"])
    loss = module.loss
    pairs = torch.cat([batch["observation"], batch["action"]], -1)
    found = {"q_value": by_hand(module.critic, pairs).mean()}
    method = {"td3": "value_loss", "tqc": "value_loss", "sac": "qvalue_v2_loss"}.get(
        name, "loss_value"
    )
    with SuppliedNoise(s["noise"][1:]):
        terms = {
            "critic_loss": getattr(loss, method)(batch),
            "actor_loss": (loss.loss_actor if "dpg" in name else loss.actor_loss)(batch),
        }
    if name in ("sac", "tqc"):
        found |= {
            "entropy": -terms["actor_loss"][1]["log_prob"].mean(),
            "alpha": module.log_alpha[0].exp(),
        }
    return found | {
        key: term[0] if isinstance(term, tuple) else term for key, term in terms.items()
    }


def on_policy(name, module, s):
    batch = module.samples(s["rollout"])
    now = Normal(by_hand(module.actor, batch["observation"]), module.actor.log_std[0].exp())
    terms = module.loss(batch.clone())
    target = batch["value_target"]
    found = {
        "actor_loss": terms["loss_objective"],
        "critic_loss": terms["loss_critic"],
        "entropy": now.entropy().mean(),
        "kl": kl_divergence(Normal(batch["loc"], batch["scale"]), now).mean(),
        "explained_variance": 1 - (target - batch["state_value"]).var() / target.var(),
    }
    if name == "ppo":
        found["clip_fraction"] = terms["clip_fraction"]
    return found


def reinforce(name, module, s):
    seen, action, weight, valid = s["batch"][:, :, None].unbind(1)
    now = Normal(by_hand(module.actor, seen), module.actor.log_std[0].exp())
    return {
        "actor_loss": -(weight * now.log_prob(action))[valid > 0].mean(),
        "entropy": now.entropy().mean(),
    }


@every_algorithm
def test_metrics_equal_the_eager_loss(name):
    module = trained(
        small(
            name,
            {"clip_coef": 0.02, "learning_rate": 0.02} if name == "ppo" else {},
            log_interval=50,
        )
    )
    logged = {key: values[0] for key, values in module.history.metrics[400].items()}
    assert logged.keys() == NAMES[name]
    oracle = {"reinforce": reinforce, "ppo": on_policy, "trpo": on_policy}.get(name, off_policy)
    expected = {key: x.item() for key, x in oracle(name, module, module.state.of_seed(0)).items()}
    assert all(expected.values()), expected
    assert logged == pytest.approx(expected, rel=1e-3, abs=1e-6)


def test_measuring_starts_with_learning_and_does_not_change_it():
    often, never = (built(small("td3", log_interval=interval)) for interval in (20, 10**6))
    for module in (often, never):
        module.take_steps(100)
    assert (list(often.history.metrics), never.history.metrics) == ([60, 80, 100], {})
    np.testing.assert_array_equal(often.state.read("actor"), never.state.read("actor"))
