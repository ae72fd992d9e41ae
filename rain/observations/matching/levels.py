"""Move values along an axis that is not horizontal: between levels, or by exact labels."""

from dataclasses import dataclass

import numpy as np

from rain.coordinates.axis_kinds import PRESSURE
from rain.coordinates.fields import Coordinate
from rain.observations.matching.findings import Findings
from rain.observations.profile import listed
from rain.support.arrays import Array
from rain.support.errors import RainError

_SAME = 1e-4  # relative: files round their levels


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Each of the model's points lies some share of the way between two of the target's."""

    before: Array
    after: Array
    shares: Array  # NaN where the target does not reach

    def __call__(self, values: Array, along: int) -> Array:
        """Interpolate along one axis. A missing value is never bridged."""
        shares = self.shares.reshape(-1, *[1] * (values.ndim - along - 1))
        first = values.take(self.before, along)
        return first + shares * (values.take(self.after, along) - first)


def _by_names(target: Coordinate, model: Coordinate) -> Interpolation:
    if missing := [name for name in model.names if name not in target.names]:
        raise RainError(
            f"its {target.name} lacks {listed(missing, 6)}. Add them, as NaN if need be."
        )
    chosen = np.array([target.names.index(name) for name in model.names])
    return Interpolation(chosen, chosen, np.zeros(len(chosen)))


def along_axis(target: Coordinate | None, model: Coordinate, findings: Findings) -> Interpolation:
    """Match the points of an axis. With no `target`, one value stands for them all."""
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
    theirs, ours = target.values[order].astype(float), model.values.astype(float)
    if len(np.unique(theirs)) < len(theirs):
        raise RainError(f"its {target.name} repeats a value. Keep each once.")
    nearest = abs(theirs - ours[:, None]).argmin(1)
    spacing = np.diff(theirs).min() if len(theirs) > 1 else np.inf
    is_same = abs(theirs[nearest] - ours) <= np.minimum(_SAME * abs(ours) + 1e-12, 0.01 * spacing)
    after = np.searchsorted(theirs, ours).clip(0, len(theirs) - 1)
    before = (after - 1).clip(0)
    shares = np.full(len(ours), np.nan)
    if model.is_vertical:
        with np.errstate(all="ignore"):
            scale = np.log if model.name == PRESSURE else np.asarray
            shares = (scale(ours) - scale(theirs[before])) / (
                scale(theirs[after]) - scale(theirs[before])
            )
        shares[~((theirs[0] < ours) & (ours < theirs[-1]))] = np.nan
    shares[is_same] = 0.0
    before[is_same] = after[is_same] = nearest[is_same]
    if np.isnan(shares).all():
        raise RainError(
            f"its {target.label} is {listed(theirs, 6)}, which holds none of the model's: "
            f"{listed(ours, 6)}. Check its units, or score the model there."
        )
    if (shares > 0).any():
        how = "in log pressure" if model.name == PRESSURE else "linearly"
        findings.notes.append(f"{len(theirs)} levels to {len(ours)}, {how}")
    if np.isnan(shares).any():
        findings.cautions.append(
            f"it does not reach the model's {model.label} of {listed(ours[np.isnan(shares)], 8)}, "
            "which is left out."
        )
    return Interpolation(order[before], order[after], shares)
