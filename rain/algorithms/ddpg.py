"""Deep deterministic policy gradient (Lillicrap et al. 2016)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor
from torchrl.objectives import DDPGLoss

from rain.algorithms.common.networks import action_critics, deterministic_actor
from rain.algorithms.common.off_policy import OffPolicyAlgorithm
from rain.config.hyperparameters import Ddpg
from rain.engine.state import Values


class DDPG(OffPolicyAlgorithm[Ddpg]):
    """One critic. The actor and both targets move every `policy_frequency` steps."""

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
        return super().exploration(s).clamp(-s["noise_clip"], s["noise_clip"])

    def critic_loss(self, batch: TensorDict) -> Tensor:
        return self.loss.loss_value(batch)[0]

    def actor_loss(self, batch: TensorDict) -> tuple[Tensor, Values]:
        return self.loss.loss_actor(batch)
