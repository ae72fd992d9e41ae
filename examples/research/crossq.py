"""CrossQ (Bhatt et al. 2024) from TorchRL's stock loss: python examples/research/crossq.py.

It is SAC with no target networks. Batch normalisation in the critics keeps it stable instead.
"""

from typing import ClassVar

import torch
from torch import nn
from torchrl.objectives import CrossQLoss

import rain
from rain.algorithms import SAC, SquashedGaussian, action_critics, stochastic_actor


def critic(inputs, outputs, width=64):
    return nn.Sequential(
        nn.BatchNorm1d(inputs, momentum=0.01),
        nn.Linear(inputs, width),
        nn.ReLU(),
        nn.BatchNorm1d(width, momentum=0.01),
        nn.Linear(width, width),
        nn.ReLU(),
        nn.BatchNorm1d(width, momentum=0.01),
        nn.Linear(width, outputs),
    )


class CrossQ(SAC):
    # No target network is named, so none is made.
    loss_weights: ClassVar = {"actor_network_params": "actor", "qvalue_network_params": "critic"}

    def build(self):
        super().build()
        actor = stochastic_actor(self.networks["actor"], SquashedGaussian)
        critics = action_critics(self.networks["critic"])
        # SAC adds the setting `target_entropy` to the loss's own.
        self.loss = CrossQLoss(actor, critics, loss_function="l2", target_entropy=0.0)
        self.loss.make_value_estimator(gamma=self.settings.gamma)

    def critic_loss(self, batch):
        loss, details = self.loss.qvalue_loss(batch)
        batch["td_error"] = details["td_error"]  # for prioritised replay, if that is chosen
        return loss

    def configure_optimizers(self):
        groups = [
            {"params": self.actor.parameters(), "lr": self.settings.policy_lr},
            {"params": [*self.critic.parameters(), self.log_alpha], "lr": self.settings.q_lr},
        ]
        return torch.optim.Adam(groups, betas=(0.5, 0.999))


if __name__ == "__main__":
    run = rain.train("sac_rce", algorithm=CrossQ, critic=critic, seeds="1-3")
    print(run.returns)
