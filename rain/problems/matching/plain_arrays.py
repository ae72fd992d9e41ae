"""Match targets, weights and masks that are plain numbers, which are taken in order."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rain.coordinates.fields import Field
from rain.coordinates.timeframe import Timeframe
from rain.observations.matching.findings import Findings
from rain.observations.matching.record import Record
from rain.simulators.layout import Layout, numbered_axes
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError, SizeError, unknown_name_error


def plain_rows(value: Any, size: int, what: str) -> Array:
    """Return numbers as (time, value), with one time if they do not vary.

    Args:
        value: One number, an array of `size` numbers, or an array with time as its first axis.
        size: How many values the model has at one time.
        what: The argument's name, such as "target", for the error message.
    """
    try:
        array = as_floats(value)
        if array.size in (1, size):
            return np.broadcast_to(array.ravel(), (1, size))
        if array.ndim == 1 and size > 1:
            raise ValueError  # more likely another grid than a time series
        return np.broadcast_to(array.reshape(len(array), -1), (len(array), size))
    except (ValueError, TypeError) as error:
        message = f"'{what}' must be one number, or {size}: one for each scored value."
        if what == "target":
            message += f" To vary in time, give an array of shape (times, {size})."
        raise SizeError(message) from error


def is_plain(given: Any) -> bool:
    """Whether something is surely only numbers, so that xarray need not be imported."""
    if isinstance(given, dict):
        return all(map(is_plain, given.values()))
    if isinstance(given, list | tuple):
        return not given or is_plain(given[0])
    return isinstance(given, np.ndarray | np.generic | int | float | None)


def plain_mask(mask: Any, rows: Array) -> Array:
    """Return a `hold_out` with no labels, in a shape that broadcasts to a target's rows."""
    is_held = plain_rows(mask, rows.shape[1], "hold_out") > 0
    if len(is_held) not in (1, len(rows)):
        raise RainError(
            f"'hold_out' has {len(is_held)} times, and the target {len(rows)}. Give it the "
            "target's shape, or that of one time."
        )
    return is_held


@dataclass
class Matcher:
    """Matches targets and weights that are plain numbers with the scored quantities.

    A quantity is known by its `index` in `layout.scored`, and an index of None stands for all of
    them as one array. `LabelledMatcher` extends this to files and xarray objects.
    """

    layout: Layout
    findings: list[Findings] = field(default_factory=list)

    def _quantity(self, index: int | None) -> Field:
        """Return a scored quantity with all its axes. With no index, that is all of them as one."""
        layout = self.layout
        if index is None:
            width = layout.shape(layout.scored)[-1]
            return Field("the state", "1", layout.point_axes + numbered_axes("state", (width,)))
        own = layout.scored[index]
        return replace(own, coordinates=layout.axes_of(own))

    def split_by_quantity(self, given: Any, what: str) -> list[Any] | None:
        """Return what is given for each scored quantity, or None if one array covers them all."""
        names = [each.name for each in self.layout.scored]
        if not isinstance(given, Mapping):
            return [given] if len(names) == 1 else None
        if isinstance(given, dict):
            stray = given.keys() - set(names)
            if stray:
                raise unknown_name_error(f"quantity in '{what}'", stray.pop(), names)
        missing = [name for name in names if name not in given]
        if missing:
            raise RainError(f"'{what}' lacks {missing[0]!r}. Add it, or leave it out of 'score'.")
        return [given[name] for name in names]

    def variable_in(self, given: Any, name: str) -> Any:
        """Return the variable of some name in a dataset or file, or None. Numbers have none."""
        return None

    def target(
        self, value: Any, index: int | None, frame: Timeframe, is_own: bool, hold_out: Any
    ) -> Record:
        """Return the observations of one quantity.

        Args:
            value: The target, as the user gave it.
            index: Which scored quantity it is for, or None if it covers them all.
            frame: The steps of an episode, and the model's clock.
            is_own: Whether `value` was given for this quantity by name, rather than shared by all.
            hold_out: The mask of the observations that training must not see, or None.
        """
        record = Record(plain_rows(value, self._quantity(index).size, "target"))
        return self._holding_out(record, hold_out, index)

    def _holding_out(self, record: Record, mask: Any, index: int | None) -> Record:
        """Apply a mask to a target whose rows have no labels."""
        if mask is None:
            return record
        if np.shape(mask) == self.layout.leading:  # one for each point
            mask = np.repeat(mask, record.rows.shape[1] // np.size(mask))
        return record.holding_out(plain_mask(mask, record.rows))

    def weights(self, value: Any, index: int, is_own: bool) -> Array:
        """Return the weights of a quantity, as (time, value)."""
        return plain_rows(value, self._quantity(index).size, "weights")
