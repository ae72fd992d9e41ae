"""What a user asks RAIN to set in a model, and to read from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rain.coordinates.fields import Coordinate
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError

LIMITS = ("low", "high", "default")


@dataclass(frozen=True)
class Parameter:
    """A number, or an array of them, that the agent sets at every decision.

    Args:
        path: Leads from the model through its subprocesses to an attribute, as in "LW.A".
            For a `Program`, it is only a name.
        low: The least value that the agent may set.
        high: The greatest.
        default: The value in default physics. If any of the three is an array, each of its
            elements is an action. An xarray array is put on the model's grid.
        units: The units in which the model takes it.

    Example:
        >>> rain.Parameter("LW.A", low=170, high=250, default=210, units="W/m2")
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
        ordered = (low < high) & (low <= default) & (default <= high)
        usable = ordered.size and ordered.all() and np.isfinite(self.limits).all()
        if not isinstance(self.path, str) or not usable:
            raise RainError(
                f"The parameter {self.path!r} needs finite bounds, with low < high and the default "
                f"between them. It has low={self.low}, high={self.high}, default={self.default}."
            )

    @cached_property
    def labelled_limits(self) -> dict[str, Any]:
        """Those of low, high and default that have coordinates, or that share another's shape."""
        given: dict[str, Any] = {name: getattr(self, name) for name in LIMITS}
        labelled = {
            name: value
            for name, value in given.items()
            if np.ndim(value) and len(getattr(value, "coords", ()))
        }
        for like in list(labelled.values()):
            for name, value in given.items():
                if name not in labelled and np.shape(value) == like.shape:
                    labelled[name] = like.copy(data=as_floats(value))
        return labelled

    @cached_property
    def limits(self) -> Array:
        """Low, high and default, stacked. Labelled ones are in the order of their coordinates."""
        limits = {name: getattr(self, name) for name in LIMITS}
        if self.labelled_limits:
            import xarray as xr

            ordered = [each.sortby(list(each.indexes)) for each in self.labelled_limits.values()]
            limits.update(zip(self.labelled_limits, xr.broadcast(*ordered), strict=True))
        return np.stack(np.broadcast_arrays(*map(as_floats, limits.values())))


@dataclass(frozen=True)
class Quantity:
    """Something to observe or to score.

    Args:
        source: A path in the model, or a function of the model. For a `Program`, a position or a
            slice of what it sends.
        units: The units in which the model holds it. The default is the problem's `units`.
        scale: A typical size, in `units`. It divides the quantity's errors, and the policy's input.
        name: What targets, tables and files call it. The default is the path.

    Example:
        >>> rain.Quantity("q", units="kg/kg", scale=1e-3)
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
        if self.scale is None:
            return
        if not (isinstance(self.scale, Real) and 0 < self.scale < np.inf):
            raise RainError(
                f"A quantity's 'scale' must be a number above zero, not {self.scale!r}."
            )


@dataclass(frozen=True)
class Variables:
    """All that a problem asks of a simulator. Each quantity has its name and its units."""

    parameters: tuple[Parameter, ...]
    observed: tuple[Quantity, ...]
    scored: tuple[Quantity, ...]  # the very same tuple as `observed`, unless the user gave `score`
    local: bool
    grid: tuple[Coordinate, ...] = ()
    watched: tuple[Quantity, ...] = ()  # the last of `scored`, which earn no reward

    @property
    def rewarded(self) -> tuple[Quantity, ...]:
        """The scored quantities that are not merely watched."""
        return self.scored[: len(self.scored) - len(self.watched)]
