"""Match a problem's target and weights with its model, once however many climates it runs in."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rain.coordinates.cells import cell_sizes
from rain.coordinates.clock import Clock, SeasonalClock
from rain.coordinates.coarsening import Coarsening
from rain.coordinates.fields import MEAN, field_slices
from rain.coordinates.timeframe import Timeframe
from rain.observations.matching.fill_values import check_values
from rain.observations.matching.findings import Findings
from rain.observations.matching.observations import Observations
from rain.problems.matching.assembly import Part, assembled, coarsening_of, with_time_means
from rain.problems.matching.plain_arrays import Matcher, is_plain, plain_rows
from rain.problems.matching.reported import has_held_out, mask_for, reported_targets, watched_part
from rain.problems.matching.validation import validation_parts
from rain.problems.problem import Problem
from rain.problems.targets import Target
from rain.rollouts.description import Site
from rain.simulators.layout import Layout
from rain.support.arrays import Array, as_floats
from rain.support.errors import RainError, unknown_name_error
from rain.support.files import file_versions, files_in

_BAD_WEIGHTS = "'weights' must be finite, not negative, not all zero, and fixed in time."


@dataclass(frozen=True, eq=False)
class Matched:
    """A problem's target and weights, on its model's grid, clock and units."""

    layout: Layout  # with any coordinates that they have lent it
    target: Target
    weights: Array  # zero for the watched quantities
    coarsening: Coarsening | None  # averages a state over a coarser target's cells
    clock: Clock | None  # by which the target's dates were matched
    findings: list[Findings]
    #: What skill is measured against, under "trained" and any "held_out". These and their weights
    #: include the watched quantities.
    reported: dict[str, Target]
    reported_weights: Array
    scales: Array  # the typical error of each rewarded value
    observation_errors: Array  # the standard error of each scored value's, or 0 if it is not given
    sites: tuple[Site, ...] = ()


def _without_watched(given: Any, problem: Problem) -> Any:
    """Return a target, weights or mask without its entries for the quantities under `watch`."""
    if not isinstance(given, dict):
        return given
    watched = {quantity.name for quantity in problem.variables.watched}
    return {name: value for name, value in given.items() if name not in watched}


def _target_parts(problem: Problem, matcher: Matcher, frame: Timeframe) -> list[Part]:
    """Return a record for each rewarded quantity, or one for all if one array covers them."""
    given = np.nan if problem.target is None else _without_watched(problem.target, problem)
    by_quantity = matcher.split_by_quantity(given, "target")
    is_by_name = isinstance(given, dict)
    if by_quantity is None:
        if isinstance(problem.hold_out, dict):
            raise RainError("To hold out each quantity apart, give 'target' as a dict too.")
        record = matcher.target(given, None, frame, is_own=True, hold_out=problem.hold_out)
        width = matcher.layout.shape(matcher.layout.scored)[-1]
        parts = [(record, slice(0, width))]
    else:
        parts = []
        for index, (field, at) in enumerate(field_slices(matcher.layout.scored)):
            mask = mask_for(problem, field.name)
            record = matcher.target(by_quantity[index], index, frame, is_by_name, mask)
            parts.append((record, at))

    findings = Findings("The target")
    matcher.findings.append(findings)
    try:
        for record, _ in parts:
            if record.schedule is None:  # the others were checked as they were read
                check_values(record.rows, findings)
        if problem.target is not None and all(np.isnan(record.rows).all() for record, _ in parts):
            if has_held_out(parts):
                raise RainError(
                    "'hold_out' is true for all of it, which leaves nothing to train on. Make it "
                    "true only for what training must not see."
                )
            raise RainError(
                "it needs finite values, with NaN only where nothing is to be scored. It has none "
                "on the model's grid."
            )
    except RainError as error:
        raise RainError(f"The 'target': {error}") from None
    return parts


def _is_kind_of_weights(given: Any) -> bool:
    """Return whether weights are a word, such as "area", rather than a path or numbers."""
    return isinstance(given, str) and given.isalpha()


def _cell_weights(kind: str, layout: Layout) -> dict[str, Any]:
    """Return the area or mass of each quantity's cells, or 1 if it has no coordinates."""
    if kind not in ("area", "mass"):
        raise unknown_name_error("kind of weights", kind, ("area", "mass"))
    by_mass = kind == "mass"
    found = {field.name: cell_sizes(layout.axes_of(field), by_mass) for field in layout.scored}
    axes = [axis for field in layout.scored for axis in layout.axes_of(field)]
    is_one_column = bool(axes) and all(axis.is_vertical for axis in axes)  # which has one area
    if all(sizes is None for sizes in found.values()) and (by_mass or not is_one_column):
        raise RainError(
            f"Nothing scored has coordinates to weight by {kind}. Give the problem a 'grid', or "
            "give an array."
        )
    return {name: 1.0 if sizes is None else sizes for name, sizes in found.items()}


def _weights(given: Any, matcher: Matcher) -> Array:
    """Return a weight for each scored value, from "area", "mass", a file, arrays or None."""
    layout = matcher.layout
    shape = layout.shape(layout.scored)
    if _is_kind_of_weights(given):
        given = _cell_weights(given, layout)
    given = 1.0 if given is None else given
    by_quantity = matcher.split_by_quantity(given, "weights")
    is_labelled = bool(len(getattr(given, "coords", ())))
    all_have_axes = all(layout.axes_of(field) for field in layout.scored)
    if by_quantity is None and is_labelled and all_have_axes:
        by_quantity = [given] * len(layout.scored)
    is_numbers = not (is_labelled or isinstance(given, Mapping))
    if layout.points and is_numbers and np.shape(given) == layout.leading:
        parts = [as_floats(given).repeat(shape[-1])[None]]  # one for each point
    elif by_quantity is None:
        parts = [plain_rows(given, int(np.prod(shape)), "weights")]
    else:
        is_by_name = isinstance(given, dict)
        parts = [
            matcher.weights(value, index, is_by_name) for index, value in enumerate(by_quantity)
        ]
    if any(len(part) > 1 for part in parts):
        raise RainError(_BAD_WEIGHTS)
    weights = np.concatenate([part.reshape(*layout.leading, -1) for part in parts], -1)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise RainError(_BAD_WEIGHTS)
    return weights


def _watched_weights(problem: Problem, alone: Matcher, rewarded: Array) -> Array:
    """Return a watched quantity's own weights, or else the rewarded weights where they fit it.

    `alone` is a matcher whose only scored quantity is the watched one.
    """
    layout = alone.layout
    (field,) = layout.scored
    if isinstance(problem.weights, dict) and field.name in problem.weights:
        return _weights({field.name: problem.weights[field.name]}, alone)
    if _is_kind_of_weights(problem.weights):
        has_cells = cell_sizes(layout.axes_of(field), problem.weights == "mass") is not None
        return _weights(problem.weights if has_cells else None, alone)
    if layout.points:
        return rewarded[..., :1]
    return rewarded if len(rewarded) == field.size else np.ones(field.size)


def _observation_errors(problem: Problem, matcher: Matcher, shape: tuple[int, ...]) -> Array:
    """Return the standard error that the problem gives for each scored value's observations."""
    errors = np.zeros(shape)
    fields = field_slices(matcher.layout.scored)
    for index, (quantity, (_, at)) in enumerate(
        zip(problem.variables.rewarded, fields, strict=True)
    ):
        if quantity.error is None:
            continue
        try:
            rows = np.nan_to_num(matcher.weights(quantity.error, index, True), posinf=-1.0)
        except RainError:
            rows = -np.ones((1, 1))
        if len(rows) > 1 or (rows < 0).any():
            raise RainError(
                f"The 'error' of {quantity.name!r} must be one number, or one for each of its "
                "values. It must not be negative, or vary in time."
            )
        errors[..., at] = rows.reshape(errors[..., at].shape)
    return errors


def _has_labels(problem: Problem) -> bool:
    """Return whether the target, weights or mask need the readers, which are slow to import."""
    are_weights_plain = _is_kind_of_weights(problem.weights) or is_plain(problem.weights)
    errors = [quantity.error for quantity in problem.variables.rewarded]
    return not (
        all(map(is_plain, [problem.target, problem.hold_out, problem.validate, *errors]))
        and are_weights_plain
    )


def _match(problem: Problem, layout: Layout, own_clock: SeasonalClock | None) -> Matched:
    """Read a problem's target and weights, and note what was found."""
    frame = Timeframe(
        problem.clock or own_clock,
        int(problem.spin_up),
        int(problem.substeps),
        int(problem.episode_steps),
        is_hindcast=bool(problem.hindcast),
        is_cyclic=bool(problem.hindcast and problem.hindcast.cyclic),
    )

    # The rewarded quantities come first among the scored, and the watched ones follow.
    rewarded_count = len(problem.variables.rewarded)
    matcher = Matcher(replace(layout, scored=layout.scored[:rewarded_count]))
    if _has_labels(problem):
        from rain.problems.matching.labelled import LabelledMatcher

        matcher = LabelledMatcher(matcher.layout, folders=problem.folders)
    parts = _target_parts(problem, matcher, frame)
    rewarded = _weights(_without_watched(problem.weights, problem), matcher)

    layout = replace(matcher.layout, scored=matcher.layout.scored + layout.scored[rewarded_count:])
    weights = np.zeros(layout.shape(layout.scored))
    weights[..., : rewarded.shape[-1]] = rewarded
    reported_weights = weights.copy()
    watched = []
    for field, at in list(field_slices(layout.scored))[rewarded_count:]:
        alone = replace(matcher, layout=replace(layout, scored=(field,)))
        watched += watched_part(problem, alone, frame, at)
        as_read = replace(field, statistic=alone.layout.scored[0].statistic)  # a file may say
        layout = replace(layout, scored=tuple(as_read if x is field else x for x in layout.scored))
        reported_weights[..., at] = _watched_weights(problem, alone, rewarded)

    target = assembled(parts, weights, frame)
    # Beside a time mean or another statistic, any field that is fixed in time is one too.
    if target.is_climate or any(field.statistic != MEAN for field in matcher.layout.scored):
        parts = with_time_means(parts)
        watched = with_time_means(watched)
        target = assembled(parts, weights, frame)
    reported = reported_targets(problem, target, parts, watched, weights, frame)
    if problem.validate is not None and problem.validate is not False:
        quiet = replace(matcher, findings=[])  # all has been said at the first reading
        pieces = validation_parts(problem, lambda split: _target_parts(split, quiet, frame))
        for name, piece in pieces.items():
            own = with_time_means(piece) if target.is_climate else piece
            reported[name] = assembled(own, weights, frame)
    clocks = (record.schedule.clock for record, _ in parts + watched if record.schedule)
    sizes = [field.size for field in matcher.layout.scored]
    scales = [quantity.scale or 1.0 for quantity in problem.variables.rewarded]
    return Matched(
        layout=layout,
        target=target,
        weights=weights,
        coarsening=coarsening_of(parts + watched, weights.shape),
        clock=next(filter(None, clocks), None),
        findings=matcher.findings,
        reported=reported,
        reported_weights=reported_weights,
        scales=np.repeat(scales, sizes),
        observation_errors=_observation_errors(problem, matcher, weights.shape),
    )


def target_files(problem: Problem) -> list[Path]:
    """Return the files that a problem's target and weights are read from."""
    if not _has_labels(problem):
        return []
    from rain.observations.matching.inputs import files_of, observations_in

    found: list[Path] = []
    for given in (problem.target, problem.weights):
        values = given.values() if isinstance(given, dict) else [given]
        for value in values:
            may_be_paths = isinstance(value, str | os.PathLike | list | tuple | Observations)
            if not may_be_paths or _is_kind_of_weights(value):
                continue
            named = observations_in(value)
            if named:
                found += chain(*map(files_in, files_of(named, problem.folders)))
    return found


#: Each problem's latest match, with a key that changes when that match goes out of date.
_LAST_MATCH: WeakKeyDictionary[Problem, tuple[object, Matched]] = WeakKeyDictionary()


def matched(problem: Problem, layout: Layout, own_clock: SeasonalClock | None) -> Matched:
    """Return a problem's target and weights, matched with its model.

    They are read again only if the model's grid or clock, or one of the files, has changed.

    Args:
        problem: The user's problem.
        layout: Where the model's quantities lie in its state, and their axes.
        own_clock: The model's own seasons, as climlab has. The problem's clock takes precedence.
    """
    grid = [
        (field.name, axis.name, axis.values.tobytes())
        for field in layout.scored
        for axis in layout.axes_of(field)
    ]
    key = grid, own_clock, file_versions(target_files(problem))
    if problem not in _LAST_MATCH or _LAST_MATCH[problem][0] != key:
        _LAST_MATCH[problem] = key, _match(problem, layout, own_clock)
    _, found = _LAST_MATCH[problem]
    # The match may be for another climate's layout, so take only the coordinates from it.
    cached = found.layout
    observed = cached.scored if layout.scored is layout.observed else layout.observed
    own = replace(layout, point_axes=cached.point_axes, observed=observed, scored=cached.scored)
    return replace(found, layout=own)
