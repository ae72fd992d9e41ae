"""The base classes of REINFORCE, PPO and TRPO, which learn from their latest rollout alone."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, TypeVar

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor
from torchrl.modules import TanhNormal

from rain.algorithms.common.collector import columns
from rain.algorithms.common.lightning_module import Algorithm
from rain.algorithms.common.networks import (
    Gaussian,
    SquashedGaussian,
    memory_size,
    state_critic,
    stochastic_actor,
)
from rain.algorithms.modules.memories import Memories
from rain.config.hyperparameters import GaussianActor, OnPolicy
from rain.engine.state import Values
from rain.losses.base import gaussian_kl
from rain.support.arrays import Array
from rain.support.errors import RainError

GaussianSettingsT = TypeVar("GaussianSettingsT", bound=GaussianActor)
SettingsT = TypeVar("SettingsT", bound=OnPolicy)

_LEAST_STD = 1e-8  # keeps equal values from dividing by zero when they are standardised


def discounted_sums(values: Array, done: Array, discount: float) -> Array:
    """Sum (step, ...) values backwards in time, starting afresh at each episode's end."""
    sums = np.empty(values.shape)
    carried = discount * (1.0 - done)
    running_sum = 0.0
    for step in reversed(range(len(values))):
        running_sum = values[step] + carried[step] * running_sum
        sums[step] = running_sum
    return sums


def standardised(values: Array) -> Array:
    """Return one seed's values with zero mean and unit variance."""
    values = np.ascontiguousarray(values)  # so that the sums' order ignores the other seeds
    return (values - values.mean()) / (values.std() + _LEAST_STD)


def _variance(values: Tensor) -> Tensor:
    return (values - values.mean()).pow(2).mean()


class GaussianAlgorithm(Algorithm[GaussianSettingsT]):
    """An algorithm whose action is tanh of a Gaussian sample.

    The losses use the density of the sample. That of the action differs by the slope of tanh, which
    does not depend on the weights, and so cancels.
    """

    def build(self) -> None:
        actor = self.add_actor(self.action_size, self.settings.initial_std)
        self.actor_module = stochastic_actor(actor, Gaussian)
        self.rollout_steps = self.settings.rollout_steps(self.env.model.description)
        self.state.add("sample", self.points, self.action_size)

    def connect_loss(self) -> None:
        super().connect_loss()
        actor = getattr(self.loss, "actor_network", self.actor_module)
        kinds = [getattr(part, "distribution_class", None) for part in actor.modules()]
        if TanhNormal in kinds or SquashedGaussian in kinds:
            raise RainError(
                f"{self.settings.label} applies tanh to a Gaussian's sample itself. Give its actor "
                "TorchRL's IndependentNormal as the distribution."
            )
        if memory_size(self.networks["actor"]) and self.settings.smoothness:
            raise RainError("An actor with a memory cannot take 'smoothness'. Leave that out.")

    def act(self, s: Values) -> Values:
        mean, std = self.gaussian(s, s["observation"])
        sample = mean + std * s["noise"][: self.points]
        return {"sample": sample, "action": sample.tanh()}

    def sample_and_step(self) -> Array:
        """Take a step, and return its transitions with the sample in place of the action."""
        action = self.explore()
        transitions = self.collector.step(action)
        transitions[..., self.collector.fields["action"]] = self.state.read("sample")
        return transitions


class OnPolicyAlgorithm(GaussianAlgorithm[SettingsT]):
    """Plays a rollout, estimates its advantages with a critic V(s), and then learns from it."""

    loss_weights: ClassVar = {"actor_network_params": "actor", "critic_network_params": "critic"}
    metrics: ClassVar[tuple[str, ...]] = (
        "critic_loss",
        "actor_loss",
        "entropy",
        "kl",
        "explained_variance",
    )

    def build(self) -> None:
        super().build()
        remembered = memory_size(self.networks["actor"])
        inputs = self.observation_size + remembered
        critic = self.add_network("critic", self.network(inputs, 1))
        self.critic_module = state_critic(critic)

        rows = self.rollout_steps * self.points
        minibatch_rows = rows // self.settings.num_minibatches
        self.memories = None
        if remembered:
            length = getattr(self.settings, "sequence_length", 1)
            self.memories = Memories(
                self.state, self.rollout_steps, self.points, remembered, length
            )
            self.memory["memories"] = self.memories.stored
            minibatch_rows = self.memories.minibatch_rows(self.settings.num_minibatches)
        actions = self.action_size
        self.memory["rollout"] = np.zeros((rows, self.state.seeds, self.transition_size), "float32")
        # The width of each thing that `predict_rollout` records about a transition.
        self._predictions = {
            "loc": actions,
            "scale": actions,
            "action_log_prob": 1,
            "state_value": 1,
        }
        self.fields = columns(
            observation=inputs,
            action=actions,
            **self._predictions,
            advantage=1,
            value_target=1,
        )
        row_width = self.fields["value_target"].stop
        self.state.add("transitions", rows, self.transition_size)
        self.state.add("next_value", rows)
        for name, width in self._predictions.items():
            self.state.add(name, rows, width)
        self.state.add("rollout", rows, row_width)
        self.state.add("minibatch", minibatch_rows, row_width)
        self.state.add("kl")

    def act(self, s: Values) -> Values:
        if not self.memories:
            return super().act(s)
        actor = self.module_networks["actor"]
        inputs = torch.cat([s["observation"], s["memory"]], -1)
        memory = actor.output(self.tensors(s, "actor"), inputs)[:, -actor.memory_size :]
        return {**super().act({**s, "observation": inputs}), "next_memory": memory}

    def advance(self) -> None:
        position = self.history.steps % self.rollout_steps
        rows = slice(position * self.points, (position + 1) * self.points)
        transitions = self.sample_and_step()
        self.memory["rollout"][rows] = transitions.swapaxes(0, 1)
        if self.memories:
            self.memories.note_step(rows, transitions[..., self.collector.fields["done"]])
        if position == self.rollout_steps - 1:
            self._estimate_advantages()
            self.learn()

    @abstractmethod
    def learn(self) -> None:
        """Update from the "rollout" in the state."""

    def measure(self, s: Values) -> Values:
        batch = self.samples(s["rollout"])
        with self.bound(s):
            terms = self.loss(self.samples(s["rollout"]))
        mean, std = self.gaussian(s, batch["observation"])
        target = batch["value_target"]
        return {
            "critic_loss": terms["loss_critic"],
            "actor_loss": terms["loss_objective"],
            "entropy": Gaussian(mean, std).entropy(),
            "kl": gaussian_kl(batch["loc"], batch["scale"], mean, std),
            "explained_variance": 1 - _variance(target - batch["state_value"]) / _variance(target),
        }

    def predict_rollout(self, s: Values) -> Values:
        """Step function: record the policy and the values at each transition, before any update."""
        batch = self.transitions(s["transitions"])
        if self.memories:
            for when, part in enumerate([batch, batch["next"]]):
                part["observation"] = self.memories.inputs(s, part["observation"], when)
        loc, scale = self.gaussian(s, batch["observation"])
        return {
            "loc": loc,
            "scale": scale,
            "action_log_prob": Gaussian(loc, scale).log_prob(batch["action"])[:, None],
            "state_value": self.output(s, "critic", batch["observation"]),
            "next_value": self.output(s, "critic", batch["next", "observation"])[:, 0],
        }

    def _estimate_advantages(self) -> None:
        """Fill the state's "rollout" by generalised advantage estimation (Schulman et al. 2016)."""
        state = self.state
        gamma = self.settings.gamma
        fields = self.collector.fields
        transitions = self.memory["rollout"].swapaxes(0, 1)  # (seed, row, field)
        state.write("transitions", transitions)
        remembered = []
        if self.memories:
            state.write("memories", self.memories.stored.swapaxes(0, 1))
            remembered.append(state.read("memories")[:, :, 0])
        self.run(self.predict_rollout)

        reward = transitions[..., fields["reward"].start]
        terminated = transitions[..., fields["terminated"].start]
        done = transitions[..., fields["done"].start]
        value = state.read("state_value")[..., 0]
        td_error = reward + gamma * (1 - terminated) * state.read("next_value") - value

        # Each point of each seed is summed through time on its own.
        td_error_by_step = td_error.T.reshape(self.rollout_steps, -1)
        done_by_step = done.T.reshape(self.rollout_steps, -1)
        sums = discounted_sums(td_error_by_step, done_by_step, gamma * self.settings.gae_lambda)
        advantage = sums.reshape(-1, state.seeds).T
        standardised_advantage = np.array([standardised(of_seed) for of_seed in advantage])
        value_target = advantage + value

        parts = [
            transitions[..., fields["observation"]],
            *remembered,
            transitions[..., fields["action"]],
            *(state.read(name) for name in self._predictions),
            standardised_advantage[..., None],
            value_target[..., None],
        ]
        state.write("rollout", np.concatenate(parts, -1))

    def epochs(self) -> Iterator[Array]:
        """Yield each epoch's (minibatch, seed, row, field). Rows left over sit that epoch out."""
        settings = self.settings
        seeds = self.state.seeds
        count = self.rollout_steps * self.points
        size = self.state.tensors["minibatch"].shape[1]
        # All are drawn now, so that stopping early does not shift any seed's random numbers.
        if self.memories:
            orders = self.memories.orders(
                self.streams, settings.update_epochs, settings.num_minibatches
            )
        else:
            orders = self.streams.permutations(settings.update_epochs, count)
        rollout = self.state.read("rollout")
        for order in orders[..., : size * settings.num_minibatches]:
            rows = order + count * np.arange(seeds)[:, None]
            shuffled = rollout.reshape(-1, rollout.shape[-1]).take(rows, 0)
            yield shuffled.reshape(seeds, settings.num_minibatches, size, -1).swapaxes(0, 1)

    def samples(self, rows: Tensor) -> TensorDict:
        """Lay out rows of a rollout as TorchRL expects."""
        parts = {name: rows[:, place] for name, place in self.fields.items()}
        parts["action_log_prob"] = parts["action_log_prob"][:, 0]
        return TensorDict(parts, [len(rows)])
