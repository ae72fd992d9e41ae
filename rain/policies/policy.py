"""A trained, deterministic policy in physical units. It needs only NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rain.policies.network import NUMPY, Network, Operations
from rain.rollouts.model import Variable, bounds
from rain.support.arrays import Array
from rain.support.errors import RainError


def to_physical(unit_action: Any, low: Any, high: Any) -> Any:
    """Map [-1, 1] onto each action's own bounds."""
    return low + (unit_action + 1.0) * (0.5 * (high - low))


@dataclass(frozen=True)
class Policy:
    """x = (observation - centre) / spread; the network; tanh; then onto the actions' bounds.

    With a leading seed axis on the weights, entry i of the observations goes to seed i.
    """

    network: Network
    weights: dict[str, Array]
    centre: Array
    spread: Array
    observations: tuple[Variable, ...]
    actions: tuple[Variable, ...]

    @property
    def constants(self) -> dict[str, Array]:
        """Every array that `apply` reads, by name."""
        low, high = bounds(self.actions)
        return {
            "centre": self.centre,
            "spread": self.spread,
            "low": low,
            "high": high,
            **self.weights,
        }

    def apply(self, constants: Mapping[str, Any], observation: Any, f: Operations) -> Any:
        """Return the action, on whatever kind of array `f` is for."""
        x = (observation - constants["centre"]) / constants["spread"]
        unit = f.tanh(self.network(constants, x, f))
        return to_physical(unit, constants["low"], constants["high"])

    @cached_property
    def _rows(self) -> dict[str, Array]:
        return {
            name: array if name.startswith("weight") else array[..., None, :]
            for name, array in self.constants.items()
        }

    def __call__(self, observation: ArrayLike) -> Array:
        """Map observations of shape (..., n) to actions of shape (..., m)."""
        x = np.asarray(observation, float)
        if x.shape[-1:] != self.centre.shape:
            raise RainError(
                f"The observation has shape {x.shape}; its last axis must hold "
                f"{len(self.centre)} values, starting with {self.observations[0].name}."
            )
        rows = x.reshape(*self.weights["bias0"].shape[:-1], -1, x.shape[-1])
        return self.apply(self._rows, rows, NUMPY).reshape(*x.shape[:-1], len(self.actions))

    def select(self, index: int | list[int]) -> "Policy":
        """Take one seed, or several, from a policy with a seed axis."""
        return replace(self, weights={name: array[index] for name, array in self.weights.items()})

    def offset(self, offsets: Array) -> "Policy":
        """Return the policy with numbers added to its outputs, before tanh."""
        name = f"bias{self.network.last}"
        return replace(self, weights=self.weights | {name: self.weights[name] + offsets})

    def rescaled(self, centre: Array, spread: Array) -> "Policy":
        """Return the same function, with the change of scaling folded into the first layer."""
        first = self.weights["weight0"]
        folded = {
            "weight0": first * (spread / self.spread)[:, None],
            "bias0": self.weights["bias0"] + ((centre - self.centre) / self.spread) @ first,
        }
        return replace(self, weights=self.weights | folded, centre=centre, spread=spread)
