"""Compare a target with a run under the default parameters, and warn of likely mistakes."""

from collections.abc import Iterator, Sequence

import numpy as np

from rain.coordinates.clock import duration_text
from rain.coordinates.fields import MEAN, Coordinate, Field, field_slices
from rain.observations.matching.findings import Findings
from rain.problems.control_run import Sample
from rain.problems.likely_faults import likely_fault
from rain.problems.task import Task
from rain.rollouts.comparisons import Comparison
from rain.support.arrays import Array
from rain.support.wording import counted

_MOST_SAMPLED = 200  # about this many rows of a long record are looked at
_FAR_RATIO = 8.0  # a little under the smallest usual error of units, such as mm for cm
_FAR_OFFSET = 30.0  # degrees: a little under the smallest offset between temperature scales


def _thinned(rows: Array) -> Array:
    stride = max(len(rows) // _MOST_SAMPLED, 1)
    return rows[::stride]


def _finite_sample(rows: Array, at: slice, where: Array) -> Array:
    values = _thinned(rows)[..., at][:, where]
    return values[np.isfinite(values)]


def _is_balance(observed: Array, modelled: Array) -> bool:
    """Whether a target is one value, like the net flux's, that is small beside a model's swings."""
    if not (observed.size and modelled.size) or np.ptp(observed):
        return False
    return bool(modelled.min() < min(observed[0], 0) and max(observed[0], 0) < modelled.max())


def are_far(observed: Array, modelled: Array) -> bool:
    """Whether two samples differ by a factor or an offset that suggests different units."""
    if _is_balance(observed, modelled):
        return False
    smaller, larger = sorted(float(np.sqrt(np.mean(each**2))) for each in (observed, modelled))
    if smaller > 0 and larger > _FAR_RATIO * smaller and np.ptp(modelled) > 0:
        return True
    gap = max(observed.min() - modelled.max(), modelled.min() - observed.max())
    return bool(gap > max(np.ptp(observed), np.ptp(modelled), _FAR_OFFSET, larger / 10))


def _range_text(values: Array) -> str:
    return f"{values.min():.4g} to {values.max():.4g}"


def _far_values_warning(field: Field, observed: Array, modelled: Array) -> str:
    units = "" if field.units == "1" else f" {field.units}"
    return (
        f"its {field.name} is {_range_text(modelled)}{units} under the defaults, which is far from "
        f"the target's {_range_text(observed)}. Check the units of both."
    )


def _likely_faults(
    task: Task, field: Field, at: slice, periods: Sequence[Comparison]
) -> Iterator[str]:
    """Yield a warning if one quantity's target seems to have been misread, at each site."""
    model = np.array([each.state[..., at] for each in periods])
    target = np.array([each.target[..., at] for each in periods])
    if len({each.row for each in periods}) == 1:  # it is one state, to which the model settles
        if _is_balance(target[np.isfinite(target)], model[np.isfinite(model)]):
            return
        model, target = model[len(model) // 2 :].mean(0, keepdims=True), target[-1:]
    decisions = np.mean([each.decisions for each in periods])
    period = counted(round(decisions), "decision")
    if clock := task.sites[0].clock if task.sites else task.clock:
        period = duration_text(decisions * task.problem.substeps * clock.step_seconds)
    for site in task.sites or [None]:
        axes = task.layout.axes_of(field)
        ours, theirs = (each[:, site.points] if site else each for each in (model, target))
        if site:
            axes = (Coordinate.numbered("point", ours.shape[1]), *field.coordinates)
        shape = len(model), *(len(axis.values) for axis in axes)
        if fault := likely_fault(ours.reshape(shape), theirs.reshape(shape), axes, period):
            where = f" at {site.name}" if site else ""
            yield f"its {field.name}{where} would agree far better with the target {fault}"


def compare_with_control(task: Task, control: Sample, is_scored: Array) -> Findings:
    """Return what a user should know of the model's masks, and of values far from the target."""
    findings = Findings("The model")
    series = () if task.problem.hindcast else control.compared
    states = control.states
    if task.coarsening:
        states = np.array([task.coarsening(each) for each in _thinned(states)])
    for field, at in field_slices(task.layout.scored):
        where = is_scored[..., at]
        if task.masks.scored:
            lost = where & task.masks.scored.places[..., at]
            if lost.any():
                findings.cautions.append(
                    f"its {field.name} is NaN or a fill value in up to {lost.sum():,} of the "
                    "places that have a target. They are taken for a mask, and are not scored."
                )
        observed = _finite_sample(task.target.rows, at, where)
        modelled = _finite_sample(states, at, where)
        is_comparable = field.statistic == MEAN and observed.size and modelled.size
        if is_comparable and are_far(observed, modelled):
            findings.cautions.append(_far_values_warning(field, observed, modelled))
        for periods in series if is_comparable else ():
            findings.cautions += _likely_faults(task, field, at, periods)
    mask = task.masks.observed
    if mask:
        findings.notes.append(f"{mask.places.sum():,} of its inputs are masked, and set no scale")
        is_as_sent = task.masks.stand_ins == mask.fills
        if not task.layout.points and not is_as_sent[mask.places].all():
            findings.cautions.append(
                "training hides its masked inputs from the policy, and an export cannot. Send 0 in "
                "their place, or leave them out of 'observe'."
            )
    return findings
