"""What DDPG, TD3, SAC and TQC share: replay, target networks, and their two kinds of actor."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, TypeVar

import numpy as np
from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.base import Algorithm
from rain.algorithms.common.networks import Layout, mean_and_std
from rain.config.hyperparameters import MaximumEntropy, OffPolicy
from rain.engine.functional import gradient
from rain.engine.state import Values
from rain.support.arrays import Array

SettingsT = TypeVar("SettingsT", bound=OffPolicy)
SoftSettingsT = TypeVar("SoftSettingsT", bound=MaximumEntropy)


class OffPolicyAlgorithm(Algorithm[SettingsT]):
    """Each step stores a transition, samples a batch and updates the critics."""

    def build(self) -> None:
        settings, seeds = self.settings, self.state.seeds
        capacity = min(settings.buffer_size, self.plan.steps)
        self.memory["replay"] = np.zeros((capacity, seeds, self.transition_size), np.float32)
        self._seed_offsets = np.arange(seeds)[:, None]
        self.uniform_size = max(settings.batch_size, self.action_size)
        self.state.add("batch", settings.batch_size, self.transition_size)

    def add_critics(self, outputs: int, ensemble: tuple[int, ...] = ()) -> Layout:
        """Add Q(s, a) networks."""
        inputs = self.observation_size + self.action_size
        return self.add_network("critic", self.layout(inputs, outputs, ensemble=ensemble))

    def advance(self, uniform: Array) -> None:
        settings, replay = self.settings, self.memory["replay"]
        taken = self.history.steps
        warming_up = taken < settings.learning_starts
        action = 2 * uniform[:, : self.action_size] - 1 if warming_up else self.explore()
        replay[taken % settings.buffer_size] = self.collector.step(action)
        step = taken + 1
        if step >= settings.learning_starts:
            stored = min(step, settings.buffer_size)
            times = (uniform[:, : settings.batch_size] * stored).astype(np.intp)
            rows = times * self.state.seeds + self._seed_offsets
            self.state.write("batch", replay.reshape(-1, self.transition_size).take(rows, 0))
            self.learn(step)

    def learn(self, step: int) -> None:
        """Update from the sampled batch."""
        self.run(self.update_critic)
        if step % self.settings.policy_frequency == 0:
            self.run(self.update_actor)

    @abstractmethod
    def update_critic(self, s: Values) -> Values:
        """Step function: one gradient step on the critics."""

    @abstractmethod
    def update_actor(self, s: Values) -> Values:
        """Step function: one gradient step on the actor."""

    def follow(self, s: Values, *networks: str) -> dict[str, Tensor]:
        """Move target networks a share tau of the way to the trained ones."""
        return {f"target_{n}": s[f"target_{n}"].lerp(s[n], s["tau"]) for n in networks}

    def snapshot(self) -> dict[str, Any]:
        saved = super().snapshot()
        saved["memory"]["replay"] = self.memory["replay"][: self.history.steps]
        return saved


class SoftAlgorithm(OffPolicyAlgorithm[SoftSettingsT]):
    """A squashed Gaussian actor that is paid for entropy, at a tuned temperature."""

    loss_weights: ClassVar = {
        "actor_network_params": "actor",
        "qvalue_network_params": "critic",
        "target_qvalue_network_params": "target_critic",
    }
    #: The settings that hold the learning rates of the actor, the critics and the temperature.
    rates: ClassVar[dict[str, str]]

    def build(self) -> None:
        super().build()
        self.noise_rows = 1 + 2 * self.settings.batch_size
        self.add_actor(2 * self.action_size)
        self.add_trained("log_alpha", np.full(self.state.seeds, math.log(self.settings.alpha)))

    @abstractmethod
    def critic_loss(self, batch: TensorDict) -> Tensor:
        """Return the bound loss's term for the critics."""

    def act(self, s: Values) -> Values:
        mean, std = mean_and_std(self.weights(s, "actor"), s["observation"])
        return {"action": (mean + std * s["noise"][:1]).tanh()[0]}

    def learn(self, step: int) -> None:
        super().learn(step)
        if step % self.settings.target_network_frequency == 0:
            self.run(self.update_targets)

    def update_critic(self, s: Values) -> Values:
        noise = s["noise"][1 : 1 + self.settings.batch_size]
        with self.bound(s, noise, log_alpha=s["log_alpha"]) as weights:
            loss = self.critic_loss(self.transitions(s["batch"]))
        grad = gradient(loss, weights["critic"].values())
        return self.descend(s, "critic", grad, self.rates["critic"])

    def update_actor(self, s: Values) -> Values:
        noise = s["noise"][1 + self.settings.batch_size :]
        log_alpha = s["log_alpha"].detach().requires_grad_()
        with self.bound(s, noise, log_alpha=log_alpha) as weights:
            loss, details = self.loss.actor_loss(self.transitions(s["batch"]))
            # The loss is built with a target of zero, which keeps the real one an input.
            entropy_excess = details["log_prob"] + s["target_entropy"] * self.action_size
            alpha_loss = self.loss.alpha_loss(entropy_excess).mean()
        actor_grad = gradient(loss, weights["actor"].values())
        alpha_grad = gradient(alpha_loss, [log_alpha])[0]
        return {
            **self.descend(s, "actor", actor_grad, self.rates["actor"]),
            **self.descend(s, "log_alpha", alpha_grad, self.rates["alpha"]),
        }

    def update_targets(self, s: Values) -> Values:
        """Step function: the soft update of the target critics."""
        return self.follow(s, "critic")
