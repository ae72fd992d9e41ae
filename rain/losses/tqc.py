"""Truncated quantile critics (Kuznetsov et al. 2020)."""

import math
from functools import partial

import torch
from tensordict import TensorDict, TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor, nn

from rain.losses.base import ActorLoss, apply, one_step_target


def quantile_huber_loss(predicted: Tensor, targets: Tensor, fractions: Tensor) -> Tensor:
    """Return the mean of |tau - 1(y < q)| huber(y - q) over all pairs of quantile q and target y.

    `predicted` is (batch, n), with its tau in `fractions`; `targets` is (batch, m), sorted.
    The targets fall in four runs around each q, split at q - 1, q and q + 1. Within a run the
    loss is a polynomial in y, so prefix sums give its total: O(n log m) rather than O(n m).
    """
    count = targets.shape[-1]
    centre = targets[:, count // 2, None]  # keeps the differences of prefix sums accurate
    y, q = targets - centre, predicted - centre
    edges = [torch.searchsorted(y, q.detach() + shift) for shift in (-1.0, 0.0, 1.0)]
    sums, squares = (torch.cat([torch.zeros_like(centre), v.cumsum(-1)], -1) for v in (y, y * y))
    n0, n1, n2 = (edge.to(y.dtype) for edge in edges)
    s0, s1, s2 = (sums.gather(-1, edge) for edge in edges)
    t0, t1, t2 = (squares.gather(-1, edge) for edge in edges)
    below, above = 1 - fractions, fractions
    beyond, beyond_sum = count - n2, sums[:, -1:] - s2
    # Collected by power of q, so that a traced gradient drops the constant and its lookups.
    quadratic = below * (n1 - n0) + above * (n2 - n1)
    linear = below * (n0 - (s1 - s0)) - above * (beyond + (s2 - s1))
    constant = below * ((t1 - t0 - n0) / 2 - s0) + above * ((t2 - t1 - beyond) / 2 + beyond_sum)
    return ((0.5 * quadratic * q + linear) * q + constant).mean() / count


class TQCLoss(ActorLoss):
    """Soft actor-critic whose targets pool every critic's quantiles and drop the highest."""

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
        self.gamma = gamma
        self.target_entropy = target_entropy
        self.log_alpha = nn.Parameter(torch.tensor(math.log(alpha)))

    def _quantiles(self, weights: TensorDictBase, pairs: TensorDictBase) -> Tensor:
        """Return every critic's quantiles, as (critic, batch, quantile)."""
        return torch.vmap(partial(apply, self.qvalue_network, inputs=pairs))(weights)

    def _sample(self, states: TensorDictBase) -> tuple[TensorDictBase, Tensor]:
        action, log_prob = self.policy(states).rsample_and_log_prob()  # type: ignore[attr-defined]
        return states.select("observation").set("action", action), log_prob

    @torch.no_grad()
    def targets(self, batch: TensorDictBase) -> Tensor:
        """Return the kept target quantiles, sorted, as (batch, kept)."""
        following, log_prob = self._sample(batch["next"])
        quantiles = self._quantiles(self.target_qvalue_network_params, following)
        pooled = quantiles.transpose(0, 1).flatten(1).sort(-1).values
        kept = pooled[:, : pooled.shape[-1] - self.dropped]
        return one_step_target(batch, kept - self.log_alpha.exp() * log_prob[:, None], self.gamma)

    def value_loss(self, batch: TensorDictBase) -> Tensor:
        """Return the critics' quantile Huber loss."""
        quantiles = self._quantiles(self.qvalue_network_params, batch)
        critics, _, count = quantiles.shape
        ranks = torch.arange(count, dtype=quantiles.dtype, device=quantiles.device)
        fractions = ((ranks + 0.5) / count).expand(critics, count).flatten()
        predicted = quantiles.transpose(0, 1).flatten(1)
        return quantile_huber_loss(predicted, self.targets(batch), fractions)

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
