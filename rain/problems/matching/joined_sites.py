"""Join the targets of several sites, each matched with its own model and clock."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rain.observations.matching.findings import Findings, merged
from rain.problems.matching.assembly import timing_key
from rain.problems.matching.matched import Matched
from rain.problems.period_targets import CombinedTarget, PeriodTarget
from rain.problems.problem import SiteList
from rain.problems.targets import DecisionTarget, Target
from rain.rollouts.comparisons import FITTED, HELD_OUT, TRAINED, VALIDATION
from rain.rollouts.description import Site
from rain.simulators.multi_site import joined_layout, points_of, stacked
from rain.support.arrays import Array
from rain.support.errors import RainError


def _merged(parts: Sequence[tuple[Any, slice]], shape: tuple[int, ...]) -> Target:
    """Merge targets that are scored at the same steps. Each comes with its site's points."""
    count = math.lcm(*(len(part.rows) for part, _ in parts))
    rows = np.full((count, *shape), np.nan)
    for part, points in parts:
        own = part.rows.reshape(len(part.rows), -1, shape[-1])
        repeated = np.tile(own, (count // len(own), 1, 1))
        rows[:, points] = np.fmax(rows[:, points], repeated)  # whichever is not NaN
    first: DecisionTarget | PeriodTarget = parts[0][0]
    return replace(first, rows=rows)


def _joined(targets: Sequence[tuple[Target, slice]], weights: Array) -> Target:
    """Join the sites' targets, each of which comes with its site's points, into one."""
    groups: dict[Hashable, list[tuple[Any, slice]]] = {}
    for target, points in targets:
        parts = target.parts if isinstance(target, CombinedTarget) else [target]
        for part in parts:
            periods = (part.timetable, part.frame) if isinstance(part, PeriodTarget) else None
            key = timing_key(len(part.rows), part.is_climate, periods)
            groups.setdefault(key, []).append((part, points))
    joined = [_merged(group, weights.shape) for group in groups.values()]
    if len(joined) == 1:
        return joined[0]
    sizes = np.array([weights[~np.isnan(part.rows).all(0)].sum() for part in joined])
    return CombinedTarget(joined, (sizes / (sizes.sum() or 1.0)).tolist())


def _described(
    sites: Mapping[str, Matched], listing: SiteList, slices: Sequence[slice]
) -> list[Site]:
    return [
        Site(
            name=name,
            points=points,
            is_held_out=name in listing.held_out,
            clock=listing.problems[name].clock or found.clock,
            spin_up=int(listing.problems[name].spin_up),
            defaults=found.layout.defaults.tolist() if listing.have_own_defaults else None,
        )
        for (name, found), points in zip(sites.items(), slices, strict=True)
    ]


def joined_sites(sites: Mapping[str, Matched], listing: SiteList) -> Matched:
    """Join several sites as the points of one problem.

    Args:
        sites: Each site's matched target, by the site's name.
        listing: The sites as the user gave them.
    """
    held_out = listing.held_out
    layouts = {name: each.layout for name, each in sites.items()}
    layout = joined_layout(layouts, held_out, listing.have_own_defaults)
    slices = points_of([each.layout for each in sites.values()])
    points = dict(zip(sites, slices, strict=True))
    if any(each.coarsening for each in sites.values()):
        raise RainError("A site's target must be on its model's own grid, not a coarser one.")
    if len({each.target.is_climate for each in sites.values()}) > 1:
        raise RainError("Some sites' targets are time means, and others' are not. Make them alike.")
    weights = stacked([each.weights for each in sites.values()])
    scales = [np.tile(each.scales, (*each.layout.leading, 1)) for each in sites.values()]

    rewarded = [(each.target, points[name]) for name, each in sites.items() if name not in held_out]
    reported: dict[str, list[tuple[Target, slice]]] = defaultdict(list)
    is_split = listing.validated or any(VALIDATION in each.reported for each in sites.values())
    for name, each in sites.items():
        own = {part: each.reported[part] for part in (TRAINED, HELD_OUT) if part in each.reported}
        if name in listing.validated:
            own[VALIDATION] = each.target
        elif is_split and name not in held_out:
            own = {FITTED: each.target} | each.reported
        for part, target in own.items():
            reported[HELD_OUT if name in held_out else part].append((target, points[name]))

    target = _joined(rewarded, weights)
    parts = [part for part in (TRAINED, HELD_OUT, FITTED, VALIDATION) if part in reported]
    joined = {part: _joined(reported[part], weights) for part in parts}
    if all(each.reported[TRAINED] is each.target for each in sites.values()):
        joined[TRAINED] = target  # so that an episode follows it only once

    names = [f"{name} (held out)" if name in held_out else name for name in sites]
    listed = Findings("The sites", [", ".join(names)], is_told=True)
    clocks = [each.clock for each in sites.values()]
    have_one_clock = all(clock == clocks[0] for clock in clocks)
    return Matched(
        layout=layout,
        target=target,
        weights=weights,
        coarsening=None,
        clock=clocks[0] if have_one_clock else None,
        findings=[listed, *merged({name: each.findings for name, each in sites.items()})],
        reported=joined,
        reported_weights=stacked([each.reported_weights for each in sites.values()]),
        scales=stacked(scales),
        observation_errors=stacked([each.observation_errors for each in sites.values()]),
        sites=tuple(_described(sites, listing, slices)),
    )
