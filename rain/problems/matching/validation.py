"""Split the trained observations into those that fit a policy, and those that choose it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rain.problems.matching.assembly import Part
from rain.problems.problem import Problem
from rain.rollouts.comparisons import FITTED, VALIDATION
from rain.support.errors import RainError

_SAME_FORM = "Make 'validate' and 'hold_out' in the same way, from the target's own coordinates."


def _as_booleans(mask: Any) -> Any:
    return mask.astype(bool) if hasattr(mask, "dims") else np.asarray(mask, bool)


def _either(first: Any, second: Any) -> Any:
    """Return the mask that is true where either of two is. The second may be None."""
    if second is None:
        return first
    second = _as_booleans(second)
    if hasattr(first, "dims") != hasattr(second, "dims"):
        raise RainError(_SAME_FORM)
    try:
        if hasattr(first, "dims"):
            import xarray as xr

            first, second = xr.align(first, second, join="exact")
        return first | second
    except ValueError:
        raise RainError(_SAME_FORM) from None


def _hiding(problem: Problem, for_validation: bool) -> Any:
    """Return the `hold_out` that leaves only one of the two parts, in the quantities split."""

    def of_quantity(name: Any) -> Any:
        chosen, held = (
            each.get(name) if isinstance(each, dict) else each
            for each in (problem.validate, problem.hold_out)
        )
        if chosen is None:
            return held
        return _either(~_as_booleans(chosen) if for_validation else _as_booleans(chosen), held)

    if not (isinstance(problem.validate, dict) or isinstance(problem.hold_out, dict)):
        return of_quantity(None)
    masks = {each.name: of_quantity(each.name) for each in problem.variables.rewarded}
    return {name: mask for name, mask in masks.items() if mask is not None}


def validation_parts(
    problem: Problem, read: Callable[[Problem], Sequence[Part]]
) -> dict[str, list[Part]]:
    """Return the records of both parts. `read` gives a problem's trained records.

    Each part is read with all the rest held out, so that regridding carries nothing between them.
    """
    hiding_validation, hiding_fitted = _hiding(problem, False), _hiding(problem, True)
    try:
        fitted = read(replace(problem, hold_out=hiding_validation, validate=None))
        rest = read(replace(problem, hold_out=hiding_fitted, validate=None))
    except RainError as error:
        if "is true for all of it" not in str(error):
            raise RainError(str(error).replace("'hold_out'", "'validate'")) from None
        raise RainError(
            "'validate' must be true for some of the observations that are not held out, and false "
            "for others. Check its coordinates."
        ) from None
    # What a mask does not reach is in both, and belongs to the fitted part.
    validation = [
        (replace(own, rows=np.where(own.rows == other.rows, np.nan, own.rows)), at)
        for (own, at), (other, _) in zip(rest, fitted, strict=True)
    ]
    return {FITTED: list(fitted), VALIDATION: validation}
