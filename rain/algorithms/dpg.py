"""Deterministic policy gradient (Silver et al. 2014)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.actor_critic import ActorCritic
from rain.algorithms.common.networks import action_critics, deterministic_actor
from rain.config.hyperparameters import Dpg
from rain.engine.state import Values
from rain.losses.dpg import DPGLoss


class DPG(ActorCritic[Dpg]):
    """Learns from each transition once, as it happens: no replay and no target networks."""

    Settings = Dpg
    loss_weights: ClassVar = {"actor_network_params": "actor", "value_network_params": "critic"}
    loss_inputs: ClassVar = {"gamma": "gamma"}

    def build(self) -> None:
        actor = deterministic_actor(self.add_actor(self.action_size))
        (critic,) = action_critics(self.add_critics())
        self.loss = DPGLoss(actor, critic, self.settings.gamma)
        self.state.add("batch", self.points, self.transition_size)

    def advance(self) -> None:
        self.state.write("batch", self.collector.step(self.explore()))
        self.run(self.update_critic)
        if self.history.steps % self.settings.policy_frequency == 0:
            self.run(self.update_actor)

    def critic_loss(self, batch: TensorDict) -> Tensor:
        return self.loss.loss_value(batch)

    def actor_loss(self, batch: TensorDict) -> tuple[Tensor, Values]:
        return self.loss.loss_actor(batch), {}
