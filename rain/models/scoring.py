"""A problem's reward: each point's, and the copy's as a whole."""

from typing import Any

import numpy as np

from rain.models.fields import places
from rain.models.problem import Problem
from rain.models.readout import Readout
from rain.models.targets import weights_over
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError


class Scoring:
    """Arrays have the copies first, and the scored values last."""

    def __init__(self, problem: Problem, scored: Readout) -> None:
        self.problem, self.scored = problem, scored
        self.weights = weights_over(problem.weights, scored)
        quantities = scored.quantities
        scaled = [quantity.scale is not None for quantity in quantities]
        units = {"1" if q.scale else str(q.units) for q in quantities}
        if problem.reward is None and (len(units) > 1 or any(scaled) != all(scaled)):
            raise RainError(
                "The scored quantities have different units, so their errors cannot be added. "
                "Give each a typical error, as rain.Quantity(path, units, scale)."
            )
        self.units = "1" if problem.reward or units == {"1"} else f"({units.pop()})^2"
        sizes = [field.size for field in scored.fields]
        self._scales = np.repeat([quantity.scale or 1.0 for quantity in quantities], sizes)
        self.error_weights = self.weights / self.weights.mean() / self._scales**2

    def _as_given(self, values: Array) -> Any:
        """Shape one copy's values for the user's function: by name, if they listed several."""
        axes = self.scored.axes
        named = {
            f.name: values[..., at].reshape((*axes, *f.shape))
            for f, at in places(self.scored.fields)
        }
        given = self.problem.observe if self.problem.score is None else self.problem.score
        return named if isinstance(given, list | tuple) else named.popitem()[1]

    def _own(self, state: Array, target: Array, action: Array) -> Array:
        assert self.problem.reward
        aim = None if self.problem.target is None else self._as_given(target.copy())
        reward = as_floats(self.problem.reward(self._as_given(state.copy()), aim, action.copy()))
        if reward.size not in (1, state.size, state.size // state.shape[-1]):
            each = "point" if self.scored.points else "scored value"
            raise RainError(
                f"'reward' must return one number, or one for each {each}, not {reward.size}."
            )
        shape = state.shape if reward.size == state.size else (*state.shape[:-1], 1)
        return np.broadcast_to(
            reward.reshape(shape) if reward.size > 1 else reward.item(), state.shape
        )

    def rewards(self, state: Array, target: Array, action: Array) -> Array:
        """Return (copy, point) rewards, whose mean is the copy's. A whole state is one point."""
        if self.problem.reward is None:
            values = -(((state - target) / self._scales) ** 2)
        else:
            values = np.array(
                [self._own(*each) for each in zip(state, target, action, strict=True)]
            )
        unscored = (
            np.isnan(target) if self.problem.target is not None else np.zeros(state.shape, bool)
        )
        shape = len(state), -1, state.shape[-1]
        weights = np.where(unscored, 0.0, self.weights).reshape(shape)
        sums = (np.where(unscored, 0.0, values).reshape(shape) * weights).sum(-1)
        return sums / np.maximum(weights.sum(-1).mean(-1, keepdims=True), np.finfo(float).tiny)
