"""Describe an examined problem to the rest of RAIN, with the scales that learning uses."""

from functools import partial
from typing import Any

import numpy as np

from rain.coordinates.fields import places
from rain.problems.examination import Examination
from rain.problems.task import Task
from rain.rollouts.comparisons import HELD_OUT
from rain.rollouts.means import Means
from rain.rollouts.model import Dates, Description, Variable
from rain.support.arrays import Array, mean_of_present


def _input_scales(examination: Examination) -> tuple[Array, Array]:
    """Return each input's centre and spread. A quantity's values share one spread."""
    task = examination.task
    layout = task.layout
    seen = examination.training.observations
    mean: Any = np.mean
    if (masked := task.masks.always_masked_inputs) is not None:
        seen = np.where(masked, np.nan, seen)
        mean = np.nanmean
    seen = seen.reshape(-1, seen.shape[-1])
    centre = seen.mean(0) if masked is None else mean_of_present(seen)
    rows = task.target.rows
    is_fixed_state = len(rows) == 1 and not (layout.points or task.coarsening)
    if layout.scored is layout.observed and is_fixed_state:
        centre = np.where(np.isnan(rows[0]) | np.isnan(centre), centre, rows[0])
    spread = np.empty_like(centre)
    quantities = task.problem.variables.observed
    for quantity, (_, at) in zip(quantities, places(layout.observed), strict=True):
        squares = seen[:, at] - centre[at]
        squares *= squares  # in place, since a long run on a large grid fills much of memory
        size = np.sqrt(mean(squares))
        # What is constant but for rounding must not be blown up into a signal.
        varies = size > 1e-12 * np.nanmax(abs(centre[at]))
        spread[at] = quantity.scale or (size if varies else 1.0)
    if (is_masked := np.isnan(centre)).any():  # so that the fill value is an input of zero
        stand_ins = task.masks.stand_ins.reshape(-1, len(centre))[0]
        centre[is_masked] = stand_ins[is_masked]
        spread[is_masked] = np.maximum(abs(stand_ins[is_masked]), 1.0)
    return centre, spread


def _dates(task: Task) -> Dates | None:
    seasons = task.simulator.own_clock()
    clock = task.clock or (seasons.with_equal_years() if seasons else None)
    if clock is None:
        return None

    def first_step(seed: int) -> int:
        start = task.starts.choose(seed)
        return int(task.problem.spin_up) if start.state is None else start.step

    return Dates(clock, int(task.problem.substeps), first_step, matter=task.clock is not None)


def _actions(task: Task) -> tuple[Variable, ...]:
    """Return a name and bounds for each number that the policy gives."""
    found = []
    fields = places(task.layout.parameters)
    for parameter, (field, at) in zip(task.problem.parameters, fields, strict=True):
        is_array = parameter.limits.ndim > 1
        for index, (low, high, _) in enumerate(task.layout.limits[:, at].T.tolist()):
            name = f"{field.name}_{index}" if is_array else field.name
            found.append(Variable(name, field.units, low, high))
    return tuple(found)


def _means(examination: Examination) -> Means | None:
    task = examination.task
    if not task.trains_on_means:
        return None
    parts = task.target.mean_parts(int(task.problem.substeps), task.problem.continues)
    return Means(parts, lambda: examination.weather, task.coarsening)


def _reported_sums(task: Task) -> list[float]:
    rows = [target.rows for target in task.reported.values()]
    return [float(np.nansum(x)) for each in rows for x in (each, each * each, np.isnan(each))]


def _reward_spread(examination: Examination) -> float:
    rewards = examination.training.rewards
    # Where years are pooled, a step's reward corrects the earlier ones, and only the sum counts.
    sizes = abs(rewards.mean(0)) if examination.task.trains_on_means else abs(rewards)
    return float(sizes.mean()) or 1.0


def describe(examination: Examination) -> Description:
    """Return what a problem's model observes and controls."""
    task = examination.task
    problem = task.problem
    layout = task.layout
    centre, spread = _input_scales(examination)
    rows = task.target.rows
    target = rows[0] if len(rows) == 1 else rows
    masked = task.masks.scored_places
    error_weights = np.zeros(layout.shape(layout.scored))
    error_weights[..., : task.reward.weights.shape[-1]] = task.reward.error_weights
    return Description(
        observations=layout.inputs,
        actions=_actions(task),
        default_action=layout.limits[2],
        episode_steps=int(problem.episode_steps),
        observation_centre=centre,
        observation_spread=spread,
        reward_spread=_reward_spread(examination),
        reward_units=task.reward.units,
        target=None if problem.target is None else target,
        points=layout.points,
        point_axes=layout.point_axes,
        error_weights=error_weights,
        trajectory=bool(problem.hindcast and not problem.hindcast.cyclic),
        scenarios=problem.scenarios or {},
        hindcast_steps=int(problem.hindcast.steps) if problem.hindcast else None,
        coupling=task.simulator.coupling(int(problem.substeps), int(problem.spin_up)),
        fixed_length=examination.fixed_length,
        cycle=task.target.cycle,
        target_ends=task.target.ends,
        compares_means=task.target.holds_means or task.coarsening is not None,
        unmasked=None if masked is None else ~masked,
        masked_inputs=task.masks.always_masked_inputs,
        dates=_dates(task),
        substeps=int(problem.substeps),
        means=_means(examination),
        continuing=problem.continues,
        watched=len(problem.variables.watched),
        skill_weights=task.reported_weights,
        has_held_out=HELD_OUT in task.reported,
        has_own_reward=problem.reward is not None,
        reported_sums=partial(_reported_sums, task),
        true_response=problem.true_response or {},
        variability=problem.variability or {},
        remarks=tuple(
            line for each in examination.findings for line in (*each.summary, *each.warnings)
        ),
        fields={
            "observations": layout.observed,
            "states": layout.scored,
            "actions": layout.parameters,
        },
    )
