"""Any nn.Module can be an actor or a critic."""

import copy
import logging

import numpy as np
import pytest
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.objectives import DDPGLoss

import rain
from rain.algorithms import DDPG, TD3, action_critics
from rain.policies.modules.making import UNRECORDED
from tests.helpers import every_algorithm
from tests.research.networks import Awkward, fit, same, sequential, tiny, weights

STATES = np.linspace(0.2, 0.7, 5)[:, None]


@every_algorithm
def test_normalisation_dropout_and_frozen_layers_work_in_every_algorithm(name):
    critic = {} if name == "reinforce" else {"critic": Awkward}
    module = tiny(name, {"actor": Awkward, **critic})
    before = weights(module)
    after = weights(fit(module))
    moved = {key for key in before if not torch.equal(before[key], after[key])}
    assert not any("frozen" in key for key in moved)
    assert {"actor.0.last.weight", "actor.1.last.weight"} <= moved
    assert name == "dpg" or "actor.1.norm.running_mean" in moved  # DPG has batches of one
    assert not critic or any(key.startswith("critic.1") for key in moved)
    assert not torch.equal(after["actor.0.last.weight"], after["actor.1.last.weight"])

    # The policy is the module itself in evaluation, between RAIN's scaling and its tanh.
    own = copy.deepcopy(module.actor[1]).eval()
    scaled = (STATES - module.collector.centre) / module.collector.spread
    expected = own(torch.tensor(scaled, dtype=torch.float32))[:, :1].tanh().detach()
    assert np.allclose(module.policy(2)(STATES), expected, atol=1e-6)
    assert np.allclose(module(torch.tensor(STATES), seed=2).detach(), expected, atol=1e-6)


def test_a_sequential_learns_as_the_built_in_network_does_and_is_compiled():
    usual = tiny("td3", {"hidden_layers": 1, "actor_critic_layer_size": 16}, seeds=1)
    own = tiny("td3", {"actor": sequential, "critic": sequential}, seeds=1, engine="compiled")
    for prefix in ("", "target_"):
        critics = getattr(usual, f"{prefix}critic")
        pairs = [(getattr(own, f"{prefix}actor"), getattr(usual, f"{prefix}actor"), (0,))]
        pairs += [(x, critics, (0, n)) for n, x in enumerate(getattr(own, f"{prefix}critic"))]
        for layers, source, at in pairs:
            for depth in range(2):
                layers[2 * depth].weight.data.copy_(getattr(source, f"weight{depth}")[at].T)
                layers[2 * depth].bias.data.copy_(getattr(source, f"bias{depth}")[at])
    untrained = own.policy()(STATES)
    assert np.allclose(fit(own).policy()(STATES), fit(usual).policy()(STATES), atol=1e-5)
    assert not np.allclose(own.policy()(STATES), untrained, atol=1e-4)
    assert own.runner.engine == "compiled"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sac", "tqc", "ppo"])
def test_a_traced_module_does_as_in_plain_pytorch_whatever_the_other_seeds(name):
    networks = {"actor": Awkward, "critic": Awkward}
    traced = fit(tiny(name, networks, engine="compiled"))
    alone = fit(tiny(name, networks, seeds=2))
    assert traced.runner.engine == "traced"
    assert same(weights(traced.actor[1]), weights(alone.actor), 1e-4)


class Looking(Awkward):
    """Awkward, but with a branch on a value that no trace can follow."""

    def forward(self, x):
        self.last_input = x
        return super().forward(x if x.sum().item() > 0 else 2 * x)


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("ddpg", "partly traced"),
        *(pytest.param(x, "partly traced", marks=pytest.mark.slow) for x in ("sac", "tqc", "ppo")),
        pytest.param("trpo", "eager", marks=pytest.mark.slow),  # which needs second derivatives
    ],
)
@pytest.mark.slow
def test_a_loss_is_traced_around_a_module_that_cannot_be(name, engine):
    networks = {"actor": Looking, "critic": Looking}
    fast = fit(tiny(name, networks, engine="traced"))
    plain = fit(tiny(name, networks, seeds=2))
    assert fast.runner.engine == engine
    assert same(weights(fast.actor[1]), weights(plain.actor), 1e-4)


class ReadsWhatWasKept(DDPG):
    def actor_loss(self, batch):
        loss, details = super().actor_loss(batch)
        return loss + self.actor(self.actor.last_input).pow(2).mean(), details


@pytest.mark.slow
def test_a_loss_that_may_read_what_such_a_module_keeps_is_not_traced():
    module = fit(tiny("ddpg", {"actor": Looking}, ReadsWhatWasKept, engine="traced"))
    assert module.runner.engine == "eager"


def test_a_run_with_modules_resumes_exactly_and_its_policy_needs_no_code(tmp_path):
    (tmp_path / "nets.py").write_text("from tests.research.networks import Awkward")
    algorithm = {"actor": "nets.py:Awkward", "critic": "nets.py:Awkward", "learning_starts": 20}
    settings = {"algorithm": algorithm, "engine": "eager", "progress": False}
    whole = rain.train("sac_scbc", steps=30, **settings)
    part = rain.train("sac_scbc", steps=25, **settings)
    rain.resume(part.path, steps=30, progress=False)
    (tmp_path / "nets.py").unlink()
    assert np.array_equal(rain.load_policy(part.path)(STATES), whole.policy()(STATES))


def test_a_stored_graph_can_name_nothing_but_computations():
    policy = tiny("ddpg", {"actor": sequential}).policy()
    policy.network.operations[0]["operation"] = "from_file.default"
    vars(policy.network).pop("_functions", None)
    with pytest.raises(rain.RainError, match="from_file"):
        policy(STATES)


def test_what_cannot_be_traced_runs_with_one_line_that_says_why(caplog, tmp_path):
    (tmp_path / "nets.py").write_text("from tests.research.networks import Branching")
    algorithm = {"actor": "nets.py:Branching", "learning_starts": 20}
    with caplog.at_level(logging.WARNING):
        run = rain.train("ddpg_scbc", steps=25, algorithm=algorithm, progress=False)
    (line,) = [each.message for each in caplog.records if "slower" in each.message]
    assert "plain PyTorch" in line
    assert "networks.py, line" in line
    expected = run.policy()(STATES)
    UNRECORDED.clear()  # as in another process
    assert np.array_equal(rain.load_policy(run.path)(STATES), expected)
    with pytest.raises(rain.RainError, match=r"torch\.where"):
        run.export("policy.pt2")


class Squashed(nn.Linear):
    def forward(self, x):
        return super().forward(x).tanh()


def _assigned(module, net):
    module.actor = net
    return module


class InBuild(DDPG):
    def build(self):
        super().build()
        self.actor = Squashed(1, 1)


class InLoss(DDPG):
    def build(self):
        super().build()
        actor = TensorDictModule(Squashed(1, 1), ["observation"], ["action"])
        self.loss = DDPGLoss(actor, *action_critics(self.networks["critic"]), delay_actor=True)
        self.loss.make_value_estimator(gamma=self.settings.gamma)


class Added(DDPG):
    def add_actor(self, outputs, initial_std=None):
        return self.add_network("actor", Squashed(self.observation_size, outputs))


@pytest.mark.parametrize("kind", [None, InBuild, InLoss, Added])
def test_every_way_of_giving_an_actor_trains_that_actor(kind):
    module = tiny("ddpg", kind=kind) if kind else _assigned(tiny("ddpg"), Squashed(1, 1))
    layers = [next(x for x in own.modules() if isinstance(x, Squashed)) for own in module.actor]
    before = [layer.weight.item() for layer in layers]
    assert (before[0] != before[1]) == bool(kind)  # one that `build` makes is each seed's own
    fit(module)
    scaled = torch.tensor((STATES - module.collector.centre) / module.collector.spread).float()
    for seed, layer, first in zip((1, 2), layers, before, strict=True):
        assert layer.weight.item() != first
        assert np.allclose(module.policy(seed)(STATES), layer(scaled).detach(), atol=1e-5)


def test_assigning_an_actor_keeps_the_critic_and_trains_the_very_module():
    module = fit(tiny("td3", seeds=1), max_steps=23)
    critic = weights(module, "critic")
    module.actor = net = sequential(1, 1)
    assert module.actor is net
    assert same(critic, weights(module, "critic"))
    before = weights(net)
    fit(module)
    assert not same(before, weights(net))


def test_a_replaced_layer_is_trained():
    module = tiny("ddpg", {"actor": sequential}, seeds=1)
    module.actor[2] = layer = nn.Linear(16, 1)
    before = weights(layer)
    fit(module)
    assert not same(before, weights(layer))


class WithExtras(TD3):
    def build(self):
        super().build()
        self.dynamics = nn.Linear(1, 1)
        self.level = nn.Parameter(torch.zeros(()))

    def critic_loss(self, batch):
        error = self.dynamics(batch["observation"]) - 100
        return super().critic_loss(batch) + error.pow(2).mean() + (self.level - 100) ** 2

    def actor_loss(self, batch):
        loss, details = super().actor_loss(batch)
        return loss - 1e4 * self.actor.bias2.sum(), details


@pytest.mark.parametrize("engine", ["eager", pytest.param("compiled", marks=pytest.mark.slow)])
def test_further_modules_and_parameters_learn_from_the_loss_that_uses_them(engine):
    module = tiny("td3", kind=WithExtras, engine=engine)
    biases = torch.cat([each.bias.detach() for each in module.dynamics])
    actor_biases = module.actor.bias2.detach().clone()
    fit(module)
    # Under a steady gradient, each of Adam's steps is its learning rate.
    rate = module.settings.learning_rate
    after = torch.cat([each.bias for each in module.dynamics])
    assert torch.allclose(after - biases, torch.tensor(7 * rate), rtol=0.02)
    assert torch.allclose(module.level, torch.tensor(7 * rate), rtol=0.02)
    assert torch.allclose(module.actor.bias2 - actor_biases, torch.tensor(4 * rate), rtol=0.02)
    assert module.runner.engine == engine


def test_freezing_in_mid_training_stops_a_parameter_at_once():
    module = fit(tiny("ddpg"), max_steps=23)
    module.actor.weight0.requires_grad_(False)
    before = weights(module, "actor")
    after = weights(fit(module), "actor")
    assert {key for key in before if torch.equal(before[key], after[key])} == {"actor.weight0"}


def test_a_hook_is_called_at_every_step():
    module = tiny("ddpg", {"actor": sequential}, seeds=1, engine="compiled")
    calls = []
    module.actor[0].register_forward_hook(lambda *_: calls.append(module.history.steps))
    fit(module)
    assert set(range(20, 27)) <= set(calls)


def test_an_actor_starts_at_the_defaults_if_asked():
    algorithm = {"name": "sac", "actor": Awkward, "initial_action": "default"}
    module = rain.build(env="NoisySlabs-v0", algorithm=algorithm)
    about = module.env.model.description
    found = module.policy()(about.observation_centre + about.observation_spread)
    assert np.allclose(found, about.default_action, atol=1e-6)


@pytest.mark.slow
def test_tmac_takes_modules_too():
    algorithm = {"actor": sequential, "critic": sequential, "learning_starts": 0, "batch_size": 64}
    module = rain.build("tmac_slabs", steps=110, algorithm=algorithm, engine="eager", seeds=1)
    before = weights(module, "actor")
    assert not same(before, weights(fit(module), "actor"))


@pytest.mark.parametrize(
    ("name", "networks", "message"),
    [
        ("td3", {"actor": lambda i, o: nn.Linear(i, 5)}, r"must give \(3, 1\)"),
        ("td3", {"actor": lambda i, o: nn.Linear(7, o)}, "given a batch of 1 inputs"),
        ("td3", {"actor": nn.Tanh}, r"as Tanh\(1, 1\)"),
        ("td3", {"actor": nn.GRU}, "returns a tuple"),
        ("td3", {"actor": lambda i, o: nn.Sequential(nn.Linear(i, o), nn.Softmax(0))}, "mixes"),
        ("sac", {"actor": {"memory": "gru"}}, "stacked_observations"),
        ("reinforce", {"critic": sequential}, "has no critic"),
    ],
)
def test_a_network_that_cannot_work_is_refused_with_the_reason(name, networks, message):
    with pytest.raises(rain.RainError, match=message):
        tiny(name, networks)


def test_sizes_choose_each_network_apart():
    module = tiny("sac", {"critic": {"sizes": [7, 5, 3]}})
    assert module.networks["critic"].sizes == (2, 7, 5, 3, 1)
    assert module.networks["actor"].sizes == (1, 32, 32, 2)


@pytest.mark.parametrize("name", ["td3", "sac", "ppo", "trpo"])
def test_a_supervised_network_is_the_first_policy_while_the_critic_learns(name, tmp_path):
    net = nn.Linear(1, 1)
    net.weight.data.fill_(-0.6)
    net.bias.data.fill_(0.1)
    torch.save(net.state_dict(), tmp_path / "net.pt")
    starts = {"start_from": net} if name == "td3" else {"start_from": "net.pt", "actor": nn.Linear}
    if name == "sac":
        starts["actor"] = lambda inputs, _: nn.Linear(inputs, 1)
    early = {"learning_starts": 20} if name in ("td3", "sac") else {"num_steps": 20}
    module = rain.build(f"{name}_scbc", steps=25, engine="eager", algorithm=early, **starts)
    critic = weights(module, "critic")
    fit(module)
    assert np.allclose(module.policy()(STATES), 0.1 - 0.6 * STATES, atol=1e-6)
    assert not same(critic, weights(module, "critic"))


def test_the_actor_learns_once_it_has_started():
    module = fit(tiny("sac", {"actor_starts": 24}), max_steps=24)
    assert not module.state.read("actor_updates").any()
    assert (fit(module).state.read("actor_updates") == 2).all()


def test_a_run_can_start_from_one_with_modules():
    settings = {"steps": 25, "engine": "eager", "actor": Awkward}
    first = rain.train("td3_scbc", algorithm={"learning_starts": 20}, progress=False, **settings)
    second = rain.build("ddpg_scbc", start_from=first, seeds=5, **settings)
    assert np.allclose(second.policy()(STATES), first.policy()(STATES))
