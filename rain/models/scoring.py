"""A problem's reward: each point's, and the copy's as a whole."""

from typing import Any

import numpy as np

from rain.models.fields import places
from rain.models.problem import Problem
from rain.models.readout import Readout
from rain.models.targets import weights_over
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError

_TINY = np.finfo(float).tiny


class Scoring:
    """Arrays have the copies first, and the scored values last."""

    def __init__(self, problem: Problem, scored: Readout) -> None:
        self.problem, self.scored = problem, scored
        self.weights = weights_over(problem.weights, scored)
        self._total = self.weights.sum(-1).mean()
        quantities = scored.quantities
        scaled = [quantity.scale is not None for quantity in quantities]
        units = {"1" if q.scale else str(q.units) for q in quantities}
        if problem.reward is None and (len(units) > 1 or any(scaled) != all(scaled)):
            raise RainError(
                "The scored quantities have different units, so their errors cannot be added. "
                "Give each a typical error, as rain.Quantity(path, units, scale)."
            )
        self.units = "1" if problem.reward or units == {"1"} else f"({units.pop()})^2"
        given = problem.observe if problem.score is None else problem.score
        self._by_name = isinstance(given, list | tuple)
        sizes = [field.size for field in scored.fields]
        self._scales = np.repeat([quantity.scale or 1.0 for quantity in quantities], sizes)
        self.error_weights = self.weights / self.weights.mean() / self._scales**2

    def _as_given(self, values: Array) -> Any:
        """Shape one copy's values for the user's function: by name, if they listed several."""
        axes, fields = self.scored.axes, self.scored.fields
        if not self._by_name:
            return values.reshape((*axes, *fields[0].shape))
        return {f.name: values[..., at].reshape((*axes, *f.shape)) for f, at in places(fields)}

    def own(self, state: Array, target: Array, action: Array) -> Array:
        """Return the user's reward for one copy, in a shape that broadcasts to its state's."""
        assert self.problem.reward
        aim = None if self.problem.target is None else self._as_given(target.copy())
        reward = as_floats(self.problem.reward(self._as_given(state.copy()), aim, action.copy()))
        if reward.size not in (1, state.size, state.size // state.shape[-1]):
            each = "point" if self.scored.points else "scored value"
            raise RainError(
                f"'reward' must return one number, or one for each {each}, not {reward.size}."
            )
        shape = state.shape if reward.size == state.size else (*state.shape[:-1], 1)
        return reward.reshape(shape if reward.size > 1 else ())

    def rewards(self, state: Array, target: Array, action: Array) -> Array:
        """Return (copy, point) rewards, whose mean is the copy's. A whole state is one point."""
        if self.problem.reward is None:
            return self.averaged(-(((state - target) / self._scales) ** 2), target)
        values = np.empty(state.shape)
        for copy in range(len(state)):
            values[copy] = self.own(state[copy], target[copy], action[copy])
        return self.averaged(values, target)

    def averaged(self, values: Array, target: Array) -> Array:
        """Weigh each scored value's reward into its point's, leaving out those with no target."""
        shape, weights, total = (len(values), -1, values.shape[-1]), self.weights, self._total
        if self.problem.target is not None and (unscored := np.isnan(target)).any():
            values, weights = np.where(unscored, 0.0, values), np.where(unscored, 0.0, weights)
            total = np.maximum(weights.reshape(shape).sum(-1).mean(-1, keepdims=True), _TINY)
        return (values * weights).reshape(shape).sum(-1) / total
