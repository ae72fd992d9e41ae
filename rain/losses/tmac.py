"""The losses of the time-mean actor-critic."""

from tensordict import TensorDict, TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor

from rain.losses.base import ActorLoss, apply

# Two weak penalties, as shares of the mean curvature. They keep an action steady and near its
# default even if it does little to what is scored.
_FLUCTUATION_WEIGHT = 0.1
_DEPARTURE_WEIGHT = 1e-3
#: How far, in half-ranges, G is trusted from the past actions. Coupled points answer more strongly
#: together than one does alone, and early estimates are rough, so a longer move could run away.
_TRUSTED_MOVE = 0.5
_STIFFNESS = 20.0  # of the penalty beyond that distance
_TINY = 1e-20  # keeps a denominator above zero
_LEAST_POOL_WEIGHT = 1e-3  # of a group's own, so that rounding counts for nothing in a pool of one
#: A pattern in G is used if its variance is over this many times that of its noise.
_LEAST_SIGNAL_TO_NOISE = 3.0


def _effect(sensitivity: Tensor, change: Tensor) -> Tensor:
    """Return G times a (row, action) change of the actions, as (row, value)."""
    return (sensitivity * change[:, None]).sum(-1)


def _long_move_penalty(move: Tensor, curvature: Tensor, groups: TensorDictBase) -> Tensor:
    """Penalise (group, action) moves beyond the trusted distance, enough to outweigh the bias."""
    squared_bias = (groups["bias_weight"] * groups["bias"].pow(2)).sum(-1).mean()
    slope = (curvature * squared_bias).sqrt()
    beyond = (move.abs() - _TRUSTED_MOVE).relu()
    return _STIFFNESS * (curvature + slope) * beyond.pow(2).sum(-1).mean()


def _pooled_shift(shift: Tensor, groups: TensorDictBase) -> Tensor:
    """Return the (group, value) shift of the mean over the area that each group's bias covers.

    In a coarse cell that is the mean shift of the other groups there, whose noise is independent.
    Elsewhere it is the group's own. Pools are whole numbers, and -1 means no pool, so the two
    masks below are exactly 0 or 1.
    """
    pool = groups["pool"].t()
    weight = groups["bias_weight"].t()
    own = shift.t()
    same_pool = (1 - (pool[:, :, None] - pool[:, None]).abs()).relu()
    others_total = (same_pool * (weight * own)[:, None]).sum(-1) - weight * own
    others_weight = (same_pool * weight[:, None]).sum(-1) - weight
    others_mean = others_total / (others_weight + _LEAST_POOL_WEIGHT * weight + _TINY)
    has_no_pool = (-pool).relu()
    return (others_mean + has_no_pool * (own - others_mean)).t()


def _predicted_squared_bias(shift: Tensor, groups: TensorDictBase) -> Tensor:
    """Return the weighted squared bias after a (group, fold, value) shift, less the weather's."""
    mean_shift = shift.mean(1)
    bias = groups["bias"] + mean_shift
    squares = bias * bias
    if "pool" in groups.keys():  # noqa: SIM118
        squares = squares + mean_shift * (_pooled_shift(mean_shift, groups) - mean_shift)
    weather_share = groups["luck"] * (shift[:, 0] - shift[:, 1]) / 2
    return (groups["bias_weight"] * (squares - weather_share)).sum(-1).mean()


class TMACLoss(ActorLoss):
    """The losses of TMAC's critic and actor.

    The critic learns G(s), the change in each scored value's mean for a unit of each action. It
    lowers (V(s) + G(s) noise - response)^2, where the noise is that of exploration. It has two
    estimates of G, each from half of the decisions, so that their difference shows G's own noise.

    The actor lowers the squared bias that the critic predicts for the policy pi, and a penalty:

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
        baseline, first, second = self._critic(batch, self.value_network_params)
        sensitivity = first + batch["half"][..., None] * (second - first)
        predicted = baseline + _effect(sensitivity, batch["noise"])
        return (predicted - batch["response"]).pow(2).mean()

    def _sensitivity(self, batch: TensorDictBase) -> Tensor:
        """Return G, with only as much of its dependence on the state as both halves confirm."""
        _, first, second = self._critic(batch, self.value_network_params.detach())
        average = (first + second) / 2
        pattern = average - average.mean(0)
        noise_variance = ((first - second) / 2).pow(2).mean(0)
        noise_share = noise_variance / (pattern.pow(2).mean(0) + _TINY)
        share_removed = (_LEAST_SIGNAL_TO_NOISE * noise_share).clamp(max=1.0)
        return average - share_removed * pattern

    def loss_actor(self, groups: TensorDictBase) -> tuple[Tensor, Tensor]:
        """Return the predicted squared bias, and the sum of the penalties.

        Args:
            groups: Past decisions, with "observation" and "action" shaped (group, fold, decision,
                field). It also holds each group's "default" action, and the statistics that
                `rain.algorithms.means.replay.Groups` describes.
        """
        count, folds, length, _ = groups["action"].shape
        by_fold = (count, folds, length, -1)
        by_group = (count, folds * length, -1)
        rows = {name: groups[name].flatten(0, 2) for name in ("observation", "action")}
        batch = TensorDict(rows, [count * folds * length])
        action = apply(self.actor_network, self.actor_network_params, batch)
        sensitivity = self._sensitivity(batch)

        # The bias that the policy would have left, had it taken these decisions.
        shift = _effect(sensitivity, action - batch["action"]).reshape(by_fold).mean(2)
        squared_bias = _predicted_squared_bias(shift, groups)

        # How much the policy's fluctuations would disturb what is scored.
        group_action = action.reshape(by_group)
        fluctuation = group_action - group_action.mean(1, keepdim=True)
        weight = groups["weight"][:, None]
        disturbance = _effect(sensitivity, fluctuation.flatten(0, 1)).reshape(by_group)
        squared_sensitivity = sensitivity.pow(2).mean(-1).reshape(by_group)
        curvature = (weight * squared_sensitivity).sum(-1).mean()
        unsteadiness = (weight * disturbance.pow(2)).sum(-1)
        unsteadiness = unsteadiness + _FLUCTUATION_WEIGHT * curvature * fluctuation.pow(2).sum(-1)
        steadiness = self.steadiness + groups["doubt"][:, None]

        # How far the policy is from the default action, and from the past actions.
        departure = (group_action - groups["default"][:, None]).pow(2).sum(-1)
        penalty = steadiness * unsteadiness + _DEPARTURE_WEIGHT * curvature * departure
        move = (action - batch["action"]).reshape(by_group).mean(1)
        return squared_bias, penalty.mean() + _long_move_penalty(move, curvature, groups)

    def forward(self, batch: TensorDictBase, groups: TensorDictBase) -> TensorDict:
        squared_bias, penalty = self.loss_actor(groups)
        return TensorDict(loss_actor=squared_bias + penalty, loss_value=self.loss_value(batch))
