"""Hold a target beside a run under the defaults, and say what looks amiss."""

import numpy as np

from rain.coordinates.fields import Field, places
from rain.observations.matching.findings import Findings
from rain.problems.task import Task
from rain.support.arrays import Array

_MOST_SAMPLED = 200  # rows
_FAR_RATIO = 8.0  # a little under the least mistake of units, as of mm for cm
_FAR_OFFSET = 30.0  # the least by which two scales of temperature differ


def _some(rows: Array) -> Array:
    return rows[:: max(len(rows) // _MOST_SAMPLED, 1)]


def _sample(rows: Array, at: slice, where: Array) -> Array:
    values = _some(rows)[..., at][:, where]
    return values[np.isfinite(values)]


def _are_far(observed: Array, modelled: Array) -> bool:
    sizes = sorted(float(np.sqrt(np.mean(each**2))) for each in (observed, modelled))
    # A balance, such as the net flux, swings about a mean that is far smaller than the swings.
    is_balance = np.ptp(observed) == 0 and modelled.min() < 0 < modelled.max()
    if is_balance and modelled.min() < observed[0] < modelled.max():
        return False
    if sizes[0] > 0 and sizes[1] > _FAR_RATIO * sizes[0] and np.ptp(modelled) > 0:
        return True
    gap = max(observed.min() - modelled.max(), modelled.min() - observed.max())
    return bool(gap > max(np.ptp(observed), np.ptp(modelled), _FAR_OFFSET, sizes[1] / 10))


def _far_values(field: Field, observed: Array, modelled: Array) -> str:
    theirs, ours = (f"{each.min():.4g} to {each.max():.4g}" for each in (observed, modelled))
    units = "" if field.units == "1" else f" {field.units}"
    return (
        f"its {field.name} is {ours}{units} under the defaults, which is far from the target's "
        f"{theirs}. Check the units of both."
    )


def compare_with_control(task: Task, states: Array, is_scored: Array) -> Findings:
    """Return what a user should know of the model's masks, and of values far from the target."""
    findings = Findings("The model")
    if task.coarsening:
        states = np.array([task.coarsening(each) for each in _some(states)])
    for field, at in places(task.layout.scored):
        where = is_scored[..., at]
        if task.masks.scored and (lost := where & task.masks.scored.places[..., at]).any():
            findings.cautions.append(
                f"its {field.name} is NaN or a fill value in up to {lost.sum():,} of the places "
                "that have a target. They are taken for a mask, and are not scored."
            )
        observed = _sample(task.target.rows, at, where)
        modelled = _sample(states, at, where)
        if observed.size and modelled.size and _are_far(observed, modelled):
            findings.cautions.append(_far_values(field, observed, modelled))
    if mask := task.masks.observed:
        findings.notes.append(f"{mask.places.sum():,} of its inputs are masked, and set no scale")
        is_as_sent = task.masks.stand_ins == mask.fills
        if not task.layout.points and not is_as_sent[mask.places].all():
            findings.cautions.append(
                "training hides its masked inputs from the policy, and an export cannot. Send 0 in "
                "their place, or leave them out of 'observe'."
            )
    return findings
