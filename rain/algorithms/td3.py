"""Twin delayed DDPG (Fujimoto et al. 2018)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor
from torchrl.objectives import TD3Loss

from rain.algorithms.common.networks import action_critics, deterministic_actor
from rain.algorithms.common.off_policy import OffPolicyAlgorithm
from rain.config.hyperparameters import Td3
from rain.engine.functional import overriding
from rain.engine.state import Values


class TD3(OffPolicyAlgorithm[Td3]):
    """The lower of two target critics, at a smoothed target action."""

    Settings = Td3
    loss_weights: ClassVar = {
        "actor_network_params": "actor",
        "target_actor_network_params": "target_actor",
        "qvalue_network_params": "critic",
        "target_qvalue_network_params": "target_critic",
    }
    loss_inputs: ClassVar = {"policy_noise": "policy_noise", "noise_clip": "noise_clip"}

    def build(self) -> None:
        super().build()
        self.noise_rows += self.settings.batch_size
        actor = deterministic_actor(self.add_actor(self.action_size))
        critics = action_critics(self.add_critics(ensemble=(2,)))
        self.loss = TD3Loss(actor, critics, bounds=(-1.0, 1.0), loss_function="l2")
        self.loss.make_value_estimator(gamma=self.settings.gamma)

    def critic_loss(self, batch: TensorDict) -> Tensor:
        return self.loss.value_loss(batch)[0]

    def actor_loss(self, batch: TensorDict) -> tuple[Tensor, Values]:
        # The actor follows the first critic alone, so TorchRL need not run the second.
        first = self.loss.qvalue_network_params[:1]
        with overriding(self.loss, num_qvalue_nets=1, qvalue_network_params=first):
            return self.loss.actor_loss(batch)
