"""Deterministic policy gradient (Silver et al. 2014)."""

from typing import ClassVar

from rain.algorithms.common.base import Algorithm
from rain.algorithms.common.networks import action_critics, deterministic_actor, mlp
from rain.config.hyperparameters import Dpg
from rain.engine.functional import gradient
from rain.engine.state import Values
from rain.losses.dpg import DPGLoss
from rain.support.arrays import Array


class DPG(Algorithm[Dpg]):
    """Learns from each transition once, as it happens: no replay and no target networks."""

    loss_weights: ClassVar = {"actor_network_params": "actor", "value_network_params": "critic"}
    loss_inputs: ClassVar = {"gamma": "gamma"}

    def build(self) -> None:
        actor = deterministic_actor(self.add_actor(self.action_size))
        layout = self.layout(self.observation_size + self.action_size, 1)
        (critic,) = action_critics(self.add_network("critic", layout))
        self.loss = DPGLoss(actor, critic, self.settings.gamma)
        self.state.add("batch", 1, self.transition_size)

    def advance(self, uniform: Array) -> None:
        self.state.write("batch", self.collector.step(self.explore())[:, None])
        self.run(self.update_critic)
        if self.history.steps % self.settings.policy_frequency == 0:
            self.run(self.update_actor)

    def act(self, s: Values) -> Values:
        action = mlp(self.weights(s, "actor"), s["observation"]).tanh()[0]
        return {"action": (action + s["noise"][0] * s["exploration_noise"]).clamp(-1, 1)}

    def update_critic(self, s: Values) -> Values:
        """Step function: one temporal-difference step."""
        with self.bound(s) as weights:
            loss = self.loss.loss_value(self.transitions(s["batch"]))
        return self.descend(
            s, "critic", gradient(loss, weights["critic"].values()), "learning_rate"
        )

    def update_actor(self, s: Values) -> Values:
        """Step function: one step up the critic's slope."""
        with self.bound(s) as weights:
            loss = self.loss.loss_actor(self.transitions(s["batch"]))
        return self.descend(s, "actor", gradient(loss, weights["actor"].values()), "learning_rate")
