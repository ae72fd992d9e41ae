"""Make the targets that skill is reported on, including what is held out or only watched."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rain.coordinates.timeframe import Timeframe
from rain.observations.matching.findings import Findings
from rain.problems.matching.assembly import Part, assembled
from rain.problems.matching.plain_arrays import Matcher
from rain.problems.problem import Problem
from rain.problems.targets import Target
from rain.rollouts.comparisons import HELD_OUT, TRAINED
from rain.support.arrays import Array
from rain.support.errors import RainError


def mask_for(problem: Problem, name: str) -> Any:
    """Return one quantity's `hold_out`, or None."""
    return problem.hold_out.get(name) if isinstance(problem.hold_out, dict) else problem.hold_out


def has_held_out(parts: Sequence[Part]) -> bool:
    """Whether any observation is held out."""
    return any(each.held_out is not None and not np.isnan(each.held_out).all() for each, _ in parts)


def watched_part(problem: Problem, matcher: Matcher, frame: Timeframe, at: slice) -> list[Part]:
    """Return a list with the record of a watched quantity, or an empty one if it is not observed.

    The `matcher` has that quantity as its only scored one, and `at` is its place in the state.
    """
    name = matcher.layout.scored[0].name
    is_by_name = isinstance(problem.target, dict)
    value = problem.target.get(name) if is_by_name else matcher.variable_in(problem.target, name)
    if value is None:
        note = "it has no observations, so it is compared with default physics"
        matcher.findings.append(Findings(f"The watched {name}", [note]))
        return []
    return [(matcher.target(value, 0, frame, is_by_name, mask_for(problem, name)), at)]


def reported_targets(
    problem: Problem,
    rewarded: Target,
    parts: list[Part],
    watched: list[Part],
    weights: Array,
    frame: Timeframe,
) -> dict[str, Target]:
    """Return the targets that skill is measured against, under "trained" and any "held_out".

    Args:
        problem: The user's problem.
        rewarded: The target that training uses, which was assembled from `parts`.
        parts: The records of the rewarded quantities.
        watched: The records of the watched quantities.
        weights: The weight of each value of the state in the reward.
        frame: The steps of an episode.
    """
    found = {TRAINED: assembled(parts + watched, weights, frame) if watched else rewarded}
    if problem.hold_out is None:
        return found
    if not has_held_out(parts + watched):
        raise RainError(
            "'hold_out' holds out nothing: it is false wherever and whenever an episode has "
            "observations. Check its coordinates. It is true for what training must not see."
        )
    held = [
        (replace(record, rows=record.held_out), at)
        for record, at in parts + watched
        if record.held_out is not None
    ]
    return found | {HELD_OUT: assembled(held, weights, frame)}
