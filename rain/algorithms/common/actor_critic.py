"""What the algorithms with a critic Q(s, a) share: a step on each loss, for the state's "batch"."""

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
    """Unless a subclass says otherwise, the actor is deterministic and explores by added noise."""

    metrics: ClassVar[tuple[str, ...]] = ("critic_loss", "actor_loss", "q_value")
    #: The setting that holds each trained tensor's learning rate.
    rates: ClassVar[dict[str, str]] = {"actor": "learning_rate", "critic": "learning_rate"}

    @abstractmethod
    def critic_loss(self, batch: TensorDict) -> Tensor:
        """Return the bound loss's term for the critics."""

    @abstractmethod
    def actor_loss(self, batch: TensorDict) -> tuple[Tensor, Values]:
        """Return the bound loss's term for the actor, and details such as "log_prob"."""

    def exploration(self, s: Values) -> Tensor:
        """Return the noise to add to an action."""
        return s["noise"][: self.points] * s["exploration_noise"]

    def act(self, s: Values) -> Values:
        action = self.output(s, "actor", s["observation"]).tanh()
        return {"action": (action + self.exploration(s)).clamp(-1, 1)}

    def update_critic(self, s: Values) -> Values:
        """Step function: one gradient step on the critics."""
        with self.bound(s, s["noise"][self.points :]) as weights:
            loss = self.critic_loss(self.transitions(s["batch"]))
        grad = gradient(loss, weights["critic"].values())
        return self.descend(s, "critic", grad, self.rates["critic"])

    def update_actor(self, s: Values) -> Values:
        """Step function: one step up the critic's slope. Any targets then follow."""
        with self.bound(s) as weights:
            loss, _ = self.actor_loss(self.transitions(s["batch"]))
        new = self.descend(
            s, "actor", gradient(loss, weights["actor"].values()), self.rates["actor"]
        )
        return new | self.update_targets({**s, **new})

    def update_targets(self, s: Values) -> dict[str, Tensor]:
        """Step function: move target networks a share tau of the way to the trained ones."""
        followed = (name for name in ("actor", "critic") if f"target_{name}" in s)
        return {f"target_{n}": s[f"target_{n}"].lerp(s[n], s["tau"]) for n in followed}

    def measure(self, s: Values) -> Values:
        batch = self.transitions(s["batch"])
        with self.bound(s, s["noise"][self.points :]):
            critic_loss, (actor_loss, details) = self.critic_loss(batch), self.actor_loss(batch)
        taken = self.transitions(s["batch"])
        q_value = self.output(s, "critic", torch.cat([taken["observation"], taken["action"]], -1))
        found = {"critic_loss": critic_loss, "actor_loss": actor_loss, "q_value": q_value}
        if "log_alpha" in s:
            found |= {"entropy": -details["log_prob"], "alpha": s["log_alpha"].exp()}
        return found
