"""Trust region policy optimisation (Schulman et al. 2015)."""

import torch
from tensordict import TensorDict, TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor

from rain.losses.base import ActorLoss, apply, gaussian_kl


class TRPOLoss(ActorLoss):
    """The surrogate, its KL constraint and the value loss, for a Gaussian actor.

    A batch holds what the policy that gathered it had: "loc", "scale", "action_log_prob" and
    "state_value", with "advantage" and "value_target".
    """

    critic_network: TensorDictModule
    critic_network_params: TensorDictParams
    target_critic_network_params: TensorDictParams

    def __init__(self, actor: TensorDictModule, critic: TensorDictModule, clip: float) -> None:
        super().__init__(actor)
        self.convert_to_functional(critic, "critic_network")
        self.clip_value = clip

    def surrogate(self, batch: TensorDictBase) -> Tensor:
        """Return mean(A pi(a | s) / pi_old(a | s)), which a step should raise."""
        log_ratio = self.policy(batch).log_prob(batch["action"]) - batch["action_log_prob"]
        return (log_ratio.exp() * batch["advantage"].squeeze(-1)).mean()

    def kl(self, batch: TensorDictBase) -> Tensor:
        """Return the mean KL(pi_old || pi), in nats."""
        policy = self.policy(batch)
        return gaussian_kl(batch["loc"], batch["scale"], policy.mean, policy.stddev)

    def loss_critic(self, batch: TensorDictBase) -> Tensor:
        """Return half the squared error, with no gain from moving further than `clip_value`."""
        value = apply(self.critic_network, self.critic_network_params, batch)
        old, target = batch["state_value"], batch["value_target"]
        clipped = old + (value - old).clamp(-self.clip_value, self.clip_value)
        return 0.5 * torch.maximum((value - target).pow(2), (clipped - target).pow(2)).mean()

    def forward(self, batch: TensorDictBase) -> TensorDict:
        return TensorDict(
            loss_objective=-self.surrogate(batch),
            loss_critic=self.loss_critic(batch),
            kl=self.kl(batch),
        )


def conjugate_gradient_step(
    solution: Tensor, residual: Tensor, direction: Tensor, product: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Take one step towards solving H x = g, given `product` = H direction."""
    tiny = 1e-20  # once solved, further steps stay put rather than divide by zero
    before = (residual * residual).sum()
    length = before / ((direction * product).sum() + tiny)
    residual = residual - length * product
    turn = (residual * residual).sum() / (before + tiny)
    return solution + length * direction, residual, residual + turn * direction
