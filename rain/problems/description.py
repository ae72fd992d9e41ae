"""Turn an examined problem into the `Description` that the rest of RAIN works from."""

from typing import Any

import numpy as np

from rain.coordinates.fields import field_slices
from rain.problems.examination import Examination
from rain.problems.task import Task
from rain.rollouts.comparisons import HELD_OUT, VALIDATION
from rain.rollouts.description import Belief, Dates, Description, Variable
from rain.rollouts.means import Means
from rain.support.arrays import Array, mean_of_present

_ROUNDING = 1e-12  # a spread below this share of an input's size is only rounding error


def _input_scales(examination: Examination) -> tuple[Array, Array]:
    """Return the centre and the spread by which each of the policy's inputs is normalised.

    Both are measured under the default parameters. All the values of a quantity share one spread.
    """
    task = examination.task
    layout = task.layout
    samples = examination.training.observations
    always_masked = task.masks.always_masked_inputs
    mean: Any = np.mean
    if always_masked is not None:
        samples = np.where(always_masked, np.nan, samples)
        mean = np.nanmean
    samples = samples.reshape(-1, samples.shape[-1])
    centre = samples.mean(0) if always_masked is None else mean_of_present(samples)

    # If the observation itself has a fixed target, centre on that, so that the input is the error.
    rows = task.target.rows
    is_fixed_state = len(rows) == 1 and not (layout.points or task.coarsening)
    if layout.scored is layout.observed and is_fixed_state:
        centre = np.where(np.isnan(rows[0]) | np.isnan(centre), centre, rows[0])

    spread = np.empty_like(centre)
    quantities = task.problem.variables.observed
    for quantity, (_, at) in zip(quantities, field_slices(layout.observed), strict=True):
        squares = samples[:, at] - centre[at]
        squares *= squares  # in place, since a long run on a large grid fills much of memory
        root_mean_square = np.sqrt(mean(squares))
        # An input that is constant but for rounding must not be blown up into a signal.
        varies = root_mean_square > _ROUNDING * np.nanmax(abs(centre[at]))
        measured = root_mean_square if varies else 1.0
        spread[at] = quantity.scale or measured

    # Centre a masked input on its stand-in, so that the policy sees zero there.
    is_masked = np.isnan(centre)
    if is_masked.any():
        stand_ins = task.masks.stand_ins.reshape(-1, len(centre))[0]
        centre[is_masked] = stand_ins[is_masked]
        spread[is_masked] = np.maximum(abs(stand_ins[is_masked]), 1.0)
    return centre, spread


def _dates(task: Task) -> Dates | None:
    """Return the dates of the decisions, or None if neither the user nor the model has a clock."""
    clock = task.clock
    own_clock = task.simulator.own_clock()
    if clock is None and own_clock:
        clock = own_clock.with_equal_years()
    if clock is None:
        return None

    def first_step(seed: int) -> int:
        start = task.starts.choose(seed)
        return int(task.problem.spin_up) if start.state is None else start.step

    return Dates(clock, int(task.problem.substeps), first_step, matter=task.clock is not None)


def _actions(task: Task) -> tuple[Variable, ...]:
    """Return a name and bounds for each number that the policy gives."""
    actions = []
    fields = field_slices(task.layout.parameters)
    for parameter, (field, at) in zip(task.problem.parameters, fields, strict=True):
        is_array = parameter.limits.ndim > 1
        for index, (low, high, _) in enumerate(task.layout.limits[:, at].T.tolist()):
            name = f"{field.name}_{index}" if is_array else field.name
            actions.append(Variable(name, field.units, low, high))
    return tuple(actions)


def _beliefs(task: Task) -> tuple[Belief, ...]:
    """Return what is believed of each number that the policy gives."""
    beliefs = []
    are_changes = any(site.defaults for site in task.sites)
    for parameter, field in zip(task.problem.parameters, task.layout.parameters, strict=True):
        belief = Belief(bool(parameter.log))
        if parameter.prior:
            mean, deviation = parameter.prior
            origin = parameter.limits[2].mean() if are_changes else 0.0
            belief = Belief(belief.log, mean - origin, deviation)
        beliefs += [belief] * field.size
    return tuple(beliefs)


def _means(examination: Examination) -> Means | None:
    """Return what a learner of time means needs, or None if training is not on time means."""
    task = examination.task
    if not task.trains_on_means:
        return None
    parts = task.target.mean_parts(int(task.problem.substeps), task.problem.continues)
    return Means(parts, lambda: examination.weather)


def _reward_spread(examination: Examination) -> float:
    """Return the typical size of a reward under the default parameters, or 1 if that is zero."""
    rewards = examination.training.rewards
    # Where years are pooled, a step's reward corrects the earlier ones, and only the sum counts.
    sizes = abs(rewards.mean(0)) if examination.task.trains_on_means else abs(rewards)
    return float(sizes.mean()) or 1.0


def describe(examination: Examination) -> Description:
    """Return what the model observes and controls, with the scales that learning uses."""
    task = examination.task
    problem = task.problem
    layout = task.layout
    centre, spread = _input_scales(examination)
    rows = task.target.rows
    target = rows[0] if len(rows) == 1 else rows
    masked = task.masks.scored_places
    error_weights = np.zeros(layout.shape(layout.scored))
    error_weights[..., : task.reward.weights.shape[-1]] = task.reward.error_weights
    remarks: list[str] = []
    for findings in examination.findings:
        remarks.extend(findings.summary)
        remarks.extend(findings.warnings)
    return Description(
        observations=layout.inputs,
        actions=_actions(task),
        default_action=layout.defaults,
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
        coarsening=task.coarsening,
        unmasked=None if masked is None else ~masked,
        masked_inputs=task.masks.always_masked_inputs,
        dates=_dates(task),
        substeps=int(problem.substeps),
        means=_means(examination),
        continuing=problem.continues,
        watched=len(problem.variables.watched),
        skill_weights=task.reported_weights,
        has_own_reward=problem.reward is not None,
        held_out_target=task.reported[HELD_OUT].rows if HELD_OUT in task.reported else None,
        true_response=problem.true_response or {},
        variability=task.variability,
        has_validation=VALIDATION in task.reported,
        validates=problem.validate is not False,
        keep=problem.keep or {},
        remarks=tuple(remarks),
        sites=task.sites,
        beliefs=_beliefs(task),
        observation_errors=task.observation_errors if task.observation_errors.any() else None,
        fields={
            "observations": layout.observed,
            "states": layout.scored,
            "actions": layout.parameters,
        },
    )
