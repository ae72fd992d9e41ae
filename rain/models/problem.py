"""How a user describes their own model to RAIN. docs/own-model.md has the whole story."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError
from rain.support.user_code import require_keywords


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise RainError(f"'{name}' must be a whole number, and at least {least}.")


@dataclass(frozen=True)
class Parameter:
    """A number, or an array of them, that the agent sets at every step.

    `path` leads from the model through its subprocesses to an attribute, as in "LW.A". If any of
    `low`, `high` and `default` is an array, each of its elements is an action.
    """

    path: str
    low: float | Array
    high: float | Array
    default: float | Array
    units: str = "1"

    def __post_init__(self) -> None:
        try:
            low, high, default = self.limits
        except (TypeError, ValueError) as error:
            raise RainError(
                f"The parameter {self.path!r} needs low, high and default as numbers, or as arrays "
                "of one shape."
            ) from error
        ordered = (
            (low < high) & (low <= default) & (default <= high) & np.isfinite(self.limits).all(0)
        )
        if not isinstance(self.path, str) or not ordered.all() or not ordered.size:
            raise RainError(
                f"The parameter {self.path!r} needs finite bounds, with low < high and the default "
                f"between them. It has low={self.low}, high={self.high}, default={self.default}."
            )

    @cached_property
    def limits(self) -> Array:
        """Low, high and default, stacked."""
        return np.stack(np.broadcast_arrays(*map(as_floats, (self.low, self.high, self.default))))


@dataclass(frozen=True)
class Quantity:
    """Something to observe or to score: a path in the model, or a function of the model.

    For a `Program`, the source is a position or a slice of what it sends.
    `scale` is a typical size, in `units`. It divides the quantity's errors, and the policy's input.
    """

    source: str | Callable[[Any], ArrayLike] | int | slice
    units: str | None = None
    scale: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.source, str | Integral | slice) or callable(self.source)):
            raise RainError(
                f"To observe or score, give a path or a function, not {self.source!r:.60}."
            )
        if self.scale is not None and not (
            isinstance(self.scale, Real) and 0 < self.scale < np.inf
        ):
            raise RainError(
                f"A quantity's 'scale' must be a number above zero, not {self.scale!r}."
            )


@dataclass(frozen=True)
class Hindcast:
    """Train on episodes of `steps` decisions, each from a state of the target trajectory.

    A `cyclic` trajectory, such as one year of a climatology, leads back to its first state.
    Episodes start only from rows that are multiples of `every`, such as those with a restart file.
    """

    steps: int = 1
    cyclic: bool = False
    every: int = 1

    def __post_init__(self) -> None:
        require_count("steps", self.steps, 1)
        require_count("every", self.every, 1)


Quantities = str | Callable[[Any], ArrayLike] | Quantity | Sequence[Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """A model to steer towards a target.

    `build` returns a new climlab process, or any object with a `step_forward` method. The policy
    sees `observe`. The reward is minus the weighted mean squared difference between `score`
    (default: `observe`) and `target`, leaving out the places where the target is NaN.
    """

    build: Callable[..., Any]
    parameters: Sequence[Parameter]
    observe: Quantities
    target: Any
    episode_steps: int
    units: str = "1"
    _: KW_ONLY
    score: Quantities | None = None
    weights: Any = None
    reward: Callable[[Any, Any, Array], ArrayLike] | None = None
    local: bool = False
    hindcast: Hindcast | None = None
    substeps: int = 1
    spin_up: int = 0
    scenarios: Mapping[str, Mapping[str, Any]] | None = None

    def _check_model(self) -> None:
        if not callable(self.build):
            raise RainError(
                "'build' must be a function that makes the model, not the model itself."
            )

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise unless the model takes these `env_options`."""
        require_keywords(self.build, options, "'build'", supplied={"seed"})

    def __post_init__(self) -> None:
        self._check_model()
        listed = self.parameters if isinstance(self.parameters, Sequence) else []
        if not listed or not all(isinstance(p, Parameter) for p in listed):
            raise RainError("'parameters' must be a list of one or more rain.Parameter.")
        if len({parameter.path for parameter in listed}) < len(listed):
            raise RainError("Two parameters have the same path. Remove one.")
        for name, least in (("episode_steps", 2), ("substeps", 1), ("spin_up", 0)):
            require_count(name, getattr(self, name), least)
        if not (self.reward is None or callable(self.reward)):
            raise RainError("'reward' must be a function of the state, the target and the action.")
        if self.target is None and (self.reward is None or self.hindcast):
            raise RainError("Give a 'target'. Only a 'reward' of your own can do without one.")
        if not isinstance(self.hindcast, Hindcast | None):
            raise RainError("'hindcast' must be a rain.Hindcast, such as rain.Hindcast(steps=1).")
        named = {} if self.scenarios is None else self.scenarios
        if not isinstance(named, Mapping) or not all(
            isinstance(s, Mapping) for s in named.values()
        ):
            raise RainError("'scenarios' gives each one's options, as {'warmer': {'forcing': 4}}.")
        self.observed, self.scored  # noqa: B018  # so that a mistake in them is raised here

    def _quantity(self, given: Any, unnamed: str, alone: bool) -> Quantity:
        quantity = given if isinstance(given, Quantity) else Quantity(given)
        source = quantity.source
        if not (isinstance(source, str) or callable(source)):
            raise RainError(f"To observe or score, give a path or a function, not {source!r:.60}.")
        name = quantity.name or (source if isinstance(source, str) else unnamed)
        return replace(quantity, name=name, units=quantity.units or self.units)

    def _quantities(self, given: Quantities, unnamed: str) -> tuple[Quantity, ...]:
        if isinstance(given, Mapping) or not isinstance(self.units, str):
            raise RainError(
                "For several variables, list a rain.Quantity(path, units, scale) for each."
            )
        listed: Any = given if isinstance(given, list | tuple) else [given]
        alone = len(listed) == 1
        found = [
            self._quantity(each, unnamed + str(number) * (not alone), alone)
            for number, each in enumerate(listed, start=1)
        ]
        if not found or len({quantity.name for quantity in found}) < len(found):
            raise RainError("'observe' and 'score' each need one or more quantities, none twice.")
        return tuple(found)

    @cached_property
    def observed(self) -> tuple[Quantity, ...]:
        """What the policy sees, each with a name and units."""
        return self._quantities(self.observe, "observation")

    @cached_property
    def scored(self) -> tuple[Quantity, ...]:
        """What the reward is about, each with a name and units."""
        return self.observed if self.score is None else self._quantities(self.score, "state")

    @property
    def limits(self) -> Array:
        """The low, high and default value of each action."""
        return np.hstack([parameter.limits.reshape(3, -1) for parameter in self.parameters])
