"""What each point earns from a comparison of the model with the target."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rain.coordinates.fields import places
from rain.rollouts.comparisons import Comparison
from rain.simulators.layout import Layout
from rain.simulators.variables import Quantity
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError

_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Reward(ABC):
    """Gives each scored value a reward, and takes their weighted mean."""

    #: Whether it depends on the action. If not, the years of a climatology can be pooled.
    reads_action: ClassVar[bool]

    layout: Layout  # without the watched quantities, as are the next two
    quantities: Sequence[Quantity]
    weights: Array
    has_target: bool
    masked: Array | None  # where the model may have no value

    @property
    def units(self) -> str:
        """The reward's units."""
        return "1"

    @abstractmethod
    def of_values(self, comparison: Comparison) -> Array:
        """Return each value's reward over the decisions, in a shape that broadcasts to theirs."""

    @cached_property
    def scales(self) -> Array:
        """The typical size of each scored value."""
        sizes = [field.size for field in self.layout.scored]
        return np.repeat([quantity.scale or 1.0 for quantity in self.quantities], sizes)

    @property
    def error_weights(self) -> Array:
        """What multiplies each scored value's squared error, in measures of the climate."""
        return self.weights / self.weights.mean() / self.scales**2

    @cached_property
    def _total_weight(self) -> float:
        return float(self.weights.sum(-1).mean())

    def of_points(self, comparison: Comparison) -> Array:
        """Return each point's reward. Their mean is the step's, and a whole state is one point."""
        size = self.weights.shape[-1]
        if comparison.state.shape[-1] > size:  # the rest is only watched
            state, target = comparison.state[..., :size], comparison.target[..., :size]
            comparison = comparison._replace(state=state, target=target)
        values = self.of_values(comparison)
        weights = self.weights
        total = self._total_weight
        unscored = np.isnan(comparison.target) if self.has_target else np.False_
        if self.masked is not None:
            unscored = unscored | (self.masked[..., :size] & np.isnan(comparison.state))
        if unscored.any():
            values = np.where(unscored, 0.0, values)
            weights = np.where(unscored, 0.0, weights)
            total = max(weights.sum(-1).mean(), _TINY)
        return (values * weights).reshape(-1, weights.shape[-1]).sum(-1) / total


class SquaredError(Reward):
    """Minus the squared error, in units of each quantity's scale."""

    reads_action = False

    @property
    def units(self) -> str:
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
    """The user's function of the state, the target and the action."""

    reads_action = True

    function: Callable[[Any, Any, Array], ArrayLike]
    by_name: bool  # whether it takes dicts of the quantities, rather than one quantity's array

    def _as_given(self, values: Array) -> Any:
        named = {
            field.name: values[..., at].reshape((*self.layout.leading, *field.shape)).copy()
            for field, at in places(self.layout.scored)
        }
        return named if self.by_name else next(iter(named.values()))

    def of_values(self, comparison: Comparison) -> Array:
        (action, count), *others = comparison.held
        rewards = count * self._under(action, comparison)
        for action, count in others:
            rewards = rewards + count * self._under(action, comparison)
        return rewards

    def _under(self, action: Array, comparison: Comparison) -> Array:
        state = comparison.state
        target = self._as_given(comparison.target) if self.has_target else None
        reward = as_floats(self.function(self._as_given(state), target, action.copy()))
        if reward.size == 1:
            return reward.reshape(())
        if reward.size == state.size:
            return reward.reshape(state.shape)
        if reward.size == state.size // state.shape[-1]:
            return reward.reshape(*state.shape[:-1], 1)
        each = "point" if self.layout.points else "scored value"
        raise RainError(
            f"'reward' must return one number, or one for each {each}, not {reward.size}."
        )
