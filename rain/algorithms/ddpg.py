"""Deep deterministic policy gradient (Lillicrap et al. 2016)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor
from torchrl.objectives import DDPGLoss

from rain.algorithms.common.networks import action_critics, deterministic_actor
from rain.algorithms.common.off_policy import OffPolicyAlgorithm
from rain.config.shipped import Ddpg
from rain.engine.state import Values


class DDPG(OffPolicyAlgorithm[Ddpg]):
    r"""Deep deterministic policy gradient, which is DPG with a replay buffer and target networks.

    Each update draws a batch of stored transitions. The critic's target comes from slowly moving
    copies of the actor and the critic, :math:`\bar\mu` and :math:`\bar Q`. With :math:`d = 1` at a
    terminal state, the losses are

    .. math::

        y &= r + \gamma (1 - d)\, \bar Q(s', \bar\mu(s')) \\
        L_\text{critic} &= \operatorname{mean}\, (Q(s, a) - y)^2 \\
        L_\text{actor} &= -\operatorname{mean}\, Q(s, \mu(s))

    They are TorchRL's `DDPGLoss`. The paper is Lillicrap et al. (2016), `Continuous control with
    deep reinforcement learning <https://arxiv.org/abs/1509.02971>`__. RAIN explores with
    uncorrelated Gaussian noise, bounded by `noise_clip`, and moves the actor and both targets once
    in `policy_frequency` updates of the critic.

    The settings are the fields of `DDPG.Settings`, and a config gives them under `algorithm`.
    The configuration reference and `rain fit --help` list them with their defaults.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train("ddpg_scbc", steps=2000, algorithm={"batch_size": 64})
        >>> action = run.policy()([0.45])
    """

    Settings = Ddpg
    loss_weights: ClassVar = {
        "actor_network_params": "actor",
        "target_actor_network_params": "target_actor",
        "value_network_params": "critic",
        "target_value_network_params": "target_critic",
    }

    def build(self) -> None:
        super().build()
        actor = deterministic_actor(self.add_actor(self.action_size))
        (critic,) = action_critics(self.add_critics())
        self.loss = DDPGLoss(actor, critic, loss_function="l2", delay_actor=True)
        self.loss.make_value_estimator(gamma=self.settings.gamma)

    def exploration(self, s: Values) -> Tensor:
        noise = super().exploration(s)
        return noise.clamp(-s["noise_clip"], s["noise_clip"])

    def critic_loss(self, batch: TensorDict) -> Tensor:
        loss, details = self.loss.loss_value(batch)
        batch["td_error"] = details["td_error"].sqrt()
        return loss

    def actor_loss(self, batch: TensorDict) -> tuple[Tensor, Values]:
        return self.loss.loss_actor(batch)
