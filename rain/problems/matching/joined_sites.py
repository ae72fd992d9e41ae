"""Join the targets of several sites, each matched with its own model and clock."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rain.observations.matching.findings import Findings
from rain.problems.matching.matched import Matched
from rain.problems.period_targets import CombinedTarget, PeriodTarget
from rain.problems.targets import DecisionTarget, Target
from rain.rollouts.comparisons import HELD_OUT, TRAINED
from rain.simulators.multi_site import joined_layout, points_of, stacked
from rain.support.arrays import Array
from rain.support.errors import RainError


def _parts(target: Target) -> Iterator[Any]:
    yield from target.parts if isinstance(target, CombinedTarget) else [target]


def _timing(part: Target) -> object:
    """Return what is the same for parts that are scored at the same steps."""
    if not isinstance(part, PeriodTarget):
        return len(part.rows) if part.is_climate else None
    spans = part.timetable.until(part.frame.episode[1])
    return len(part.rows), part.timetable.year_steps, *(each.tobytes() for each in spans)


def _merged(parts: Sequence[tuple[Any, slice]], shape: tuple[int, ...]) -> Target:
    """Return one part from some that have the same timing, each with its site's points."""
    count = math.lcm(*(len(part.rows) for part, _ in parts))
    rows = np.full((count, *shape), np.nan)
    for part, points in parts:
        own = part.rows.reshape(len(part.rows), -1, shape[-1])
        rows[:, points] = np.fmax(rows[:, points], np.tile(own, (count // len(own), 1, 1)))
    first: DecisionTarget | PeriodTarget = parts[0][0]
    return replace(first, rows=rows)


def _joined(targets: Sequence[tuple[Target, slice]], weights: Array) -> Target:
    groups: dict[object, list[tuple[Any, slice]]] = {}
    for target, points in targets:
        for part in _parts(target):
            groups.setdefault(_timing(part), []).append((part, points))
    merged = [_merged(group, weights.shape) for group in groups.values()]
    if len(merged) == 1:
        return merged[0]
    sizes = np.array([weights[~np.isnan(part.rows).all(0)].sum() for part in merged])
    return CombinedTarget(merged, (sizes / sizes.sum()).tolist())


def joined_sites(sites: Mapping[str, Matched], held_out: frozenset[str]) -> Matched:
    """Return the sites as the points of one problem. Each point counts alike, on average."""
    layout = joined_layout({name: each.layout for name, each in sites.items()})
    points = dict(zip(sites, points_of([each.layout for each in sites.values()]), strict=True))
    if any(each.coarsening for each in sites.values()):
        raise RainError("A site's target must be on its model's own grid, not a coarser one.")
    if len({each.target.is_climate for each in sites.values()}) > 1:
        raise RainError("Some sites' targets are time means, and others' are not. Make them alike.")
    weights = stacked([each.weights / each.weights.mean() for each in sites.values()])
    reported_weights = stacked([x.reported_weights / x.weights.mean() for x in sites.values()])

    rewarded = [(each.target, points[name]) for name, each in sites.items() if name not in held_out]
    reported: dict[str, list[tuple[Target, slice]]] = {TRAINED: [], HELD_OUT: []}
    for name, each in sites.items():
        for part, target in each.reported.items():
            reported[HELD_OUT if name in held_out else part].append((target, points[name]))

    listing = [f"{name} (held out)" if name in held_out else name for name in sites]
    own = Findings("The sites", [", ".join(listing)])
    findings = [
        replace(found, subject=f"{found.subject} at {name}")
        for name, each in sites.items()
        for found in each.findings
    ]
    clocks = [each.clock for each in sites.values()]
    return Matched(
        layout,
        _joined(rewarded, weights),
        weights,
        None,
        clocks[0] if all(clock == clocks[0] for clock in clocks) else None,
        [own, *findings],
        {part: _joined(each, np.ones(weights.shape)) for part, each in reported.items() if each},
        reported_weights,
    )
