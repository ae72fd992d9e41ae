"""Move values along an axis that is not horizontal: between levels, or by exact labels."""

from dataclasses import dataclass

import numpy as np

from rain.coordinates.axis_kinds import PRESSURE
from rain.coordinates.fields import Coordinate
from rain.observations.matching.findings import Findings
from rain.observations.profile import listed
from rain.support.arrays import Array
from rain.support.errors import RainError

_LEVEL_TOLERANCE = 1e-4  # relative, because files round their levels


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Linear interpolation from a target's points to a model's, along one axis.

    The model's point i lies `shares[i]` of the way from the target's point `before[i]` to its point
    `after[i]`.
    """

    before: Array
    after: Array
    shares: Array  # NaN where the target does not reach

    def __call__(self, values: Array, along: int) -> Array:
        """Interpolate along one axis. A missing value is never bridged."""
        later_axes = (1,) * (values.ndim - along - 1)
        shares = self.shares.reshape(-1, *later_axes)
        first = values.take(self.before, along)
        return first + shares * (values.take(self.after, along) - first)


def _by_names(target: Coordinate, model: Coordinate) -> Interpolation:
    """Match points that are labelled with text, such as types of vegetation."""
    missing = [name for name in model.names if name not in target.names]
    if missing:
        raise RainError(
            f"its {target.name} lacks {listed(missing, 6)}. Add them, as NaN if need be."
        )
    chosen = np.array([target.names.index(name) for name in model.names])
    return Interpolation(chosen, chosen, np.zeros(len(chosen)))


def along_axis(target: Coordinate | None, model: Coordinate, findings: Findings) -> Interpolation:
    """Return the interpolation from a target's axis to the model's.

    Only a vertical axis is interpolated, and pressure in its logarithm. On any other, the labels
    must agree. Nothing is extrapolated. With no `target`, one value stands for the whole axis.
    """
    if target is None:
        firsts = np.zeros(len(model.values), int)
        return Interpolation(firsts, firsts, np.zeros(len(firsts)))
    if not (target.is_labelled and model.is_labelled) and len(target.values) != len(model.values):
        raise RainError(
            f"its {target.name} has {len(target.values)} points, the model's {len(model.values)}, "
            "and one of them has no coordinates. Give it some."
        )
    if target.names and model.names:
        return _by_names(target, model)
    if target.is_labelled and model.is_labelled and (target.names or model.names):
        raise RainError(f"its {target.name} and the model's must both be numbers, or both be text.")
    order = np.argsort(target.values)
    target_values = target.values[order].astype(float)
    model_values = model.values.astype(float)
    if len(np.unique(target_values)) < len(target_values):
        raise RainError(f"its {target.name} repeats a value. Keep each once.")
    nearest = abs(target_values - model_values[:, None]).argmin(1)
    spacing = np.diff(target_values).min() if len(target_values) > 1 else np.inf
    tolerance = np.minimum(_LEVEL_TOLERANCE * abs(model_values) + 1e-12, 0.01 * spacing)
    is_same = abs(target_values[nearest] - model_values) <= tolerance

    after = np.searchsorted(target_values, model_values).clip(0, len(target_values) - 1)
    before = (after - 1).clip(0)
    shares = np.full(len(model_values), np.nan)
    if model.is_vertical:
        with np.errstate(all="ignore"):
            scale = np.log if model.name == PRESSURE else np.asarray
            lower, upper = scale(target_values[before]), scale(target_values[after])
            shares = (scale(model_values) - lower) / (upper - lower)
        is_within = (target_values[0] < model_values) & (model_values < target_values[-1])
        shares[~is_within] = np.nan
    shares[is_same] = 0.0
    before[is_same] = after[is_same] = nearest[is_same]
    if np.isnan(shares).all():
        raise RainError(
            f"its {target.label} is {listed(target_values, 6)}, which holds none of the model's: "
            f"{listed(model_values, 6)}. Check its units, or score the model there."
        )
    if (shares > 0).any():
        how = "in log pressure" if model.name == PRESSURE else "linearly"
        findings.notes.append(f"{len(target_values)} levels to {len(model_values)}, {how}")
    if np.isnan(shares).any():
        unreached = listed(model_values[np.isnan(shares)], 8)
        findings.cautions.append(
            f"it does not reach the model's {model.label} of {unreached}, which is left out."
        )
    return Interpolation(order[before], order[after], shares)
