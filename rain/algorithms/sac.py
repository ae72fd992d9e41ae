"""Soft actor-critic (Haarnoja et al. 2018)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor
from torchrl.objectives import SACLoss

from rain.algorithms.common.networks import SquashedGaussian, action_critics, stochastic_actor
from rain.algorithms.common.off_policy import SoftAlgorithm
from rain.config.hyperparameters import Sac


class SAC(SoftAlgorithm[Sac]):
    """The lower of two critics."""

    Settings = Sac
    rates: ClassVar = {"actor": "policy_lr", "critic": "q_lr", "alpha": "q_lr"}

    def build(self) -> None:
        super().build()
        actor = stochastic_actor(self.networks["actor"], SquashedGaussian)
        critics = action_critics(self.add_critics(ensemble=(2,)))
        self.loss = SACLoss(actor, critics, loss_function="l2", target_entropy=0.0)
        self.loss.make_value_estimator(gamma=self.settings.gamma)
        # TorchRL makes this buffer on first use, which must not fall inside a trace.
        self.loss.target_entropy  # noqa: B018

    def critic_loss(self, batch: TensorDict) -> Tensor:
        return self.loss.qvalue_v2_loss(batch)[0]
