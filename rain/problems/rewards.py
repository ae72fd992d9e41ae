"""Turn a comparison of the model with the target into a reward for each point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rain.coordinates.fields import field_slices
from rain.rollouts.comparisons import Comparison
from rain.simulators.layout import Layout
from rain.simulators.variables import Quantity
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError

_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Reward(ABC):
    """Gives each scored value a reward, and takes the weighted mean of those rewards.

    Attributes:
        layout: The model's layout, without the watched quantities.
        quantities: The quantities that are rewarded.
        weights: The weight of each rewarded value.
        scales: The typical error of each.
        has_target: Whether the problem has a target.
        masked: True where the model may have no value, or None if it has no mask.
    """

    #: Whether the reward depends on the action. If not, a climatology's years can be pooled.
    reads_action: ClassVar[bool]

    layout: Layout
    quantities: Sequence[Quantity]
    weights: Array
    scales: Array
    has_target: bool
    masked: Array | None

    @property
    def units(self) -> str:
        """The reward's units."""
        return "1"

    @abstractmethod
    def of_values(self, comparison: Comparison) -> Array:
        """Return each value's reward, summed over the comparison's decisions.

        The result need only broadcast to the shape of the state.
        """

    @property
    def error_weights(self) -> Array:
        """The factor on each value's squared error in measures of the climate's error."""
        return self.weights / self.weights.mean() / self.scales**2

    @cached_property
    def _total_weight(self) -> float:
        return float(self.weights.sum(-1).mean())

    def of_points(self, comparison: Comparison) -> Array:
        """Return the reward at each point. The mean over the points is the decision's reward.

        A problem that is not local counts as one point. Values that have no target, or that the
        model masks, are left out of the weighted mean.
        """
        size = self.weights.shape[-1]
        if comparison.state.shape[-1] > size:  # the rest is only watched
            state = comparison.state[..., :size]
            target = comparison.target[..., :size]
            comparison = comparison._replace(state=state, target=target)
        values = self.of_values(comparison)
        weights = self.weights
        total_weight = self._total_weight
        unscored = np.isnan(comparison.target) if self.has_target else np.False_
        if self.masked is not None:
            unscored = unscored | (self.masked[..., :size] & np.isnan(comparison.state))
        if unscored.any():
            values = np.where(unscored, 0.0, values)
            weights = np.where(unscored, 0.0, weights)
            total_weight = max(weights.sum(-1).mean(), _TINY)
        by_point = (values * weights).reshape(-1, weights.shape[-1]).sum(-1) / total_weight
        return comparison.share * by_point


class SquaredError(Reward):
    """Minus the squared error, in units of each quantity's scale."""

    reads_action = False

    @property
    def units(self) -> str:
        """The square of the quantities' shared units. Raises if their errors cannot be added."""
        is_scaled = {quantity.scale is not None for quantity in self.quantities}
        units = {"1" if quantity.scale else str(quantity.units) for quantity in self.quantities}
        if len(units) > 1 or len(is_scaled) > 1:
            raise RainError(
                "The scored quantities have different units, so their errors cannot be added. "
                "Give each a typical error, as rain.Quantity(path, units, scale)."
            )
        return "1" if units == {"1"} else f"({units.pop()})^2"

    def of_values(self, comparison: Comparison) -> Array:
        return -comparison.decisions * ((comparison.state - comparison.target) / self.scales) ** 2


@dataclass(frozen=True, eq=False)
class OwnReward(Reward):
    """A reward that the user wrote, as a function of the state, the target and the action."""

    reads_action = True

    function: Callable[[Any, Any, Array], ArrayLike]
    by_name: bool  # whether it takes dicts of the quantities, rather than one quantity's array

    def _for_user(self, values: Array) -> Any:
        """Split a vector into copies of its quantities, as the user's function takes them."""
        named = {
            field.name: values[..., at].reshape((*self.layout.leading, *field.shape)).copy()
            for field, at in field_slices(self.layout.scored)
        }
        return named if self.by_name else next(iter(named.values()))

    def of_values(self, comparison: Comparison) -> Array:
        # A period may span several actions. Each counts for as many decisions as it held.
        action, decisions = comparison.held[0]
        rewards = decisions * self._call_function(action, comparison)
        for action, decisions in comparison.held[1:]:
            rewards = rewards + decisions * self._call_function(action, comparison)
        return rewards

    def _call_function(self, action: Array, comparison: Comparison) -> Array:
        """Call the user's function, and shape its result to broadcast against the state."""
        state = comparison.state
        target = self._for_user(comparison.target) if self.has_target else None
        reward = as_floats(self.function(self._for_user(state), target, action.copy()))
        if reward.size == 1:
            return reward.reshape(())
        if reward.size == state.size:
            return reward.reshape(state.shape)
        point_count = state.size // state.shape[-1]
        if reward.size == point_count:
            return reward.reshape(*state.shape[:-1], 1)
        each = "point" if self.layout.points else "scored value"
        raise RainError(
            f"'reward' must return one number, or one for each {each}, not {reward.size}."
        )
