"""The losses of the time-mean actor-critic."""

from tensordict import TensorDict, TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor

from rain.losses.base import ActorLoss, apply

# Shares of the actions' mean curvature, which hold an action that does little to what is scored.
_ANY_FLUCTUATION = 0.1
_TOWARDS_DEFAULT = 1e-3
#: How far, in half-ranges, G is trusted from the past actions. Coupled points answer more strongly
#: together than one does alone, and early estimates are rough, so a longer move could run away.
_TRUSTED_MOVE = 0.5
_STIFFNESS = 20.0  # of the wall at that distance
_TINY = 1e-20
_ALONE = 1e-3  # of a group's weight, so that rounding counts for nothing in a pool of one
#: A pattern in G is used if its variance is over this many times that of its noise.
_CONFIRMED = 3.0


def _distrust(move: Tensor, curvature: Tensor, groups: TensorDictBase) -> Tensor:
    """Return a penalty on (group, action) moves beyond the trusted one, that outweighs the bias."""
    squared_bias = (groups["bias_weight"] * groups["bias"].pow(2)).sum(-1).mean()
    slope = (curvature * squared_bias).sqrt()
    beyond = (move.abs() - _TRUSTED_MOVE).relu()
    return _STIFFNESS * (curvature + slope) * beyond.pow(2).sum(-1).mean()


def _shared_shift(shift: Tensor, groups: TensorDictBase) -> Tensor:
    """Return the (group, value) shift in whatever each group's bias is the mean over.

    In a coarse cell that is the mean of the other groups there, whose noise is independent.
    """
    pool = groups["pool"].t()
    weight = groups["bias_weight"].t()
    own = shift.t()
    is_alike = (1 - (pool[:, :, None] - pool[:, None]).abs()).relu()
    total = (is_alike * (weight * own)[:, None]).sum(-1) - weight * own
    others = (is_alike * weight[:, None]).sum(-1) - weight
    shared = total / (others + _ALONE * weight + _TINY)
    is_fine = (-pool).relu()
    return (shared + is_fine * (own - shared)).t()


class TMACLoss(ActorLoss):
    """The critic learns G(s), the change in each scored value's mean for a unit of each action.

    Critic: (V(s) + G(s) noise - response)^2, where the noise is that of exploration. It has two
    estimates of G, each from half of the decisions, so that their difference shows G's own noise.
    Actor: the squared bias that the critic predicts for the policy pi, and a penalty:

        shift = mean[G(s) (pi(s) - a)]
        loss = (b + shift)^2 - (b1 - b2) (shift1 - shift2) / 2
               + steadiness mean[(G(s) (pi(s) - mean pi))^2]

    The means are over past decisions a, at one point and in one season, whose bias was b. Part of
    b is weather, so its square alone would pay the policy to damp that. The second term takes this
    back out: 1 and 2 are alternate visits, which share the bias but not the weather.
    Where b is that of a coarse cell, such as a band of latitude, the shift is the cell's mean too.
    """

    value_network: TensorDictModule
    value_network_params: TensorDictParams
    target_value_network_params: TensorDictParams

    def __init__(
        self, actor: TensorDictModule, critic: TensorDictModule, steadiness: float
    ) -> None:
        super().__init__(actor)
        self.convert_to_functional(critic, "value_network")
        self.steadiness = steadiness

    def _critic(self, batch: TensorDictBase, weights: TensorDictBase) -> list[Tensor]:
        """Return V as (row, value), and each half's G as (row, value, action)."""
        outputs = apply(self.value_network, weights, batch)
        actions = batch["action"].shape[-1]
        values = outputs.shape[-1] // (1 + 2 * actions)
        halves = outputs[:, values:].reshape(-1, 2, values, actions)
        return [outputs[:, :values], halves[:, 0], halves[:, 1]]

    def loss_value(self, batch: TensorDictBase) -> Tensor:
        """Return the critic's mean squared error. Each decision trains one half's G."""
        usual, first, second = self._critic(batch, self.value_network_params)
        sensitivity = first + batch["half"][..., None] * (second - first)
        predicted = usual + (sensitivity * batch["noise"][:, None]).sum(-1)
        return (predicted - batch["response"]).pow(2).mean()

    def _sensitivity(self, batch: TensorDictBase) -> Tensor:
        """Return G, with only as much of its dependence on the state as both halves confirm."""
        _, first, second = self._critic(batch, self.value_network_params.detach())
        both = (first + second) / 2
        pattern = both - both.mean(0)
        noise_share = ((first - second) / 2).pow(2).mean(0) / (pattern.pow(2).mean(0) + _TINY)
        return both - (_CONFIRMED * noise_share).clamp(max=1.0) * pattern

    def loss_actor(self, groups: TensorDictBase) -> tuple[Tensor, Tensor]:
        """Return the predicted squared bias, and the penalty."""
        count, folds, length, _ = groups["action"].shape
        rows = {name: groups[name].flatten(0, 2) for name in ("observation", "action")}
        batch = TensorDict(rows, [count * folds * length])
        action = apply(self.actor_network, self.actor_network_params, batch)
        sensitivity = self._sensitivity(batch)

        def effect(change: Tensor) -> Tensor:
            return (sensitivity * change[:, None]).sum(-1)

        shift = effect(action - batch["action"]).reshape(count, folds, length, -1).mean(2)
        mean_shift = shift.mean(1)
        bias = groups["bias"] + mean_shift
        squares = bias * bias
        if "pool" in groups.keys():  # noqa: SIM118
            squares = squares + mean_shift * (_shared_shift(mean_shift, groups) - mean_shift)
        luck = groups["luck"] * (shift[:, 0] - shift[:, 1]) / 2
        squared_bias = (groups["bias_weight"] * (squares - luck)).sum(-1).mean()

        by_group = action.reshape(count, folds * length, -1)
        fluctuation = by_group - by_group.mean(1, keepdim=True)
        weight = groups["weight"][:, None]
        disturbance = effect(fluctuation.flatten(0, 1)).reshape(count, folds * length, -1)
        squares = sensitivity.pow(2).mean(-1).reshape(count, folds * length, -1)
        curvature = (weight * squares).sum(-1).mean()
        unsteadiness = (weight * disturbance.pow(2)).sum(-1)
        unsteadiness = unsteadiness + _ANY_FLUCTUATION * curvature * fluctuation.pow(2).sum(-1)
        steadiness = self.steadiness + groups["doubt"][:, None]
        departure = (by_group - groups["default"][:, None]).pow(2).sum(-1)
        penalty = steadiness * unsteadiness + _TOWARDS_DEFAULT * curvature * departure
        move = (action - batch["action"]).reshape(count, folds * length, -1).mean(1)
        return squared_bias, penalty.mean() + _distrust(move, curvature, groups)

    def forward(self, batch: TensorDictBase, groups: TensorDictBase) -> TensorDict:
        squared_bias, penalty = self.loss_actor(groups)
        return TensorDict(loss_actor=squared_bias + penalty, loss_value=self.loss_value(batch))
