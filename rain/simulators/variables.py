"""`Parameter` and `Quantity`, which say what RAIN sets in a model and what it reads from it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rain.coordinates.fields import FREQUENCY, MEAN, STD, Coordinate
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError, unknown_name_error

LIMITS = ("low", "high", "default")


@dataclass(frozen=True)
class Parameter:
    """A number in the model, or an array of numbers, that the agent sets at every decision.

    `low`, `high` and `default` may each be a number or an array, and they are broadcast together.
    Each element of the result is a separate action, so a parameter can vary with latitude or level.
    An xarray array with coordinates is put on the model's grid. In a local problem, the three
    describe a single point, and every point gets a value of its own.

    Args:
        path: Where the parameter is in the model, as names joined by dots. The path leads through
            climlab subprocesses, attributes and dict keys, so `"LW.A"` is
            `model.subprocess["LW"].A`. If an array is there, it is filled with the value.
            `list_paths` lists a model's paths. For a `Program`, the path is only a name.
        low: The lowest value that the agent may set. It must be finite.
        high: The highest value that the agent may set. It must be finite, and above `low`.
        default: The value in the model's default physics, from `low` to `high`. It is used for the
            spin-up, and for the baseline that the policy is compared with.
        units: The units in which the model takes the parameter, which label it in tables and
            exports. xarray bounds that declare other units are converted. The default, `"1"`, means
            that no units are given.
        prior: What is believed of the value before any observation, as a mean and a standard
            deviation, such as `(0.8, 0.05)`. Calibration weighs it against the observations. With
            the default, `None`, all values within the bounds are alike.
        log: Whether to calibrate the parameter's logarithm, as suits one whose order of magnitude
            is unknown. `low` must then be above zero, and a prior is log-normal, with the same
            relative width. A policy still sets the value itself. The default is `False`.

    Raises:
        RainError: If the bounds and the default are not finite, not in order, or do not broadcast,
            or if the prior's mean lies outside the bounds.

    Example:
        The first parameter is one number, and the second has a value for each of 18 latitudes.

        >>> import numpy as np
        >>> import rain
        >>> uniform = rain.Parameter("LW.A", low=170, high=250, default=210, units="W/m2")
        >>> by_latitude = rain.Parameter("LW.A", low=170, high=250, default=np.full(18, 210.0))
        >>> mixing = rain.Parameter("kappa", 1e-6, 1e-3, default=1e-5, log=True, prior=(2e-5, 1e-5))
    """

    path: str
    low: float | Array
    high: float | Array
    default: float | Array
    units: str = "1"
    _: KW_ONLY
    prior: tuple[float, float] | None = None
    log: bool = False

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
        if not isinstance(self.path, str):
            raise RainError(
                f"A parameter's path must be text, such as 'LW.A', not {self.path!r:.60}."
            )
        if not usable:
            raise RainError(
                f"The parameter {self.path!r} needs finite bounds, with low < high and the default "
                f"between them. It has low={self.low}, high={self.high}, default={self.default}."
            )
        self._check_belief()

    def _check_belief(self) -> None:
        low, high, _ = self.limits
        if not isinstance(self.log, bool | np.bool_) or (self.log and (low <= 0).any()):
            raise RainError(
                f"The parameter {self.path!r} can have log=True only if low is above zero."
            )
        if self.prior is None:
            return
        is_pair = isinstance(self.prior, tuple | list) and len(self.prior) == 2
        if is_pair and all(isinstance(each, Real) for each in self.prior):
            mean, deviation = self.prior
            if ((low <= mean) & (mean <= high)).all() and 0 < deviation < np.inf:
                return
        raise RainError(
            f"The prior of {self.path!r} must be a mean between low and high, and a standard "
            f"deviation above zero, as (0.8, 0.05). It is {self.prior!r:.60}."
        )

    @cached_property
    def labelled_limits(self) -> dict[str, Any]:
        """Those of `low`, `high` and `default` that have coordinates, by name.

        A plain array borrows the coordinates of a labelled one that has the same shape.
        """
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
        """`low`, `high` and `default` stacked on a first axis, and sorted by any coordinates."""
        limits = {name: getattr(self, name) for name in LIMITS}
        if self.labelled_limits:
            import xarray as xr

            ordered = [each.sortby(list(each.indexes)) for each in self.labelled_limits.values()]
            limits.update(zip(self.labelled_limits, xr.broadcast(*ordered), strict=True))
        return np.stack(np.broadcast_arrays(*map(as_floats, limits.values())))


@dataclass(frozen=True)
class Quantity:
    """A value in the model to observe, score or watch, with its units, scale and name.

    A bare path or function is enough for `observe`, `score` and `watch`. Wrap it in a `Quantity` to
    say more, as you must when the scored quantities have different units.

    Args:
        source: Where the values come from. For a `Problem`, give a path in the model such as `"Ts"`
            or `"LW.OLR"`, or a function that takes the model and returns numbers. For a `Program`,
            give a position, counted from 0, or a slice of what the program sends. A program's
            scored or watched quantity may also be a function of that array.
        units: The units in which the model holds the values. The target is converted to them. The
            default, `None`, takes the problem's `units`.
        scale: A typical size, in `units` and above zero. A scored quantity's errors are divided by
            it before they are squared, so choose errors that matter equally. An observed quantity
            is divided by it on its way into the policy. With the default, `None`, errors are not
            scaled, and the policy's input is divided by the spread that RAIN measures.
        name: What the quantity is called in dicts of targets, in tables and in files. RAIN also
            looks for a variable of this name in a target's file. The default, `None`, takes the
            path. A quantity with no path is called `"observation"`, `"state"` or `"watched"`, with
            a number added if several are listed.
        error: The standard error of a scored quantity's observations, in `units`. Give a number, or
            one for each value in the forms that `weights` takes. `rain.calibrate` allows for it in
            its intervals. It does not weight the errors. The default is `None`.
        statistic: `"std"`, if the target is the quantity's standard deviation in time. The default,
            `"mean"`, gives way to a file whose `cell_methods` say that it holds a standard
            deviation or a variance.
        above: A threshold, in the model's units. The target is then the share of the model's steps
            at which the quantity is above it, from 0 to 1. The default is `None`.

    Raises:
        RainError: If `source` is of none of these kinds, or `scale` is not a number above zero.

    Example:
        An error of 2 K in temperature counts as much as an error of 1 g/kg in humidity.

        >>> import rain
        >>> score = [
        ...     rain.Quantity("Tatm", units="K", scale=2, name="ta"),
        ...     rain.Quantity("q", units="kg/kg", scale=1e-3, name="hus"),
        ... ]
    """

    source: str | Callable[[Any], ArrayLike] | int | slice
    units: str | None = None
    scale: float | None = None
    name: str | None = None
    _: KW_ONLY
    error: Any = field(default=None, compare=False)
    statistic: str = MEAN
    above: float | None = None

    def __post_init__(self) -> None:
        if self.statistic not in (MEAN, STD):
            raise unknown_name_error("statistic", self.statistic, (MEAN, STD))
        is_threshold = isinstance(self.above, Real) and np.isfinite(self.above)
        if self.above is not None and not (is_threshold and self.statistic == MEAN):
            raise RainError(
                "A quantity's 'above' must be one number, and goes without 'statistic'."
            )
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

    @property
    def scored_by(self) -> str:
        """The statistic over time that is compared with the target."""
        return self.statistic if self.above is None else FREQUENCY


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
