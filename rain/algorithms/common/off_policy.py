"""The base classes of DDPG, TD3, SAC and TQC, which learn from a replay buffer of transitions."""

import math
from typing import Any, ClassVar, TypeVar

import numpy as np
from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.actor_critic import ActorCritic
from rain.algorithms.common.torchrl_replay import TorchRLReplay
from rain.config.hyperparameters import MaximumEntropy, OffPolicy
from rain.engine.functional import gradient
from rain.engine.state import Values
from rain.support.arrays import Array

SettingsT = TypeVar("SettingsT", bound=OffPolicy)
SoftSettingsT = TypeVar("SoftSettingsT", bound=MaximumEntropy)


class OffPolicyAlgorithm(ActorCritic[SettingsT]):
    """Each step stores its transitions, samples a batch and updates the critics."""

    def build(self) -> None:
        settings = self.settings
        seeds = self.state.seeds
        capacity = min(settings.buffer_size, self.config.steps * self.points)
        self.memory["replay"] = np.zeros((capacity, seeds, self.transition_size), np.float32)
        self._seed_offsets = np.arange(seeds)[:, None]
        # A step's uniform numbers choose its batch, or during the warm-up its actions.
        self.uniform_size = max(settings.batch_size, self.points * self.action_size)
        self.state.add("batch", settings.batch_size, self.transition_size)
        self.torchrl_replay = TorchRLReplay(self) if settings.replay_buffer else None
        # An actor that was started somewhere on purpose explores from there.
        self._warms_up_at_random = (
            settings.initial_action == "middle"
            and not self.config.start_from
            and not (settings.actor and settings.actor.is_trained)
            and not self.collector.visits  # the reward for means must know the noise
        )

    def advance(self) -> None:
        settings = self.settings
        steps_before = self.history.steps
        if steps_before < settings.learning_starts and self._warms_up_at_random:
            action = self._random_action()
        else:
            action = self.explore()
        transitions = self.collector.step(action)
        self._store(transitions.swapaxes(0, 1), steps_before * self.points)
        if self.torchrl_replay:
            self.torchrl_replay.store(transitions)
        if steps_before + 1 < settings.learning_starts:
            return

        uniform = self.uniform
        for repeat in range(settings.updates_per_step):
            if repeat > 0:  # the step's own random numbers have been used
                (uniform,) = self.streams.uniform(1, settings.batch_size, purpose="repeats")
                (noise,) = self.streams.normal(
                    1, self.noise_rows, self.action_size, purpose="repeats"
                )
                self.state.write("noise", noise)
            turn = steps_before * settings.updates_per_step + repeat + 1
            if self.torchrl_replay:
                with self.torchrl_replay.sampled(turn):
                    self.learn(turn)
            else:
                self._sample(uniform[:, : settings.batch_size])
                self.learn(turn)

    def _random_action(self) -> Array:
        """Return (seed, point, action) numbers that are uniform over [-1, 1)."""
        uniform = self.uniform[:, : self.points * self.action_size]
        return 2 * uniform.reshape(self.state.seeds, self.points, self.action_size) - 1

    def _store(self, rows: Array, count: int) -> None:
        """Write (point, seed, field) rows over the oldest, after `count` earlier ones."""
        replay = self.memory["replay"]
        start = count % self.settings.buffer_size
        fitting = min(len(rows), self.settings.buffer_size - start)
        replay[start : start + fitting] = rows[:fitting]
        if fitting < len(rows):
            self._store(rows[fitting:], 0)

    def _sample(self, uniform: Array) -> None:
        """Fill the state's "batch" from the replay buffer, given (seed, row) numbers in [0, 1)."""
        stored = min(self.history.steps * self.points, self.settings.buffer_size)
        rows = (uniform * stored).astype(np.intp) * self.state.seeds + self._seed_offsets
        transitions = self.memory["replay"].reshape(-1, self.transition_size)
        self.state.write("batch", transitions.take(rows, 0))

    def learn(self, turn: int) -> None:
        """Update from the sampled batch. `turn` rises by `updates_per_step` at every step."""
        self.run(self.update_critic)
        if turn % self.settings.policy_frequency == 0:
            self.run(self.update_actor)
            if self.optimisers and "target_actor" in self.networks:  # they move after the actor
                self.run(self.update_targets)

    def snapshot(self) -> dict[str, Any]:
        saved = super().snapshot()
        filled = self.history.steps * self.points
        saved["memory"]["replay"] = self.memory["replay"][:filled]
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        if self.torchrl_replay:
            self.torchrl_replay.refill()


class SoftAlgorithm(OffPolicyAlgorithm[SoftSettingsT]):
    """The base of SAC and TQC, whose squashed Gaussian actor is paid for its entropy.

    The price of entropy is the temperature alpha, which is tuned along with the actor.
    """

    loss_weights: ClassVar = {
        "actor_network_params": "actor",
        "qvalue_network_params": "critic",
        "target_qvalue_network_params": "target_critic",
    }
    loss_inputs: ClassVar = {"log_alpha": "log_alpha"}
    metrics: ClassVar = (*ActorCritic.metrics, "entropy", "alpha")

    def build(self) -> None:
        super().build()
        self.noise_rows += 2 * self.settings.batch_size  # for the critics' loss, then the actor's
        self.add_actor(2 * self.action_size)  # a mean and a log standard deviation for each action
        self.add_trained("log_alpha", np.full(self.state.seeds, math.log(self.settings.alpha)))

    def actor_loss(self, batch: TensorDict) -> tuple[Tensor, Values]:
        return self.loss.actor_loss(batch)

    def act(self, s: Values) -> Values:
        mean, std = self.gaussian(s, s["observation"])
        return {"action": (mean + std * s["noise"][: self.points]).tanh()}

    def learn(self, turn: int) -> None:
        super().learn(turn)
        if turn % self.settings.target_network_frequency == 0:
            self.run(self.update_targets)

    def update_actor(self, s: Values) -> Values:
        """Step function: take one gradient step on the actor, and one on the temperature."""
        noise = s["noise"][self.points + self.settings.batch_size :]
        log_alpha = s["log_alpha"].detach().requires_grad_()
        with self.bound(s, noise, log_alpha=log_alpha) as weights:
            loss, details = self.actor_loss(self.transitions(s["batch"]))
            # The loss is built with a target of zero, which keeps the real one an input.
            entropy_shortfall = details["log_prob"] + s["target_entropy"] * self.action_size
            alpha_loss = self.loss.alpha_loss(entropy_shortfall).mean()
        actor_grad = gradient(loss, weights["actor"].values())
        alpha_grad = gradient(alpha_loss, [log_alpha])[0]
        return {
            **self.descend(s, "actor", actor_grad, self.rates["actor"]),
            **self.descend(s, "log_alpha", alpha_grad, self.rates["alpha"]),
        }
