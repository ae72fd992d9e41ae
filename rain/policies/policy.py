"""A trained, deterministic policy in physical units. It needs only NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rain.policies.network import NUMPY, Network, Operations
from rain.rollouts.description import Variable, bounds
from rain.support.arrays import Array
from rain.support.errors import RainError


def to_physical(unit_action: Any, low: Any, high: Any) -> Any:
    """Return an action in physical units, by mapping [-1, 1] linearly onto its bounds."""
    return low + (unit_action + 1.0) * (0.5 * (high - low))


@dataclass(frozen=True)
class Policy:
    r"""A trained policy: the function that sets a model's parameters from what it observes.

    `rain.load_policy` returns one, so you need not make it yourself. Call it with an observation
    to get the parameters, which reinforcement learning calls the action. Both are in physical
    units. It adds no exploration noise, so the same observation always gives the same action:

    .. math::

        u = \tanh\left(\mathrm{network}\left(
            \frac{\mathrm{observation} - \mathrm{centre}}{\mathrm{spread}}\right)\right),
        \qquad
        \mathrm{action} = \mathrm{low} + \frac{u + 1}{2} (\mathrm{high} - \mathrm{low})

    Args:
        network: The sizes and the kind of the neural network's layers.
        weights: The network's weights, by name. During training they have a leading axis of
            seeds, and so must the observations.
        centre: A typical value of each observed variable.
        spread: A typical departure of each observed variable from its centre.
        observations: The variables that the policy reads, in order. Each has a `name`, `units`,
            and the bounds `low` and `high`.
        actions: The parameters that the policy sets, in order, described in the same way.

    Example:
        >>> import rain
        >>> run = rain.train("tqc_scbc", steps=2000, progress=False)
        >>> policy = rain.load_policy(run.path)
        >>> [(action.name, action.low, action.high) for action in policy.actions]
        [('heating', -1.0, 1.0)]
        >>> policy([0.45]).shape
        (1,)
    """

    network: Network
    weights: dict[str, Array]
    centre: Array
    spread: Array
    #: The variables that the policy reads, in order, each with `name`, `units`, `low` and `high`.
    observations: tuple[Variable, ...]
    #: The parameters that the policy sets, in order, each with `name`, `units`, `low` and `high`.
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

    def apply(self, constants: Mapping[str, Any], observation: Any, ops: Operations) -> Any:
        """Return the action, computed on any kind of array: NumPy's, torch's or an exporter's.

        The `constants` and the observation must be of that kind, and `ops` must suit it.
        """
        scaled = (observation - constants["centre"]) / constants["spread"]
        unit_action = ops.tanh(self.network(constants, scaled, ops))
        return to_physical(unit_action, constants["low"], constants["high"])

    @cached_property
    def _broadcast_constants(self) -> dict[str, Array]:
        """The constants, with an axis added to each vector so that it applies to many rows."""
        return {
            name: array if name.startswith("weight") else array[..., None, :]
            for name, array in self.constants.items()
        }

    def __call__(self, observation: ArrayLike, *others: Any) -> Array:
        """Return the parameters that the policy sets for an observation, or for many at once.

        Args:
            observation: Values in physical units, of shape `(..., n)`. The last axis holds the n
                variables of `observations`, in order. Other axes may run over times or points.
            *others: Ignored. TorchRL's `env.rollout` passes any further keys of the observation.

        Returns:
            A NumPy array of shape `(..., m)`. Its last axis holds the m parameters of `actions`,
            in physical units and within their bounds.

        Raises:
            RainError: If the last axis has the wrong length.

        Example:
            >>> import rain
            >>> policy = rain.train("tqc_scbc", steps=2000, progress=False).policy()
            >>> policy([[0.3], [0.45], [0.6]]).shape
            (3, 1)
        """
        return self._action(self._checked(observation))

    @property
    def memory_size(self) -> int:
        """How many numbers it carries from one step to the next. Only a recurrent one has any."""
        return 0

    def step(self, observation: ArrayLike, memory: Array | None = None) -> tuple[Array, Array]:
        """Take one step of a policy that may have a memory.

        Args:
            observation: As for calling the policy.
            memory: What the last step returned, or None at the start of an episode.

        Returns:
            The parameters, and the memory for the next step, of shape `(..., memory_size)`.

        Example:
            >>> action, memory = policy.step([0.3])
            >>> action, memory = policy.step([0.4], memory)
        """
        action = self(observation)
        return action, action[..., :0]

    def _checked(self, observation: ArrayLike) -> Array:
        x = np.asarray(observation, float)
        if x.shape[-1:] != self.centre.shape:
            raise RainError(
                f"The observation has shape {x.shape}; its last axis must hold "
                f"{len(self.centre)} values, starting with {self.observations[0].name}."
            )
        return x

    def _action(self, x: Array) -> Array:
        seed_axis = self.weights["bias0"].shape[:-1]  # empty for the policy of one seed
        rows = x.reshape(*seed_axis, -1, x.shape[-1])
        action = self.apply(self._broadcast_constants, rows, NUMPY)
        return action.reshape(*x.shape[:-1], len(self.actions))

    def select(self, index: int | list[int]) -> "Policy":
        """Return the policy of one seed, or of several, from one whose weights have a seed axis."""
        return replace(self, weights={name: array[index] for name, array in self.weights.items()})

    @property
    def _last_layer(self) -> tuple[str, str]:
        """The names of the weights that last multiply the outputs, and that are added to them."""
        return f"weight{self.network.last}", f"bias{self.network.last}"

    @property
    def output_bias(self) -> Array:
        """What is added to the outputs last, before the tanh."""
        return self.weights[self._last_layer[1]]

    def offset(self, offsets: Array) -> "Policy":
        """Return a policy that adds `offsets` to the network's outputs, before the tanh."""
        _, name = self._last_layer
        return replace(self, weights=self.weights | {name: self.output_bias + offsets})

    def held_at(self, outputs: Array, seeds: Array) -> "Policy":
        """Return policies in which a mask of the seeds give constant outputs, before the tanh."""
        factor, shift = self._last_layer
        weights = self.weights | {name: self.weights[name].copy() for name in (factor, shift)}
        weights[factor][seeds] = 0.0
        weights[shift][seeds] = outputs
        return replace(self, weights=weights)

    def rescaled(self, centre: Array, spread: Array) -> "Policy":
        """Return a policy that has another centre and spread, but gives the same actions.

        The first layer's weights change to undo the change of scaling.
        """
        first = self.weights["weight0"]
        folded = {
            "weight0": first * (spread / self.spread)[:, None],
            "bias0": self.weights["bias0"] + ((centre - self.centre) / self.spread) @ first,
        }
        return replace(self, weights=self.weights | folded, centre=centre, spread=spread)
