"""Our loss modules against calculations that share no code with them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensordict import TensorDict
from torch.distributions import Normal, TanhTransform, TransformedDistribution, kl_divergence
from torchrl import objectives
from torchrl.objectives.value.functional import generalized_advantage_estimate

from rain.algorithms.common import networks
from rain.losses.dpg import DPGLoss
from rain.losses.reinforce import ReinforceLoss
from rain.losses.tqc import TQCLoss, quantile_huber_loss
from rain.losses.trpo import TRPOLoss
from rain.policies.network import Network
from tests.helpers import built, small

BATCH = 12


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def randomised(module):
    for parameter in module.parameters():
        parameter.data.normal_(0, 0.4)
    return module


def by_hand(module, x):
    """Return a one-hidden-layer network's output, and its log standard deviation if it has one."""
    weights = {name.rpartition(".")[2]: value for name, value in module.named_parameters()}
    hidden = (x @ weights["weight0"] + weights["bias0"]).clamp(min=0)
    return hidden @ weights["weight1"] + weights["bias1"], weights.get("log_std")


def transitions():
    terminated = torch.arange(BATCH)[:, None] % 3 == 0
    following = {
        "observation": torch.randn(BATCH, 3),
        "reward": torch.randn(BATCH, 1),
        "terminated": terminated,
        "done": torch.ones_like(terminated),  # the others are truncated
    }
    now = {"observation": torch.randn(BATCH, 3), "action": torch.rand(BATCH, 2)}
    return TensorDict({**now, "next": following}, [BATCH])


def assert_same_with_gradients(found, expected, parameters, others=None):
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-4)
    ours = torch.autograd.grad(found, list(parameters), retain_graph=True)
    theirs = torch.autograd.grad(expected, list(others or parameters), retain_graph=True)
    assert any(grad.any() for grad in ours)
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-4)


@given(
    st.integers(1, 40),
    st.integers(1, 40),
    st.sampled_from([0.01, 1, 30]),
    st.integers(-500, 500),
    st.booleans(),
)
def test_quantile_loss_equals_the_pairwise_definition(quantiles, targets, spread, offset, ties):
    torch.manual_seed(quantiles * targets)
    q, y = (torch.randn(4, n) * spread + offset for n in (quantiles, targets))
    q, y = (q.round(), y.round()) if ties else (q, y)
    tau = (torch.arange(quantiles) + 0.5) / quantiles
    found = quantile_huber_loss(q.requires_grad_(), y.sort().values, tau)
    error = y.double()[:, None, :] - q.double()[:, :, None]
    huber = torch.where(error.abs() <= 1, error**2 / 2, error.abs() - 0.5)
    expected = ((tau[:, None] - (error < 0).double()).abs() * huber).mean()
    assert found.item() == pytest.approx(expected.item(), rel=1e-3, abs=1e-6)
    ours, theirs = (torch.autograd.grad(loss, q)[0] * q.numel() for loss in (found, expected))
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:No target network updater")
@pytest.mark.parametrize("dropped", [0, 2])
def test_tqc_equals_torchrls_pairwise_tqc(dropped):
    actor = randomised(networks.stochastic_actor(Network((3, 8, 4)), networks.SquashedGaussian))
    critics = [randomised(each) for each in networks.action_critics(Network((5, 8, 7), (3,)))]
    ours = TQCLoss(actor, critics, n_drop=dropped, gamma=0.9, alpha=0.3, target_entropy=-2.0)
    theirs = objectives.TQCLoss(
        actor,
        critics,
        num_qvalue_nets=3,
        top_quantiles_to_drop_per_net=dropped,
        alpha_init=0.3,
        target_entropy=-2.0,
    )
    theirs.make_value_estimator(gamma=0.9)
    batch = transitions()
    terms = []
    for loss in (ours, theirs):
        loss.target_qvalue_network_params.apply_(lambda weight: weight * 0.5)
        torch.manual_seed(1)
        terms.append(loss(batch.clone()))
    terms[1]["loss_qvalue"] = terms[1]["loss_qvalue"] / 3  # TorchRL sums over the critics
    for key, weights in {
        "loss_qvalue": lambda loss: list(loss.qvalue_network_params.values(True, True)),
        "loss_actor": lambda loss: list(loss.actor_network_params.values(True, True)),
        "loss_alpha": lambda loss: [loss.log_alpha],
    }.items():
        assert_same_with_gradients(terms[0][key], terms[1][key], weights(ours), weights(theirs))


def test_squashed_gaussian_equals_torchs():
    loc, scale = torch.randn(50, 2).double(), torch.rand(50, 2).double() + 0.1
    action, log_prob = networks.SquashedGaussian(loc, scale).rsample_and_log_prob()
    expected = TransformedDistribution(Normal(loc, scale), TanhTransform()).log_prob(action)
    torch.testing.assert_close(log_prob, expected.sum(-1))


def test_dpg():
    actor = randomised(networks.deterministic_actor(Network((3, 8, 2))))
    critic = randomised(networks.action_critics(Network((5, 8, 1)))[0])
    batch = transitions()
    terms = DPGLoss(actor, critic, gamma=0.9)(batch)

    def value(state, action=None):
        action = by_hand(actor, state)[0].tanh() if action is None else action
        return by_hand(critic, torch.cat([state, action], -1))[0]

    after = batch["next"]
    target = after["reward"] + 0.9 * torch.where(
        after["terminated"], 0, value(after["observation"])
    )
    error = value(batch["observation"], batch["action"]) - target.detach()
    assert_same_with_gradients(terms["loss_value"], (error**2).mean(), list(critic.parameters()))
    gain = value(batch["observation"]).mean()
    assert_same_with_gradients(terms["loss_actor"], -gain, list(actor.parameters()))


def gaussian_actor():
    return randomised(
        networks.stochastic_actor(Network((3, 8, 2), initial_std=1), networks.Gaussian)
    )


def test_reinforce_ignores_padding():
    actor = gaussian_actor()
    batch = transitions()
    batch["return"] = torch.randn(BATCH, 1)
    batch["valid"] = (torch.arange(BATCH) < 7).float()[:, None]
    mean, log_std = by_hand(actor, batch["observation"])
    log_prob = Normal(mean, log_std.exp()).log_prob(batch["action"]).sum(-1)
    expected = -sum(log_prob[t] * batch["return"][t, 0] for t in range(7)) / 7
    found = ReinforceLoss(actor)(batch)["loss_actor"]
    assert_same_with_gradients(found, expected, list(actor.parameters()))


def test_trpo_terms():
    actor = gaussian_actor()
    critic = randomised(networks.state_critic(Network((3, 8, 1))))
    old = Normal(torch.randn(BATCH, 2), torch.rand(BATCH, 2) + 0.5)
    batch = transitions()
    batch.update(
        {name: torch.randn(BATCH, 1) for name in ("advantage", "state_value", "value_target")}
    )
    batch.update({"loc": old.loc, "scale": old.scale})
    batch["action_log_prob"] = old.log_prob(batch["action"]).sum(-1)
    terms = TRPOLoss(actor, critic, clip=0.2)(batch)
    mean, log_std = by_hand(actor, batch["observation"])
    new = Normal(mean, log_std.exp())
    weights = list(actor.parameters())
    ratio = (new.log_prob(batch["action"]) - old.log_prob(batch["action"])).exp().prod(-1)
    gain = sum(ratio[t] * batch["advantage"][t, 0] for t in range(BATCH)) / BATCH
    assert_same_with_gradients(terms["loss_objective"], -gain, weights)
    assert_same_with_gradients(terms["kl"], kl_divergence(old, new).sum(-1).mean(), weights)
    value, _ = by_hand(critic, batch["observation"])
    before = batch["state_value"]
    candidates = torch.stack([value, value.clamp(before - 0.2, before + 0.2)])
    expected = ((candidates - batch["value_target"]) ** 2).amax(0).mean() / 2
    assert_same_with_gradients(terms["loss_critic"], expected, list(critic.parameters()))


def distribution_of(algorithm, vector, observations):
    x = observations.double()
    for depth, (weight, bias) in enumerate(layers(algorithm, vector)):
        x = (x.clamp(min=0) if depth else x) @ weight + bias
    return Normal(x, vector[-1:].exp())


def layers(algorithm, vector):
    shapes = list(algorithm.networks["actor"].shapes.values())
    parts = [
        p.view(s) for p, s in zip(vector.split([np.prod(s) for s in shapes]), shapes, strict=True)
    ]
    return zip(parts[:-1:2], parts[1::2], strict=True)


@pytest.mark.parametrize("limit", [0.003, 0.5])
def test_every_accepted_trpo_step_is_within_its_limit(limit):
    algorithm = built(small("trpo", {"target_kl": limit}))
    divergences = []
    for _ in range(15):
        before = algorithm.state.tensors["actor"].double()
        algorithm.take_steps(64)
        for seed, after in enumerate(algorithm.state.tensors["actor"].double()):
            seen = algorithm.state.tensors["rollout"][seed, :, :1]
            old, new = (distribution_of(algorithm, v, seen) for v in (before[seed], after))
            divergences.append(kl_divergence(old, new).mean().item())
    assert max(divergences) <= limit * 1.001
    assert np.median(divergences) > limit / 10


def test_trpo_steps_along_the_natural_gradient():
    settings = {"actor_critic_layer_size": 4, "cg_iterations": 40, "cg_damping": 0.01}
    algorithm = built(small("trpo", settings, seeds=1, engine="eager"))
    before = algorithm.state.tensors["actor"][0].double().requires_grad_()
    algorithm.take_steps(64)
    batch = algorithm.samples(algorithm.state.tensors["rollout"][0])

    def policy(vector):
        return distribution_of(algorithm, vector, batch["observation"])

    old = policy(before.detach())
    fisher = torch.autograd.functional.hessian(
        lambda v: kl_divergence(old, policy(v)).mean(), before
    )
    gain = (policy(before).log_prob(batch["action"]) * batch["advantage"]).mean()
    damped = fisher + 0.01 * torch.eye(len(before))
    expected = torch.linalg.solve(damped, torch.autograd.grad(gain, before)[0])
    step = algorithm.state.tensors["actor"][0] - before
    assert torch.cosine_similarity(step, expected, dim=0) > 0.9999


def test_advantages_equal_torchrls():
    algorithm = built(small("ppo", {"gamma": 0.9}, env="tests.probes:EndsEarly-v0"))
    algorithm.take_steps(64)
    state = algorithm.state.of_seed(0)
    after = algorithm.transitions(state["transitions"])["next"]
    rollout = algorithm.samples(state["rollout"])
    assert after["terminated"].any()
    values = state["state_value"], state["next_value"][:, None]
    flags = after["reward"], after["done"], after["terminated"]
    advantage, target = generalized_advantage_estimate(0.9, 0.95, *values, *flags)
    torch.testing.assert_close(rollout["value_target"], target)
    scaled = (advantage - advantage.mean()) / advantage.std(correction=0)
    torch.testing.assert_close(rollout["advantage"], scaled)
