"""The base class of DPG, DDPG, TD3, SAC and TQC, whose critics predict the value Q(s, a)."""

from abc import abstractmethod
from typing import ClassVar

import torch
from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.agent import SettingsT
from rain.algorithms.common.lightning_module import Algorithm
from rain.engine.functional import gradient
from rain.engine.state import Values


class ActorCritic(Algorithm[SettingsT]):
    """Takes gradient steps on a critic's and an actor's loss, for the "batch" in the state.

    Unless a subclass says otherwise, the actor is deterministic and explores by added noise.
    """

    metrics: ClassVar[tuple[str, ...]] = ("critic_loss", "actor_loss", "q_value")
    #: The setting that holds each trained tensor's learning rate.
    rates: ClassVar[dict[str, str]] = {"actor": "learning_rate", "critic": "learning_rate"}

    @abstractmethod
    def critic_loss(self, batch: TensorDict) -> Tensor:
        """Return the critics' loss. It is called while `self.loss` is bound to one seed.

        For prioritised replay, it weights the samples by the batch's "priority_weight", and puts
        the size of each one's error in the batch as "td_error".
        """

    @abstractmethod
    def actor_loss(self, batch: TensorDict) -> tuple[Tensor, Values]:
        """Return the actor's loss, and details such as "log_prob", while `self.loss` is bound."""

    def exploration(self, s: Values) -> Tensor:
        """Return the noise to add to an action."""
        return s["noise"][: self.points] * s["exploration_noise"]

    def act(self, s: Values) -> Values:
        action = self.output(s, "actor", s["observation"]).tanh()
        return {"action": (action + self.exploration(s)).clamp(-1, 1)}

    def update_critic(self, s: Values) -> Values:
        """Step function: one gradient step on the critics."""
        batch = self.transitions(s["batch"])
        if "priority_weight" in s:
            batch["priority_weight"] = s["priority_weight"]
        with self.bound(s, s["noise"][self.points :]) as weights:
            loss = self.critic_loss(batch)
        grad = gradient(loss, weights["critic"].values())
        new = self.descend(s, "critic", grad, self.rates["critic"])
        if "td_error" in s:
            new["td_error"] = batch.get("td_error", s["td_error"] * torch.nan).view(-1)
        return new

    def update_actor(self, s: Values) -> Values:
        """Step function: take one gradient step on the actor, and then move any targets."""
        with self.bound(s) as weights:
            loss, _ = self.actor_loss(self.transitions(s["batch"]))
        grad = gradient(loss, weights["actor"].values())
        new = self.descend(s, "actor", grad, self.rates["actor"])
        return new if self.optimisers else new | self.update_targets({**s, **new})

    def update_targets(self, s: Values) -> dict[str, Tensor]:
        """Step function: move the target networks a share tau of the way to the trained ones."""
        new = {}
        for name in ("actor", "critic"):
            target = f"target_{name}"
            if target in s:
                new[target] = s[target].lerp(s[name], s["tau"])
        return new

    def measure(self, s: Values) -> Values:
        batch = self.transitions(s["batch"])
        with self.bound(s, s["noise"][self.points :]):
            critic_loss = self.critic_loss(batch)
            actor_loss, details = self.actor_loss(batch)
        taken = self.transitions(s["batch"])  # afresh, since a loss may write into its batch
        q_value = self.output(s, "critic", torch.cat([taken["observation"], taken["action"]], -1))
        measured = {"critic_loss": critic_loss, "actor_loss": actor_loss, "q_value": q_value}
        if "log_alpha" in s:
            measured["entropy"] = -details["log_prob"]
            measured["alpha"] = s["log_alpha"].exp()
        return measured
