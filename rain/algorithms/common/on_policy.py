"""What REINFORCE, PPO and TRPO share: a Gaussian actor, rollouts and advantages."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, TypeVar

import numpy as np
from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.collector import columns
from rain.algorithms.common.lightning_module import Algorithm
from rain.algorithms.common.networks import (
    Gaussian,
    state_critic,
    stochastic_actor,
)
from rain.config.hyperparameters import GaussianActor, OnPolicy
from rain.engine.state import Values
from rain.losses.base import gaussian_kl
from rain.support.arrays import Array

GaussianSettingsT = TypeVar("GaussianSettingsT", bound=GaussianActor)
SettingsT = TypeVar("SettingsT", bound=OnPolicy)


def discounted_sums(values: Array, done: Array, discount: float) -> Array:
    """Sum (step, ...) values backwards in time, starting afresh at each episode's end."""
    sums, carried, following = np.empty(values.shape), discount * (1.0 - done), 0.0
    for step in reversed(range(len(values))):
        sums[step] = following = values[step] + carried[step] * following
    return sums


def standardised(values: Array) -> Array:
    """Return one seed's values with zero mean and unit variance."""
    values = np.ascontiguousarray(values)  # so that the sums' order ignores the other seeds
    return (values - values.mean()) / (values.std() + 1e-8)


def _variance(values: Tensor) -> Tensor:
    return (values - values.mean()).pow(2).mean()


class GaussianAlgorithm(Algorithm[GaussianSettingsT]):
    """The action is tanh of a Gaussian sample. Losses score the sample: tanh cancels in them."""

    def build(self) -> None:
        actor = self.add_actor(self.action_size, self.settings.initial_std)
        self.actor_module = stochastic_actor(actor, Gaussian)
        self.rollout_steps = self.settings.rollout_steps(self.env.model.description)
        self.state.add("sample", self.points, self.action_size)

    def act(self, s: Values) -> Values:
        mean, std = self.gaussian(s, s["observation"])
        sample = mean + std * s["noise"][: self.points]
        return {"sample": sample, "action": sample.tanh()}

    def gather(self) -> Array:
        """Take a step, and return its transitions with the sample in place of the action."""
        transition = self.collector.step(self.explore())
        transition[..., self.collector.fields["action"]] = self.state.read("sample")
        return transition


class OnPolicyAlgorithm(GaussianAlgorithm[SettingsT]):
    """Gathers a rollout, estimates its advantages with a critic, then learns from it."""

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
        steps, actions = self.rollout_steps * self.points, self.action_size
        critic = self.add_network("critic", self.network(self.observation_size, 1))
        self.critic_module = state_critic(critic)
        self.memory["rollout"] = np.zeros(
            (steps, self.state.seeds, self.transition_size), "float32"
        )
        self.judged = columns(loc=actions, scale=actions, action_log_prob=1, state_value=1)
        self.fields = columns(
            observation=self.observation_size,
            action=actions,
            **{name: place.stop - place.start for name, place in self.judged.items()},
            advantage=1,
            value_target=1,
        )
        width = self.fields["value_target"].stop
        self.state.add("transitions", steps, self.transition_size)
        self.state.add("next_value", steps)
        for name, place in self.judged.items():
            self.state.add(name, steps, place.stop - place.start)
        self.state.add("rollout", steps, width)
        self.state.add("minibatch", steps // self.settings.num_minibatches, width)
        self.state.add("kl")

    def advance(self) -> None:
        position = self.history.steps % self.rollout_steps
        rows = slice(position * self.points, (position + 1) * self.points)
        self.memory["rollout"][rows] = self.gather().swapaxes(0, 1)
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
        now, target = Gaussian(*self.gaussian(s, batch["observation"])), batch["value_target"]
        return {
            "critic_loss": terms["loss_critic"],
            "actor_loss": terms["loss_objective"],
            "entropy": now.entropy(),
            "kl": gaussian_kl(batch["loc"], batch["scale"], now.loc, now.scale),
            "explained_variance": 1 - _variance(target - batch["state_value"]) / _variance(target),
        }

    def judge(self, s: Values) -> Values:
        """Step function: what the current networks make of the gathered transitions."""
        batch = self.transitions(s["transitions"])
        loc, scale = self.gaussian(s, batch["observation"])
        return {
            "loc": loc,
            "scale": scale,
            "action_log_prob": Gaussian(loc, scale).log_prob(batch["action"])[:, None],
            "state_value": self.output(s, "critic", batch["observation"]),
            "next_value": self.output(s, "critic", batch["next", "observation"])[:, 0],
        }

    def _estimate_advantages(self) -> None:
        """Generalised advantage estimation (Schulman et al. 2016)."""
        state, gamma, fields = self.state, self.settings.gamma, self.collector.fields
        transitions = self.memory["rollout"].swapaxes(0, 1)
        state.write("transitions", transitions)
        self.run(self.judge)
        reward, terminated, done = (
            transitions[..., fields[name].start] for name in ("reward", "terminated", "done")
        )
        value = state.read("state_value")[..., 0]
        surprise = reward + gamma * (1 - terminated) * state.read("next_value") - value
        by_step = (each.T.reshape(self.rollout_steps, -1) for each in (surprise, done))
        sums = discounted_sums(next(by_step), next(by_step), gamma * self.settings.gae_lambda)
        advantage = sums.reshape(-1, state.seeds).T
        parts = [
            transitions[..., : fields["action"].stop],
            *map(state.read, self.judged),
            np.array([standardised(each) for each in advantage])[..., None],
            (advantage + value)[..., None],
        ]
        state.write("rollout", np.concatenate(parts, -1))

    def epochs(self) -> Iterator[Array]:
        """Yield each epoch's (minibatch, seed, row, field). Rows left over sit that epoch out."""
        settings, seeds = self.settings, self.state.seeds
        count = self.rollout_steps * self.points
        size = count // settings.num_minibatches
        # All are drawn now, so that stopping early does not shift any seed's random numbers.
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
