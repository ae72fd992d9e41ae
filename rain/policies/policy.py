"""A trained, deterministic policy in physical units. It needs only NumPy."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rain.models.model import Variable, bounds
from rain.support.arrays import Array
from rain.support.errors import RainError


def to_physical(unit_action: Array, low: Array, high: Array) -> Array:
    """Map [-1, 1] onto each action's own bounds."""
    return low + (unit_action + 1.0) * (0.5 * (high - low))


@dataclass(frozen=True)
class Policy:
    """x = (observation - centre) / spread; ReLU layers; tanh; then onto the actions' bounds.

    Each layer is a (weight, bias) pair that gives `x @ weight + bias`. With a leading seed axis
    on the layers, row i of the observations goes to seed i.
    """

    layers: tuple[tuple[Array, Array], ...]
    centre: Array
    spread: Array
    observations: tuple[Variable, ...]
    actions: tuple[Variable, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "_bounds", bounds(self.actions))

    def __call__(self, observation: ArrayLike) -> Array:
        """Map observations of shape (..., n) to actions of shape (..., m)."""
        x = np.asarray(observation, float)
        if x.shape[-1:] != self.centre.shape:
            raise RainError(
                f"The observation has shape {x.shape}; its last axis must hold "
                f"{len(self.centre)} values, starting with {self.observations[0].name}."
            )
        x = ((x - self.centre) / self.spread)[..., None, :]
        for depth, (weight, bias) in enumerate(self.layers):
            x = (np.maximum(x, 0.0) if depth else x) @ weight + bias[..., None, :]
        return to_physical(np.tanh(x[..., 0, :]), *vars(self)["_bounds"])

    def select(self, index: int | list[int]) -> "Policy":
        """Take one seed, or several, from a policy with a seed axis."""
        return replace(self, layers=tuple((w[index], b[index]) for w, b in self.layers))
