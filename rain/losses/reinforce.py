"""REINFORCE (Williams 1992), with no critic."""

from tensordict import TensorDict, TensorDictBase

from rain.losses.base import ActorLoss


class ReinforceLoss(ActorLoss):
    """The loss -mean(R log pi(a | s)), where R is the batch's "return".

    The batch's "valid" is 1 for real steps and 0 for padding, which the mean leaves out.
    """

    def forward(self, batch: TensorDictBase) -> TensorDict:
        weight = (batch["return"] * batch["valid"]).squeeze(-1)
        log_prob = self.policy(batch).log_prob(batch["action"])
        gain = (weight * log_prob).sum() / batch["valid"].sum()
        return TensorDict(loss_actor=-gain)
