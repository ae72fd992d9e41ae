"""Truncated quantile critics (Kuznetsov et al. 2020)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.networks import SquashedGaussian, action_critics, stochastic_actor
from rain.algorithms.common.off_policy import SoftAlgorithm
from rain.config.hyperparameters import Tqc
from rain.losses.tqc import TQCLoss


class TQC(SoftAlgorithm[Tqc]):
    """An ensemble of quantile critics, whose most optimistic targets are dropped."""

    Settings = Tqc
    rates: ClassVar = {
        "actor": "actor_adam_lr",
        "critic": "critic_adam_lr",
        "alpha": "alpha_adam_lr",
    }
    loss_inputs: ClassVar = SoftAlgorithm.loss_inputs | {"gamma": "gamma"}

    def build(self) -> None:
        super().build()
        settings = self.settings
        self.loss = TQCLoss(
            stochastic_actor(self.networks["actor"], SquashedGaussian),
            action_critics(self.add_critics(settings.n_quantiles, (settings.n_critics,))),
            n_drop=settings.n_drop,
            gamma=settings.gamma,
            alpha=settings.alpha,
            target_entropy=0.0,
        )

    def critic_loss(self, batch: TensorDict) -> Tensor:
        return self.loss.value_loss(batch)
