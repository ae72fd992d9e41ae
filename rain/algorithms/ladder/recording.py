"""Play one frozen policy a step at a time, and keep what it saw, what it did and how it scored."""

from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from rain.algorithms.ladder.validation import default_validation
from rain.coordinates.fields import STD, field_slices
from rain.policies.policy import Policy
from rain.policies.rungs import unit_action
from rain.rollouts.comparisons import FITTED, TRAINED, VALIDATION, Comparison
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import playing
from rain.scoring.accumulator import Accumulator, Score
from rain.scoring.kept import RESPONSE, Figure, weather_plan
from rain.scoring.plans import Plan
from rain.scoring.residuals import POOLED, Rows
from rain.support.arrays import Array


class Outcome(NamedTuple):
    """How a policy scored. It is small enough to keep for every trial.

    Attributes:
        errors: The weighted errors, as (row, point, value). The sum of their squares is the cost,
            in the fitted part and again in the validation part.
        kept: The value of each kept figure.
        cost: That of all the trained observations, by the problem's own measure.
        left_out: That cost without each block in turn, for each way in which the run is a sample.
    """

    errors: Array
    kept: Array
    cost: float
    left_out: dict[str, Array]


class Recording(NamedTuple):
    """One trial. The series are (climate, step, point, ...), with the problem's own climate first.

    Attributes:
        observations: The policy's inputs.
        actions: Its parameters, from -1 to 1, with any noise.
        states: What is scored or watched, with 0 where the model has no value.
        outcome: Its score.
        factors: What multiplies each error, in the shape of the errors.
        is_validation: Which errors only choose between policies, in the same shape.
        pooling: A row, a step, and that step's share in the row's mean, as (3, entry).
        bias: The time mean of each value less its observations', or 0.
        kept_are_real: Whether each kept figure means anything in this run.
        mean_return: The run's return.
    """

    observations: Array
    actions: Array
    states: Array
    outcome: Outcome
    factors: Array
    is_validation: Array
    pooling: Array
    bias: Array
    kept_are_real: Array
    mean_return: float


class Failure(NamedTuple):
    """A trial that did not finish."""

    reason: str
    extremes: Array  # the least and the most of each parameter in it, from -1 to 1


class _Run(NamedTuple):
    observations: Array
    actions: Array
    states: Array
    compared: list[tuple[str, Comparison, int]]  # each with its part, and the steps up to its end
    score: Score


def _run(
    model: Model, policy: Policy, plan: Plan, figures: Sequence[Figure], noise: Array
) -> Generator[None, None, _Run]:
    about = model.description
    accumulator = Accumulator(model, plan, False, keeps_rows=True, kept=figures, validates=True)
    observations: list[Array] = []
    actions: list[Array] = []
    states: list[Array] = []
    compared: list[tuple[str, Comparison, int]] = []
    change = noise.reshape(plan.steps, *model.action.shape) * (model.high - model.low) / 2

    def act(observation: Array) -> Array:
        observations.append(observation[0].astype(np.float32))
        return policy(observation) + change[len(actions)]

    def after_step(running: Array, rewards: Array) -> None:
        accumulator.add(running, rewards)
        actions.append(unit_action(model.action[0], about))
        states.append(model.state[0])
        if len(states) > plan.adjustment:
            compared.extend((part, each, len(states)) for part, each in model.reported(0))

    model.set_episode_steps(plan.steps)
    accumulator.end_run((yield from playing(model, act, plan.first_episode, (), after_step)))
    (score,) = accumulator.scores()
    series = [
        np.reshape(each, (len(each), about.point_count, -1))
        for each in (observations, actions, np.nan_to_num(states))
    ]
    return _Run(series[0], series[1], series[2], compared, score)


def _pooling(run: _Run, parts: dict[str, Rows]) -> Array:
    """Return which steps each row averages, for the rows of some parts set end to end."""
    places = defaultdict(list)
    labels = [(part, *label) for part, rows in parts.items() for label in rows.labels.tolist()]
    for place, label in enumerate(labels):
        places[label].append(place)
    entries = []
    for part, comparison, end in run.compared:
        if part not in parts:
            continue
        row = comparison.row
        own = places[part, POOLED if comparison.is_pooled else 0, row.series, row.number]
        place = own[0] if comparison.is_pooled else own.pop(0)
        steps = range(max(end - max(round(comparison.decisions), 1), 0), end)
        entries += [(place, step, comparison.decisions / len(steps)) for step in steps]
    pooling = np.transpose(entries)
    rows = pooling[0].astype(int)
    pooling[2] /= np.bincount(rows, pooling[2])[rows]
    return pooling


def late_mean(states: Array, plan: Plan) -> Array:
    """Return the (climate, point, value) mean of some series, once they have had time to settle."""
    return states[:, plan.adjustment :].mean(1)


def _as_means(states: Array, about: Description, plan: Plan) -> Array:
    """Return series whose means change as the scored statistics do.

    For a standard deviation s, that is the squared anomaly over 2 s, with s as it is observed.
    """
    states = states.copy()
    for field, at in field_slices(about.fields_of("states")):
        if field.statistic == STD:
            anomalies = states[..., at] - states[plan.adjustment :, :, at].mean(0)
            spread = about.variability.get(field.name, {}).get("spread") or 1.0
            states[..., at] = anomalies**2 / (2 * spread)
    return states


def _recording(
    runs: Sequence[_Run], model: Model, plan: Plan, responses: list[Figure]
) -> Recording:
    about = model.description
    score = runs[0].score
    trained = score.residuals[TRAINED]
    names = (FITTED, VALIDATION) if about.has_validation else (TRAINED,)
    parts = {name: rows for name in names if (rows := score.residuals[name].rows)}
    pooling = _pooling(runs[0], parts)
    shape = -1, *runs[0].states.shape[1:]
    errors = np.concatenate([rows.errors.reshape(shape) for rows in parts.values()])
    factors = np.concatenate([rows.factors.reshape(shape) for rows in parts.values()])
    is_validation = np.zeros(errors.shape, bool)
    if VALIDATION in parts:
        is_validation[len(parts[FITTED].errors) :] = True
    elif about.validates and (is_chosen := default_validation(about, factors, pooling)).any():
        is_validation = is_chosen
        share = np.sum(factors[is_chosen] ** 2) / np.sum(factors**2)
        rescaling = np.where(is_chosen, share, 1 - share) ** -0.5
        errors, factors = errors * rescaling, factors * rescaling

    states = np.array([_as_means(each.states, about, plan) for each in runs])
    base, *changed = late_mean(states, weather_plan(about, plan))
    response_values = [
        np.sum(figure.weights.reshape(base.shape) * (state - base))
        for figure, state in zip(responses, changed, strict=True)
    ]
    kept = np.append(score.kept, response_values)
    return Recording(
        observations=np.array([each.observations for each in runs]),
        actions=np.array([each.actions for each in runs]),
        states=states,
        outcome=Outcome(errors, kept, trained.cost.mean, trained.cost.left_out),
        factors=factors,
        is_validation=is_validation,
        pooling=pooling,
        bias=np.nan_to_num(trained.state.mean - trained.target.mean).reshape(base.shape),
        kept_are_real=np.append(score.kept_are_real, np.ones(len(responses), bool)),
        mean_return=score.mean_return,
    )


def recording(
    models: Sequence[Model], policy: Policy, plan: Plan, figures: Sequence[Figure], noise: Array
) -> Generator[None, None, Recording | Failure]:
    """Play a policy in each climate in turn, and yield between one step and the next.

    Args:
        models: A single copy of the model in its own climate, and one for each kept response.
        policy: The policy.
        plan: One run.
        figures: What the problem keeps, with the responses last.
        noise: What to add to each (step, point, parameter), as a share of half its range.
    """
    responses = [each for each in figures if each.kind == RESPONSE]
    own_figures = [each for each in figures if each.kind != RESPONSE]
    runs: list[_Run] = []
    for model in models:
        if runs:
            yield
        run = yield from _run(model, policy, plan, own_figures, noise)
        model.close()  # so that no program waits, holding its memory
        if run.score.failure or len(run.states) < plan.steps:
            extremes = np.array([run.actions.min((0, 1)), run.actions.max((0, 1))])
            return Failure(run.score.failure or "the model stopped early", extremes)
        runs.append(run)
    return _recording(runs, models[0], plan, responses)
