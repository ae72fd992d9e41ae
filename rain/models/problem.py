"""How a user describes their own climlab model to RAIN."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rain.support.arrays import Array
from rain.support.errors import RainError


@dataclass(frozen=True)
class Parameter:
    """A number that the agent sets at every step.

    `path` leads from the model through its subprocesses to an attribute, as in "LW.A".
    """

    path: str
    low: float
    high: float
    default: float
    units: str = "1"

    def __post_init__(self) -> None:
        limits = self.low, self.high, self.default
        if not isinstance(self.path, str) or not all(isinstance(x, Real) for x in limits):
            raise RainError(
                f"The parameter {self.path!r} needs a path, then low, high and default as numbers."
            )
        spread = self.high - self.low
        if not (0 < spread < math.inf and self.low <= self.default <= self.high):
            raise RainError(
                f"The parameter {self.path!r} needs finite bounds, with low < high and the default "
                f"between them. It has low={self.low}, high={self.high}, default={self.default}."
            )


@dataclass(frozen=True, eq=False)
class Problem:
    """A climlab process to steer towards a target.

    `build` returns a new process in its initial state, and may take a `seed`.
    `observe` names a state variable or
    diagnostic, or is a function of the process. The reward is minus the mean squared difference
    from `target`, leaving out the places where the target is NaN. `units` are those of both.
    """

    build: Callable[[], Any]
    parameters: Sequence[Parameter]
    observe: str | Callable[[Any], ArrayLike]
    target: ArrayLike
    episode_steps: int
    units: str = "1"

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise RainError(
                "'build' must be a function that makes the model, not the model itself."
            )
        if (
            not isinstance(self.parameters, Sequence)
            or not self.parameters
            or not all(isinstance(p, Parameter) for p in self.parameters)
        ):
            raise RainError("'parameters' must be a list of one or more rain.Parameter.")
        if len({parameter.path for parameter in self.parameters}) < len(self.parameters):
            raise RainError("Two parameters have the same path. Remove one.")
        if not isinstance(self.episode_steps, Integral) or self.episode_steps < 2:
            raise RainError("'episode_steps' must be a whole number, and at least 2.")

    @property
    def defaults(self) -> Array:
        """The default action."""
        return np.array([parameter.default for parameter in self.parameters], float)
