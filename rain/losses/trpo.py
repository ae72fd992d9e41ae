"""Trust region policy optimisation (Schulman et al. 2015)."""

import torch
from tensordict import TensorDict, TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor

from rain.losses.base import ActorLoss, apply, gaussian_kl

_TINY = 1e-20  # once a system is solved, further steps stay put rather than divide by zero


class TRPOLoss(ActorLoss):
    """TRPO's surrogate objective, its KL constraint and its value loss, for a Gaussian actor.

    Beside "observation" and "action", a batch holds what the networks said when it was played:
    "loc", "scale", "action_log_prob" and "state_value". It also has "advantage" and "value_target".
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
        old_value = batch["state_value"]
        target = batch["value_target"]
        clipped_value = old_value + (value - old_value).clamp(-self.clip_value, self.clip_value)
        squared_error = (value - target).pow(2)
        clipped_squared_error = (clipped_value - target).pow(2)
        return 0.5 * torch.maximum(squared_error, clipped_squared_error).mean()

    def forward(self, batch: TensorDictBase) -> TensorDict:
        return TensorDict(
            loss_objective=-self.surrogate(batch),
            loss_critic=self.loss_critic(batch),
            kl=self.kl(batch),
        )


def conjugate_gradient_step(
    solution: Tensor, residual: Tensor, direction: Tensor, product: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Take one step of the conjugate gradient method towards solving H x = g.

    Args:
        solution: The estimate of x so far.
        residual: g - H x for that estimate.
        direction: The direction to search in.
        product: H times `direction`.

    Returns:
        The next solution, residual and direction.
    """
    old_square = (residual * residual).sum()
    step_length = old_square / ((direction * product).sum() + _TINY)
    residual = residual - step_length * product
    share_kept = (residual * residual).sum() / (old_square + _TINY)
    solution = solution + step_length * direction
    direction = residual + share_kept * direction
    return solution, residual, direction
