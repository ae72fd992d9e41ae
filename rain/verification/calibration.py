"""Calibrate a problem's constants, and find how sure they are and what they do."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rain.baselines import cache
from rain.baselines.constant import Baselines, baseline_of
from rain.calibration import methods
from rain.calibration.constants import Constants
from rain.calibration.ensemble import MEMBERS, Ensemble, checked, spread_out
from rain.calibration.evaluator import Evaluator
from rain.calibration.posterior import Posterior
from rain.calibration.probing import WIDE_PROBE, probes_around
from rain.calibration.search import choose_method, lasting, tune
from rain.calibration.steps import prices_of_keeping
from rain.calibration.tries import Fit, Try, slopes_from
from rain.config.run import Config
from rain.rollouts.comparisons import TRAINED
from rain.rollouts.description import Description
from rain.scoring.controllers import CONSTANT, DEFAULT
from rain.scoring.plans import SETTLED, Plan, settled_plan
from rain.scoring.statistics import all_statistics
from rain.scoring.surface import surface_weights
from rain.support.arrays import Array

#: The share of a parameter's range for which its effects are given.
EFFECT_SHARE = 0.1
# The most of a budget that the search leaves for the checks:
_SKILL_SHARE = 0.15
_SCENARIOS_SHARE = 0.35
_FEWEST_RESPONSES = 5  # members, for which the runs are shortened if need be


class Responses(NamedTuple):
    """How far one scenario moves the mean at the surface, under some members of the ensemble."""

    members: list[int]
    values: Array
    steps: int  # of each run
    has_settled: bool


@dataclass(frozen=True)
class Calibrated:
    """All that a calibration found. What needs observations is None or empty without them."""

    about: Description
    family: Constants
    method: str
    reason: str  # why that method was chosen, or ""
    fit: Fit
    constant: Baselines
    posterior: Posterior | None
    ensemble: Ensemble
    skill: list[dict[str, Any]]  # as in skill.csv
    is_skill_fresh: bool  # whether it is free of the weather that the constants were tuned to
    responses: dict[str, Responses | None]  # by scenario; None if the budget had no room
    prices: list[str]  # sentences on what the kept figures cost


def _has_held_out_sites(about: Description) -> bool:
    return any(site.is_held_out for site in about.sites)


def _needs_skill_runs(evaluator: Evaluator, whole: Description) -> bool:
    """Return whether the search's own runs are too short, lucky or few to show the skill."""
    is_as_searched = evaluator.model.deterministic and not (whole.means and whole.continuing)
    return whole.target is not None and (_has_held_out_sites(whole) or not is_as_searched)


def _search_budget(evaluator: Evaluator, whole: Description, scenarios: int) -> float:
    """Return the search's share of the budget, which leaves some for the checks if it can."""
    size = evaluator.family.size
    budget = evaluator.episodes_left
    wanted = 0.0
    if whole.target is not None and not evaluator.has_residuals:
        wanted += size  # for the slopes
    if scenarios:
        wanted += min((1 + scenarios) * _FEWEST_RESPONSES * SETTLED, _SCENARIOS_SHARE * budget)
    if _needs_skill_runs(evaluator, whole):
        wanted += min(2 * evaluator.episodes_a_try, max(_SKILL_SHARE * budget, 2))
    spare = max(budget - 2 * (size + 2), 0)
    return budget - math.floor(min(wanted, 2 * spare / 3))


def _skill_tries(evaluator: Evaluator, config: Config, fit: Fit, share: float) -> list[Try] | None:
    """Play default physics and the best constants afresh, if a share of the budget allows."""
    if evaluator.episodes_left < 2:
        return None
    plan = replace(lasting(evaluator, share * evaluator.episodes_left / 2), first_episode=0)
    whole = config.with_held_out_sites()
    fresh = evaluator.under(plan).of_model(whole.model_maker, cache.key_of(whole))
    return fresh.measure(np.array([evaluator.family.start, fit.point]))


def _response_plan(evaluator: Evaluator, climates: int) -> tuple[Plan, bool]:
    """Return the longest settled run that leaves room for a few members, and if that is in full."""
    about = evaluator.about
    full = replace(settled_plan(evaluator.model), first_episode=evaluator.plan.first_episode)
    affordable = evaluator.episodes_left / (climates * _FEWEST_RESPONSES)
    if affordable >= full.episodes(about):
        return full, True
    steps = max(math.floor(affordable), 1) * about.episode_steps
    scored = max(steps // 2 // about.cycle, 1) * about.cycle
    return replace(full, steps=steps, adjustment=max(steps - scored, 0)), steps >= full.steps


def _responses(
    evaluator: Evaluator, climates: dict[str, Config], ensemble: Ensemble
) -> Iterator[tuple[str, Responses | None]]:
    """Play members that span the ensemble in the unchanged climate, and in each scenario."""
    plan, has_settled = _response_plan(evaluator, 1 + len(climates))
    unchanged = evaluator.under(plan)
    count = unchanged.tries_left // (1 + len(climates))
    if count < 1:
        yield from dict.fromkeys(climates).items()
        return
    members = spread_out(ensemble.points, count)
    weights, _ = surface_weights(evaluator.about)

    def at_surface(climate: Evaluator) -> Array:
        means = [each.time_mean for each in climate.measure(ensemble.points[members])]
        return np.array([np.nan if x is None else np.nansum(weights * x) for x in means])

    before = at_surface(unchanged)
    for name, config in climates.items():
        after = at_surface(unchanged.of_model(config.model_maker, cache.key_of(config)))
        yield name, Responses(members, after - before, plan.steps, has_settled)


def _with_slopes(evaluator: Evaluator, fit: Fit) -> Fit:
    """Give a fit the slopes of its errors, if its method needed none and the budget allows."""
    if fit.slopes is not None or fit.best.rows is None or evaluator.tries_left < fit.point.size:
        return fit
    probed = probes_around(evaluator, fit.best, WIDE_PROBE / 3)
    slopes = slopes_from(probed, [each.residuals for each in probed])
    return replace(fit, slopes=slopes, probed=probed)


def _skill_rows(tries: Sequence[Try]) -> list[dict[str, Any]]:
    return [
        {"controller": controller, "seed": None, **metric._asdict()}
        for controller, found in zip((DEFAULT, CONSTANT), tries, strict=True)
        for metric in found.metrics
    ]


def calibrate(config: Config, evaluator: Evaluator, method: str) -> Calibrated:
    """Search for a problem's best constants, and check them with what is left of the budget.

    Args:
        config: The config that poses the problem.
        evaluator: That of its constants, which must measure in full.
        method: The name of a method, or "auto".
    """
    family = evaluator.family
    assert isinstance(family, Constants)
    with config.with_held_out_sites().make_model() as model:
        whole = model.description
    about = evaluator.about
    climates = config.changed_climates(about) if about.target is not None else {}
    for climate in climates.values():  # so that a mistake in one shows before the search
        climate.make_model().close()

    searching = evaluator.under(evaluator.plan, _search_budget(evaluator, whole, len(climates)))
    reason = ""
    name = method
    if method == methods.AUTO:
        name, reason = choose_method(searching)
    fit = tune(searching, method)
    constant = baseline_of(fit, evaluator)
    searched_plan = fit.plan or evaluator.plan
    assert evaluator.ledger.first is not None
    fit = _with_slopes(evaluator.under(searched_plan), fit)

    skill = None
    needs_runs = _needs_skill_runs(evaluator, whole)
    if needs_runs:
        skill = _skill_tries(evaluator, config, fit, 0.5 if climates else 1.0)
    check = skill[1] if skill and not _has_held_out_sites(whole) else None
    posterior = None
    ensemble = Ensemble(fit.point[None], True)
    if fit.slopes is not None:
        posterior = Posterior(fit, evaluator)
        checking = evaluator.under(searched_plan, evaluator.episodes_left / (3 if climates else 1))
        ensemble = checked(checking, fit, posterior.sample[: MEMBERS - 1])
    return Calibrated(
        about=about,
        family=family,
        method=name,
        reason=reason,
        fit=fit,
        constant=constant,
        posterior=posterior,
        ensemble=ensemble,
        skill=_skill_rows(skill or [evaluator.ledger.first, fit.best]),
        is_skill_fresh=bool(skill) or not needs_runs,
        responses=dict(_responses(evaluator, climates, ensemble)) if climates else {},
        prices=list(prices_of_keeping(evaluator, fit, check)),
    )


def effects_on_means(found: Calibrated) -> Array | None:
    """Return what `EFFECT_SHARE` of each parameter does to the mean, as (parameter, *state)."""
    probed = found.fit.probed
    means = [each.time_mean.ravel() for each in probed if each.time_mean is not None]
    if len(means) < 2:
        return None
    slopes = slopes_from(probed, means)
    return EFFECT_SHARE * slopes.T.reshape(-1, *found.about.state_shape)


def effects_on_metrics(found: Calibrated) -> list[dict[str, Any]]:
    """Return what `EFFECT_SHARE` of each parameter does to each statistic of the model."""
    probed = found.fit.probed
    if len(probed) < 2:
        return []
    by_label = [{each[:3]: each.value for each in tried.metrics} for tried in probed]
    # The effect on an error changes sign near the best fit, so only the model's own are given.
    names = {statistic.name for statistic in all_statistics()}
    metrics = [each for each in probed[0].metrics if each.part == TRAINED and each.metric in names]
    values = [np.array([own.get(each[:3], np.nan) for each in metrics]) for own in by_label]
    effects = EFFECT_SHARE * slopes_from(probed, values)
    return [
        {
            "parameter": parameter.name,
            "variable": metric.variable,
            "metric": metric.metric,
            "value": float(effect),
            "units": metric.units,
        }
        for parameter, of_parameter in zip(found.about.actions, effects.T, strict=True)
        for metric, effect in zip(metrics, of_parameter, strict=True)
        if np.isfinite(effect)
    ]
