"""A policy whose network is a user's module."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rain.policies.policy import Policy, to_physical
from rain.rollouts.description import bounds
from rain.rollouts.rollout import EPISODE_MEMORY
from rain.support.arrays import Array
from rain.support.errors import RainError

#: Further weights: a matrix on the scaled inputs, and a factor and an offset on the outputs.
PROJECTION, GAIN, OFFSET = "#projection", "#gain", "#offset"


@dataclass(frozen=True)
class ModulePolicy(Policy):
    """A `Policy` whose network is a `Graph` or an `Unrecorded`. It needs torch."""

    network: Any

    @property
    def memory_size(self) -> int:
        return self.network.memory_size

    @property
    def constants(self) -> dict[str, Array]:
        low, high = bounds(self.actions)
        scaling = {"#centre": self.centre, "#spread": self.spread, "#low": low, "#high": high}
        return scaling | self.weights

    def apply(self, constants: Mapping[str, Any], observation: Any, ops: Any = None) -> Tensor:
        """Return the actions for (row, input) tensors. Any memory follows in both."""
        inputs = len(self.centre)
        actions = len(self.actions)
        scaled = (observation[:, :inputs] - constants["#centre"]) / constants["#spread"]
        if PROJECTION in constants:
            scaled = scaled @ constants[PROJECTION]
        if self.memory_size:
            scaled = torch.cat([scaled, observation[:, inputs:]], -1)
        outputs = self.network(constants, scaled)
        unit_action = (outputs[:, :actions] * constants[GAIN] + constants[OFFSET]).tanh()
        action = to_physical(unit_action, constants["#low"], constants["#high"])
        if self.memory_size:
            return torch.cat([action, outputs[:, -self.memory_size :]], -1)
        return action

    @cached_property
    def _tensors_by_seed(self) -> list[dict[str, Tensor]]:
        seed_axis = self.weights[GAIN].shape[:-1]
        policies = [self.select(index) for index in range(*seed_axis)] if seed_axis else [self]
        return [{name: torch.tensor(x) for name, x in each.constants.items()} for each in policies]

    @torch.inference_mode()
    def step(self, observation: ArrayLike, memory: Array | None = None) -> tuple[Array, Array]:
        x = self._checked(observation)
        if memory is None:
            memory = np.zeros((*x.shape[:-1], self.memory_size))
        seeds = self._tensors_by_seed
        rows = np.concatenate([x, memory], -1)
        by_seed = torch.from_numpy(rows.reshape(len(seeds), -1, rows.shape[-1]))
        found = np.stack([self.apply(*pair).numpy() for pair in zip(seeds, by_seed, strict=True)])
        found = found.reshape(*x.shape[:-1], -1)
        return found[..., : len(self.actions)], found[..., len(self.actions) :]

    def _action(self, observation: Array) -> Array:
        if not self.memory_size:
            return self.step(observation)[0]
        memories = EPISODE_MEMORY.get()
        if memories is None:
            raise RainError(
                "This policy has a memory, so its action depends on earlier steps too. Call "
                "action, memory = policy.step(observation, memory), with None to begin."
            )
        action, memories[id(self)] = self.step(observation, memories.get(id(self)))
        return action

    @property
    def _last_layer(self) -> tuple[str, str]:
        return GAIN, OFFSET
