"""REINFORCE (Williams 1992), with no critic."""

from tensordict import TensorDict, TensorDictBase

from rain.losses.base import ActorLoss


class ReinforceLoss(ActorLoss):
    """-mean(G log pi(a | s)), for returns G. "valid" is 1 for real steps and 0 for padding."""

    def forward(self, batch: TensorDictBase) -> TensorDict:
        weight = (batch["return"] * batch["valid"]).squeeze(-1)
        gain = (weight * self.policy(batch).log_prob(batch["action"])).sum() / batch["valid"].sum()
        return TensorDict(loss_actor=-gain)
