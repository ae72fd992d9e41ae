"""TorchRL's transforms, distributions, losses and replay buffers plug in."""

from typing import ClassVar

import numpy as np
import pytest
import torch
from torch.distributions import Independent, Normal, TanhTransform, TransformedDistribution
from torchrl.data import (
    LazyTensorStorage,
    TensorDictPrioritizedReplayBuffer,
    TensorDictReplayBuffer,
)
from torchrl.envs import (
    CatFrames,
    Compose,
    FrameSkipTransform,
    ObservationNorm,
    RewardScaling,
    RewardSum,
    StepCounter,
    TransformedEnv,
)
from torchrl.modules import TanhNormal
from torchrl.objectives import ClipPPOLoss, SACLoss

import rain
from rain.algorithms import PPO, SAC, SquashedGaussian, action_critics, stochastic_actor
from rain.envs.factory import make_model
from rain.rollouts.rollout import play_constant
from tests.helpers import SCBC
from tests.research.networks import fit, same, tiny, weights

SLABS = "NoisySlabs-v0"


def under(env, make_transform):
    return lambda: TransformedEnv(rain.make_env(env), make_transform())


@pytest.mark.parametrize("env", [SCBC, SLABS])
def test_a_transform_that_changes_nothing_changes_no_number(env):
    wrapped = fit(tiny("td3", env=under(env, lambda: Compose(RewardSum(), StepCounter()))))
    plain = fit(tiny("td3", env=env))
    assert same(weights(wrapped), weights(plain))
    assert wrapped.history.evaluations == plain.history.evaluations
    assert wrapped.policy().observations == plain.policy().observations


def test_cat_frames_keeps_a_policy_local_and_is_the_same_as_stacking():
    frames = under("Lorenz96-v0", lambda: CatFrames(N=2, dim=-1, in_keys=["observation"]))
    wrapped = make_model(frames, 2)
    stacked = make_model("Lorenz96-v0", 2, stacked_observations=2)
    about = wrapped.description
    assert (about.point_count, len(about.observations)) == (8, 10)
    assert about.observations == stacked.description.observations
    assert about.hindcast_steps == make_model("Lorenz96-v0").description.hindcast_steps
    assert about.scenarios == stacked.description.scenarios
    for model in (wrapped, stacked):
        model.set_episode_steps(4)
    first, second = (
        play_constant(x, about.default_action).observations for x in (wrapped, stacked)
    )
    assert np.allclose(first, second, rtol=1e-6)
    assert np.array_equal(second[1:, ..., :5], second[:-1, ..., 5:])


def test_transforms_of_observations_rewards_actions_and_length_all_act():
    def transforms():
        return Compose(
            ObservationNorm(loc=1.0, scale=10.0, in_keys=["observation"]),
            ObservationNorm(
                loc=0.0, scale=0.5, in_keys=[], in_keys_inv=["action"], standard_normal=True
            ),
            RewardScaling(loc=0.0, scale=3.0),
            StepCounter(7),
        )

    model = make_model(under(SCBC, transforms))
    assert model.description.actions[0].high == 2
    found = play_constant(model, np.array([-0.4]))
    plain = play_constant(make_model(SCBC), np.array([-0.2]))
    assert found.lengths == 7
    assert np.allclose(found.observations, 10 * plain.observations[:8] + 1)
    assert np.allclose(found.rewards, 3 * plain.rewards[:7])
    assert np.allclose(found.states, plain.states[:8])


def test_a_transform_that_cannot_keep_the_description_says_so():
    assert "loses its names" in make_model(under(SCBC, lambda: FrameSkipTransform(2))).notice


def test_an_environment_renders_its_episode():
    env = rain.make_env(SCBC, render_mode="rgb_array")
    first = env.render()
    env.rollout(20)
    assert first.shape == env.render().shape
    assert first.shape[-1] == 3
    assert not np.array_equal(first, env.render())


def test_the_squashed_gaussian_is_torchs():
    loc, scale = torch.tensor([[0.3, -1.0]]), torch.tensor([[0.5, 0.2]])
    own = SquashedGaussian(loc, scale)
    reference = TransformedDistribution(Independent(Normal(loc, scale), 1), TanhTransform())
    torch.manual_seed(0)
    samples = own.rsample((4000,))
    assert torch.allclose(own.log_prob(samples), reference.log_prob(samples), atol=1e-3)
    assert torch.allclose(samples.mean(0), reference.sample((4000,)).mean(0), atol=0.03)


class WithTanhNormal(SAC):
    def build(self):
        super().build()
        actor = stochastic_actor(self.networks["actor"], TanhNormal)
        critics = action_critics(self.networks["critic"])
        self.loss = SACLoss(actor, critics, loss_function="l2", target_entropy=0.0)
        self.loss.make_value_estimator(gamma=self.settings.gamma)


@pytest.mark.parametrize("engine", ["eager", pytest.param("compiled", marks=pytest.mark.slow)])
def test_torchrls_distribution_learns_as_rains_does(engine):
    own = fit(tiny("sac", kind=WithTanhNormal, engine=engine))
    assert same(weights(own), weights(fit(tiny("sac"))), 1e-4)


def test_ppo_refuses_a_distribution_that_would_squash_twice():
    class Twice(PPO):
        loss_inputs: ClassVar = {}

        def build(self):
            super().build()
            actor = stochastic_actor(self.networks["actor"], TanhNormal)
            self.loss = ClipPPOLoss(actor, self.critic_module)

    with pytest.raises(rain.RainError, match="IndependentNormal"):
        tiny("ppo", kind=Twice)


@pytest.mark.parametrize("name", ["ddpg", "td3", "sac", "tqc"])
def test_prioritised_replay_weights_the_loss_and_learns_its_priorities(name):
    module = fit(tiny(name, {"replay_buffer": "prioritised", "buffer_size": 64}))
    errors = module.state.read("td_error")[0]
    assert errors.std() > 0
    assert errors[-1] in module.memory["priorities"][:, 0]
    assert 0 < module.state.read("priority_weight").min() < 1

    # With all the weight on one sample, the others cannot matter.
    module.state.write("priority_weight", [1.0] + [0.0] * 7)
    first = module.update_critic(module.state.of_seed(0))["critic_mean"]
    module.state.tensors["batch"][0, 1:, 2] += 100  # their rewards
    assert torch.allclose(module.update_critic(module.state.of_seed(0))["critic_mean"], first)


def _own_prioritised(size):
    return TensorDictPrioritizedReplayBuffer(alpha=0.9, beta=1.0, storage=LazyTensorStorage(size))


def _own_uniform(size):
    return TensorDictReplayBuffer(storage=LazyTensorStorage(size))


@pytest.mark.parametrize("buffer", [_own_prioritised, _own_uniform])
def test_a_torchrl_buffer_resumes_exactly_even_after_going_round(buffer):
    algorithm = {"replay_buffer": buffer, "buffer_size": 16}
    whole = fit(tiny("ddpg", algorithm))
    resumed = tiny("ddpg", algorithm)
    resumed.restore(fit(tiny("ddpg", algorithm), max_steps=22).snapshot())
    assert same(weights(fit(resumed)), weights(whole))
    assert not same(weights(whole), weights(fit(tiny("ddpg", {"buffer_size": 16}))))


def test_a_local_policy_drives_a_rollout():
    policy = tiny("td3", env=SLABS).policy()
    played = rain.make_env(SLABS).rollout(3, policy)
    assert np.allclose(played["action"], policy(played["observation"]), atol=1e-6)
