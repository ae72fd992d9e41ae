"""Deterministic policy gradient (Silver et al. 2014), with no replay and no target networks."""

import torch
from tensordict import TensorDict, TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor

from rain.losses.base import ActorLoss, apply, one_step_target


class DPGLoss(ActorLoss):
    """The losses of DPG, for a deterministic actor pi and a critic Q.

    The critic lowers (Q(s, a) - r - gamma Q(s', pi(s')))^2, and the actor lowers -Q(s, pi(s)).
    """

    value_network: TensorDictModule
    value_network_params: TensorDictParams
    target_value_network_params: TensorDictParams

    def __init__(self, actor: TensorDictModule, critic: TensorDictModule, gamma: float) -> None:
        super().__init__(actor)
        self.convert_to_functional(critic, "value_network")
        self.gamma = gamma

    def _value_of_policy(self, states: TensorDictBase) -> Tensor:
        """Return Q(s, pi(s)), with a gradient that reaches only the actor."""
        action = apply(self.actor_network, self.actor_network_params, states)
        chosen = states.select("observation").set("action", action)
        return apply(self.value_network, self.value_network_params.detach(), chosen)

    def loss_value(self, batch: TensorDictBase) -> Tensor:
        """Return the critic's mean squared temporal-difference error."""
        with torch.no_grad():
            next_value = self._value_of_policy(batch["next"])
            target = one_step_target(batch, next_value, self.gamma)
        value = apply(self.value_network, self.value_network_params, batch)
        return (value - target).pow(2).mean()

    def loss_actor(self, batch: TensorDictBase) -> Tensor:
        """Return minus the critic's value of the actor's choice."""
        return -self._value_of_policy(batch).mean()

    def forward(self, batch: TensorDictBase) -> TensorDict:
        return TensorDict(loss_actor=self.loss_actor(batch), loss_value=self.loss_value(batch))
