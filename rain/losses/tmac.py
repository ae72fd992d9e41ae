"""The losses of the time-mean actor-critic."""

from tensordict import TensorDict, TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor

from rain.losses.base import ActorLoss, apply

# Shares of the actions' mean curvature, which hold an action that does little to what is scored.
_ANY_FLUCTUATION = 0.1
_TOWARDS_DEFAULT = 1e-3


class TMACLoss(ActorLoss):
    """The critic learns G(s), the change in each scored value's mean for a unit of each action.

    Critic: (V(s) + G(s) noise - response)^2, where the noise is that of exploration.
    Actor: the squared bias that the critic predicts for the policy pi, and a penalty:

        shift = mean[G(s) (pi(s) - a)]
        loss = (b + shift)^2 - (b1 - b2) (shift1 - shift2) / 2
               + steadiness mean[(G(s) (pi(s) - mean pi))^2]

    The means are over past decisions a, at one point and in one season, whose bias was b. Part of
    b is weather, so its square alone would pay the policy to damp that. The second term takes this
    back out: 1 and 2 are alternate visits, which share the bias but not the weather.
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

    def _critic(self, batch: TensorDictBase, weights: TensorDictBase) -> tuple[Tensor, Tensor]:
        """Return V as (row, value), and G as (row, value, action)."""
        outputs = apply(self.value_network, weights, batch)
        actions = batch["action"].shape[-1]
        values = outputs.shape[-1] // (1 + actions)
        return outputs[:, :values], outputs[:, values:].reshape(-1, values, actions)

    def loss_value(self, batch: TensorDictBase) -> Tensor:
        """Return the critic's mean squared error."""
        usual, sensitivity = self._critic(batch, self.value_network_params)
        predicted = usual + (sensitivity * batch["noise"][:, None]).sum(-1)
        return (predicted - batch["response"]).pow(2).mean()

    def loss_actor(self, groups: TensorDictBase) -> tuple[Tensor, Tensor]:
        """Return the predicted squared bias, and the penalty."""
        count, folds, length, _ = groups["action"].shape
        rows = {name: groups[name].flatten(0, 2) for name in ("observation", "action")}
        batch = TensorDict(rows, [count * folds * length])
        action = apply(self.actor_network, self.actor_network_params, batch)
        sensitivity = self._critic(batch, self.value_network_params.detach())[1]

        def effect(change: Tensor) -> Tensor:
            return (sensitivity * change[:, None]).sum(-1)

        shift = effect(action - batch["action"]).reshape(count, folds, length, -1).mean(2)
        bias = groups["bias"] + shift.mean(1)
        luck = groups["luck"] * (shift[:, 0] - shift[:, 1]) / 2
        squared_bias = (groups["bias_weight"] * (bias * bias - luck)).sum(-1).mean()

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
        return squared_bias, penalty.mean()

    def forward(self, batch: TensorDictBase, groups: TensorDictBase) -> TensorDict:
        squared_bias, penalty = self.loss_actor(groups)
        return TensorDict(loss_actor=squared_bias + penalty, loss_value=self.loss_value(batch))
