"""Truncated quantile critics (Kuznetsov et al. 2020)."""

import math
from functools import partial

import torch
from tensordict import TensorDict, TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor, nn

from rain.losses.base import ActorLoss, apply, one_step_target


def quantile_huber_loss(
    predicted: Tensor, targets: Tensor, fractions: Tensor, weights: Tensor | None = None
) -> Tensor:
    """Return the mean of |tau - 1(y < q)| huber(y - q) over all pairs of quantile q and target y.

    The targets fall in four runs around each q, split at the edges q - 1, q and q + 1. Within a
    run the loss is a polynomial in y, so prefix sums give its total. That costs O(n log m), where
    forming the pairs would cost O(n m).

    Args:
        predicted: The quantiles q, shaped (batch, n).
        targets: The targets y, shaped (batch, m) and sorted along the last axis.
        fractions: The level tau of each of the n quantiles.
        weights: A factor on each sample of the batch.
    """
    count = targets.shape[-1]
    centre = targets[:, count // 2, None]  # keeps the differences of prefix sums accurate
    y = targets - centre
    q = predicted - centre
    edges = [torch.searchsorted(y, q.detach() + shift) for shift in (-1.0, 0.0, 1.0)]
    y_squared = y * y
    sums = torch.cat([torch.zeros_like(centre), y.cumsum(-1)], -1)
    squares = torch.cat([torch.zeros_like(centre), y_squared.cumsum(-1)], -1)

    # Of the targets below each edge, n is the number, s the sum and t the sum of squares.
    n0, n1, n2 = (edge.to(y.dtype) for edge in edges)
    s0, s1, s2 = (sums.gather(-1, edge) for edge in edges)
    t0, t1, t2 = (squares.gather(-1, edge) for edge in edges)
    below = 1 - fractions  # the weight of a target below q
    above = fractions
    beyond = count - n2  # the number of targets above the last edge
    beyond_sum = sums[:, -1:] - s2

    # Collected by power of q, so that a traced gradient drops the constant and its lookups.
    quadratic = below * (n1 - n0) + above * (n2 - n1)
    linear = below * (n0 - (s1 - s0)) - above * (beyond + (s2 - s1))
    constant = below * ((t1 - t0 - n0) / 2 - s0) + above * ((t2 - t1 - beyond) / 2 + beyond_sum)
    losses = (0.5 * quadratic * q + linear) * q + constant
    return (losses if weights is None else losses * weights[:, None]).mean() / count


class TQCLoss(ActorLoss):
    """TQC's losses, which are SAC's with targets that pool all quantiles and drop the highest."""

    qvalue_network: TensorDictModule
    qvalue_network_params: TensorDictParams
    target_qvalue_network_params: TensorDictParams

    def __init__(
        self,
        actor: TensorDictModule,
        critics: list[TensorDictModule],
        *,
        n_drop: int,
        gamma: float,
        alpha: float,
        target_entropy: float,
    ) -> None:
        super().__init__(actor)
        self.convert_to_functional(
            critics, "qvalue_network", len(critics), create_target_params=True
        )
        self.dropped = n_drop * len(critics)
        self.deactivate_vmap = False
        self.gamma = gamma
        self.target_entropy = target_entropy
        self.log_alpha = nn.Parameter(torch.tensor(math.log(alpha)))

    def _quantiles(self, weights: TensorDictBase, pairs: TensorDictBase) -> Tensor:
        """Return every critic's quantiles, as (critic, batch, quantile)."""
        critic = partial(apply, self.qvalue_network, inputs=pairs)
        if self.deactivate_vmap:
            return torch.stack([critic(member) for member in weights.unbind(0)])
        return torch.vmap(critic)(weights)

    def _sample(self, states: TensorDictBase) -> tuple[TensorDictBase, Tensor]:
        """Return the observations paired with fresh actions, and those actions' log-densities."""
        policy = self.policy(states)
        if hasattr(policy, "rsample_and_log_prob"):
            action, log_prob = policy.rsample_and_log_prob()
        else:
            action = policy.rsample()
            log_prob = policy.log_prob(action)
        return states.select("observation").set("action", action), log_prob

    @torch.no_grad()
    def targets(self, batch: TensorDictBase) -> Tensor:
        """Return the kept target quantiles, sorted, as (batch, kept)."""
        next_pairs, log_prob = self._sample(batch["next"])
        quantiles = self._quantiles(self.target_qvalue_network_params, next_pairs)
        pooled = quantiles.transpose(0, 1).flatten(1).sort(-1).values
        kept = pooled[:, : pooled.shape[-1] - self.dropped]
        soft_value = kept - self.log_alpha.exp() * log_prob[:, None]
        return one_step_target(batch, soft_value, self.gamma)

    def value_loss(self, batch: TensorDictBase) -> Tensor:
        """Return the critics' quantile Huber loss, and put "td_error" in the batch."""
        quantiles = self._quantiles(self.qvalue_network_params, batch)
        critics, _, count = quantiles.shape
        ranks = torch.arange(count, dtype=quantiles.dtype, device=quantiles.device)
        fractions = ((ranks + 0.5) / count).expand(critics, count).flatten()
        predicted = quantiles.transpose(0, 1).flatten(1)
        targets = self.targets(batch)
        batch["td_error"] = (predicted.detach().mean(-1) - targets.mean(-1)).abs()
        return quantile_huber_loss(
            predicted, targets, fractions, batch.get("priority_weight", None)
        )

    def actor_loss(self, batch: TensorDictBase) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the actor's loss, on all quantiles, and its log-probabilities."""
        chosen, log_prob = self._sample(batch)
        value = self._quantiles(self.qvalue_network_params.detach(), chosen).mean()
        loss = self.log_alpha.detach().exp() * log_prob.mean() - value
        return loss, {"log_prob": log_prob.detach()}

    def alpha_loss(self, log_prob: Tensor) -> Tensor:
        """Return each sample's loss for the temperature, which rises while entropy is too low."""
        return -self.log_alpha * (log_prob + self.target_entropy)

    def forward(self, batch: TensorDictBase) -> TensorDict:
        loss_qvalue = self.value_loss(batch)
        loss_actor, details = self.actor_loss(batch)
        loss_alpha = self.alpha_loss(details["log_prob"]).mean()
        return TensorDict(loss_actor=loss_actor, loss_qvalue=loss_qvalue, loss_alpha=loss_alpha)
