"""Choose a method, and share a budget between searching and averaging out the weather."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from rain.calibration import methods
from rain.calibration.evaluator import Evaluator
from rain.calibration.methods import gauss_newton
from rain.calibration.probing import SCAN_POINTS, WIDE_PROBE, is_noisy
from rain.calibration.steps import advise, safe_radius
from rain.calibration.tries import Fit
from rain.scoring.plans import MEMORIES_TO_ADJUST, Plan
from rain.scoring.residuals import Rows
from rain.support.arrays import Array
from rain.support.errors import RainError

_FEWEST_RUNS = 5  # on which a random model's tries are compared, if the budget allows
_ADJUSTING_SHARE = 0.2  # of a long run, which is not scored
_FEWEST_SHORT_TRIES = 4
_LONGER = 4  # times that a long run should last beside a short one, to halve the weather's noise
_UNSURE_SHARE = 0.1  # of the gain of a step that is not tried, which it may fail to bring
_SEARCHES = 2  # the least number of searches, in tries, for which a budget is spread


def choose_method(evaluator: Evaluator) -> tuple[str, str]:
    """Return the name of the method that suits a problem and a budget, and the reason."""
    if not evaluator.has_residuals:
        return "quasi_newton", "the reward is not a squared error"
    if evaluator.episodes_left < gauss_newton.fewest_tries(evaluator.family.size):
        return "kalman", "the budget has no run for each parameter"
    if not evaluator.is_repeatable:
        return "kalman", "the model does not repeat itself from a seed"
    return "gauss_newton", "the model repeats itself, so runs can share their weather"


def _averages_weather(evaluator: Evaluator) -> bool:
    """Return whether a longer plan scores the very same means, but more exactly."""
    about = evaluator.about
    is_climatology = about.means is not None and not about.target_ends
    return is_climatology and evaluator.has_residuals and not evaluator.plan.is_settled


def lasting(
    evaluator: Evaluator, episodes: float, adjusting_share: float = _ADJUSTING_SHARE
) -> Plan:
    """Return the evaluator's plan, cut to whole episodes. It keeps at least one."""
    about = evaluator.about
    plan = evaluator.plan
    if episodes >= plan.episodes(about):
        return plan
    whole_episodes = max(math.floor(episodes), 1)
    if not (about.continuing and about.means):
        return replace(plan, runs=whole_episodes)
    steps = whole_episodes * about.episode_steps
    is_seasonal = about.means.weather.is_forced or about.cycle > 1
    cycle = about.mean_cycle if is_seasonal else 1
    scored = max(round((1 - adjusting_share) * steps / cycle), 1) * cycle
    return replace(plan, steps=steps, adjustment=max(steps - scored, 0))


def _short_plan(evaluator: Evaluator) -> Plan:
    """Return the shortest plan that shows how the time means answer to the parameters."""
    about = evaluator.about
    assert about.means
    if not about.continuing:
        return lasting(evaluator, 1)
    to_adjust = max(MEMORIES_TO_ADJUST * about.means.weather.memory.max(), about.episode_steps)
    wanted = math.ceil(2 * max(to_adjust, about.mean_cycle) / about.episode_steps)
    tries = _SEARCHES * gauss_newton.fewest_tries(evaluator.family.size)
    return lasting(evaluator, min(evaluator.episodes_left / tries, wanted), adjusting_share=0.5)


def _with_affordable_runs(evaluator: Evaluator, needs_residuals: bool) -> Plan:
    """Return a plan whose tries average as many runs of a random model as the budget allows."""
    plan = evaluator.plan
    if evaluator.model.deterministic or plan.is_settled:
        return plan
    # Trying enough points comes before averaging each. But one run would tune to its own weather.
    fewest = gauss_newton.fewest_tries(evaluator.family.size) if needs_residuals else 3
    wanted = _SEARCHES * fewest if needs_residuals else 2 * SCAN_POINTS
    episodes = min(evaluator.episodes_left, 1e9)
    affordable = max(episodes // wanted, min(episodes // fewest, 2), 1)
    return replace(plan, runs=int(min(affordable, max(plan.runs, _FEWEST_RUNS))))


def _slopes_on(slopes: Array, old: Rows, new: Rows) -> Array:
    """Return slopes that were measured on one plan's rows, for another's. They match by label."""
    by_row = slopes.reshape(*old.errors.shape, -1)
    unweighted = by_row / np.where(old.factors > 0, old.factors, np.inf)[..., None]
    known = dict(zip(map(tuple, old.labels), unweighted, strict=True))
    moved = np.array([known.get(tuple(label), 0 * by_row[0]) for label in new.labels])
    return (moved * new.factors[..., None]).reshape(-1, slopes.shape[1])


def _in_the_long_run(evaluator: Evaluator, short: Evaluator, rough: Fit) -> Fit:
    """Correct a fit by the longest runs that the budget allows, with the slopes that it has."""
    if rough.slopes is None:
        return rough
    about = evaluator.about
    left = evaluator.episodes_left
    # A second run mends only what is not linear: the two share their weather.
    has_room_for_two = left >= 2 * _LONGER * short.plan.episodes(about) and not (
        rough.is_linear or is_noisy(rough)
    )
    episodes = math.floor(min(left / 2 if has_room_for_two else left, 1e9))
    if episodes < 1:
        return rough
    # The run adjusts for as long as the short ones did, or for a fifth of its time.
    share = max(short.plan.adjustment / (episodes * about.episode_steps), _ADJUSTING_SHARE)
    long = evaluator.under(lasting(evaluator, episodes, share))
    is_unchecked = rough.best is evaluator.ledger.first and rough.cut_short
    step = advise(short, rough).step if is_unchecked else 0.0
    first = long.measure_one(rough.best.point + step)
    if first.failure or (is_unchecked and first.cost > rough.best.cost):
        if long.tries_left < 1:
            return rough
        first = long.measure_one(rough.best.point)
    if first.failure:
        return rough
    assert rough.best.rows
    assert first.rows
    in_short_run = rough.best.kept + rough.kept_slopes @ (first.point - rough.best.point)
    evaluator.ledger.kept_shift = first.kept - in_short_run
    slopes = _slopes_on(rough.slopes, rough.best.rows, first.rows)
    fit = replace(rough, best=first, slopes=slopes)
    if not is_noisy(fit):
        fit = gauss_newton.improve(long, fit)
    if fit.cut_short or is_noisy(fit):
        # What is left is as near as the probes were, so the slopes can be trusted with it.
        advice = advise(long, fit, min(WIDE_PROBE, safe_radius(long, fit)))
        fit.untried_step = advice.step
        expected = advice.gain_in_errors
        out_of_reach = max(advise(long, fit).gain_in_errors - expected, 0.0)
        fit.cut_short = expected > fit.best.cost / 2
        fit.cost_left = out_of_reach + _UNSURE_SHARE * abs(expected)
    return fit


def require_method(evaluator: Evaluator, name: str) -> None:
    """Raise unless a method, which may be "auto", suits a problem and its budget."""
    if name == methods.AUTO:
        return
    method = methods.named(name)
    if method.NEEDS_RESIDUALS and not evaluator.has_residuals:
        raise RainError(
            f"The method {name} works on squared errors, and this problem has a reward of its own. "
            "Leave out 'method'."
        )
    fewest = method.fewest_tries(evaluator.family.size)
    if evaluator.episodes_left < fewest:
        raise RainError(f"The method {name} needs an episode_budget of {fewest} or more here.")


def tune(evaluator: Evaluator, name: str = methods.AUTO) -> Fit:
    """Search for the point with the least cost.

    Time means of a model with weather are tuned in two stages. Short runs, which share their
    weather, find the slopes and roughly the answer. A long run there then averages the weather out.

    Args:
        evaluator: The problem, with the plan by which it is judged, and the budget.
        name: That of a method, or "auto".
    """
    method = methods.named(choose_method(evaluator)[0] if name == methods.AUTO else name)
    if _averages_weather(evaluator):
        plan = _short_plan(evaluator)
    else:
        plan = _with_affordable_runs(evaluator, method.NEEDS_RESIDUALS)
    has_two_stages = _averages_weather(evaluator) and plan != evaluator.plan
    with closing(evaluator):
        if not (has_two_stages and method.NEEDS_RESIDUALS):
            return replace(method.search(evaluator.under(plan)), plan=plan)
        # The first step need not be tried in a short run, since the long run tries it.
        tries = max(method.fewest_tries(evaluator.family.size) - 1, _FEWEST_SHORT_TRIES)
        a_try = plan.episodes(evaluator.about)
        left = evaluator.episodes_left
        # With many numbers, poor slopes cost more than the weather that a long run would remove.
        searches = _SEARCHES * method.fewest_tries(evaluator.family.size) * a_try
        for_long_runs = max(left - searches, _LONGER * a_try)
        for_long_runs = min(for_long_runs, left / 2, 2 * evaluator.episodes_a_try)
        short = evaluator.under(plan, max(left - for_long_runs, tries * a_try))
        return replace(_in_the_long_run(evaluator, short, method.search(short)), plan=plan)
