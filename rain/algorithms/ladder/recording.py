"""Make a trial of one frozen policy, and keep what it saw, what it did and how it scored."""

import math
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from rain.algorithms.ladder.playing import Noise, Run, next_step
from rain.algorithms.ladder.sample import Sample
from rain.algorithms.ladder.sensitivity import Series
from rain.algorithms.ladder.validation import default_validation
from rain.coordinates.fields import STD, field_slices
from rain.policies.policy import Policy
from rain.rollouts.comparisons import FITTED, TRAINED, VALIDATION
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import STEPPED
from rain.scoring.kept import RESPONSE, Figure
from rain.scoring.plans import Plan
from rain.scoring.residuals import POOLED, Rows
from rain.support.arrays import Array
from rain.support.interleaving import in_turn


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
    """One trial. Its errors, like its bias, are those at the points of its `Sample`'s wide view.

    Attributes:
        observations: The policy's inputs, as (sample, input).
        actions: Its parameters, from -1 to 1 and with any noise, as (sample, parameter).
        states: What is scored or watched, as (step, point, value) in the long view, or 0.
        seen: The least and the most of each (point, input).
        extremes: The least and the most of each parameter.
        outcome: Its score.
        factors: What multiplies each error, in the shape of the errors.
        is_validation: Which errors only choose between policies, in the same shape.
        pooling: A row, a step, and that step's share in the row's mean, as (3, entry).
        bias: The time mean of each value less its observations', or 0.
        kept_are_real: Whether each kept figure means anything in this run.
        mean_return: The run's return.
        area_means: The mean over space of each kept figure's quantity, as (step, figure).
        others: The run at the sample's other points, if it has any.
    """

    observations: Array
    actions: Array
    states: Array
    seen: Array
    extremes: Array
    outcome: Outcome
    factors: Array
    is_validation: Array
    pooling: Array
    bias: Array
    kept_are_real: Array
    mean_return: float
    area_means: Array
    others: Series | None = None


class Failure(NamedTuple):
    """A trial that did not finish."""

    reason: str
    extremes: Array  # the least and the most of each parameter in it, from -1 to 1


def _pooling(run: Run, parts: dict[str, Rows]) -> Array:
    """Return which steps each row averages, for the rows of some parts set end to end."""
    places = defaultdict(list)
    labels = [(part, *label) for part, rows in parts.items() for label in rows.labels.tolist()]
    for place, label in enumerate(labels):
        places[label].append(place)
    entries = []
    for part, row, is_pooled, decisions, spans in run.compared:
        if part not in parts:
            continue
        own = places[part, POOLED if is_pooled else 0, row.series, row.number]
        place = own[0] if is_pooled else own.pop(0)
        weight = decisions / sum(end - start for start, end in spans)
        for start, end in spans:
            for step in range(math.floor(start), min(math.ceil(end), len(run.states))):
                entries.append((place, step, weight * (min(end, step + 1) - max(start, step))))
    pooling = np.transpose(entries)
    rows = pooling[0].astype(int)
    pooling[2] /= np.bincount(rows, pooling[2])[rows]
    return pooling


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


def _weighted_errors(
    run: Run, about: Description, points: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the errors at some points, their factors, which are for validation, and the pooling.

    The fitted errors are weighted to stand for the whole cost, and so are the others.
    """
    names = (FITTED, VALIDATION) if about.has_validation else (TRAINED,)
    parts = {name: rows for name in names if (rows := run.score.residuals[name].rows)}
    pooling = _pooling(run, parts)
    shape = -1, *run.late_state.total.shape
    errors = np.concatenate([rows.errors.reshape(shape) for rows in parts.values()])
    factors = np.concatenate([rows.factors.reshape(shape) for rows in parts.values()])
    weights = factors**2
    is_validation = np.zeros(errors.shape, bool)
    if VALIDATION in parts:
        is_validation[len(parts[FITTED].errors) :] = True
        wholes = weights[~is_validation].sum(), weights[is_validation].sum()
    else:
        wholes = weights.sum(), weights.sum()
        if about.validates:
            is_validation = default_validation(about, factors, pooling)

    is_validation = is_validation[:, points]
    rescaling = np.ones(is_validation.shape)
    for is_in_part, whole in zip((~is_validation, is_validation), wholes, strict=True):
        rescaling[is_in_part] = np.sqrt(whole / (weights[:, points][is_in_part].sum() or 1.0))
    return errors[:, points] * rescaling, factors[:, points] * rescaling, is_validation, pooling


def _recording(
    runs: Sequence[Run], about: Description, plan: Plan, sample: Sample, responses: list[Figure]
) -> Recording:
    own, *changed = runs
    score = own.score
    trained = score.residuals[TRAINED]
    errors, factors, is_validation, pooling = _weighted_errors(own, about, sample.wide_points)
    base = own.late_state.mean
    response_values = [
        np.sum(figure.weights.reshape(base.shape) * (run.late_state.mean - base))
        for figure, run in zip(responses, changed, strict=True)
    ]
    kept = np.append(score.kept, response_values)
    bias = np.nan_to_num(trained.state.mean - trained.target.mean).reshape(base.shape)
    others = own.others._replace(states=_as_means(own.others.states, about, plan))
    return Recording(
        observations=np.concatenate([each for run in runs for each in run.observations]),
        actions=np.concatenate([each for run in runs for each in run.actions]),
        states=_as_means(np.array(own.states), about, plan),
        seen=own.seen,
        extremes=_extremes(runs),
        outcome=Outcome(errors, kept, trained.cost.mean, trained.cost.left_out),
        factors=factors,
        is_validation=is_validation,
        pooling=pooling,
        bias=bias[sample.wide_points],
        kept_are_real=np.append(score.kept_are_real, np.ones(len(responses), bool)),
        mean_return=score.mean_return,
        area_means=np.array(own.area_means),
        others=others if len(sample.other_points) else None,
    )


def _extremes(runs: Sequence[Run]) -> Array:
    found = np.array([run.extremes for run in runs])
    return np.array([found.min((0, 1, 2)), found.max((0, 1, 2))])


def recording(
    models: Sequence[Model],
    policy: Policy,
    plan: Plan,
    sample: Sample,
    figures: Sequence[Figure],
    make_noise: Callable[[], Noise],
) -> Generator[bool | None, None, Recording | Failure]:
    """Play a policy in all the climates side by side, and yield as `rollout.playing` does.

    A step in each climate counts as one.

    Args:
        models: A single copy of the model in its own climate, and one for each kept response.
        policy: The policy.
        plan: One run.
        sample: The decisions to keep.
        figures: What the problem keeps, with the responses last.
        make_noise: Returns the noise for one run.
    """
    responses = [each for each in figures if each.kind == RESPONSE]
    runs = [Run(model, plan, figures, sample, climate) for climate, model in enumerate(models)]
    plays = [run.playing(policy, make_noise()) for run in runs]
    while all(go_on := (yield from in_turn(map(next_step, plays)))):
        yield from repeat(STEPPED, len(runs))
    for run, goes_on in zip(runs, go_on, strict=True):
        if not goes_on and (run.score.failure or len(run.states) < plan.steps):
            for model in models:
                model.close()
            return Failure(run.score.failure or "the model stopped early", _extremes([run]))
    yield from repeat(STEPPED, len(runs) - 1)
    return _recording(runs, models[0].description, plan, sample, responses)
