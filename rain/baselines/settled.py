"""Tune a few numbers for the climate that a model settles into, after its episodes have ended."""

import math
from dataclasses import replace

import numpy as np

from rain.baselines.cache import cached_search
from rain.calibration.constants import Constants
from rain.calibration.evaluator import Evaluator
from rain.calibration.family import Family
from rain.calibration.methods import gauss_newton
from rain.calibration.search import tune
from rain.config.run import Config
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE
from rain.scoring.plans import settled_plan
from rain.support.arrays import Array
from rain.support.store import Record

_MOST_ROUNDS = 13  # of a run for each number and one more


def settled_evaluator(config: Config, family: Family, budget: int | None) -> Evaluator:
    """Return an evaluator of the settled climate, whose budget is finite even if none is given."""
    with config.make_model() as model:
        plan = replace(settled_plan(model), first_episode=FIRST_SPARE_EPISODE)
    most = _MOST_ROUNDS * (family.size + 1) * plan.episodes(model.description)
    return Evaluator(config.model_maker, family, plan, min(budget or math.inf, most))


def can_search(evaluator: Evaluator) -> bool:
    """Return whether the budget has room for the slopes and one step."""
    return evaluator.tries_left >= gauss_newton.fewest_tries(evaluator.family.size)


def tunes_settled_constant(config: Config, model: Model) -> bool:
    """Return whether a second constant is needed for the settled climate, and can be afforded."""
    about = model.description
    if about.means and about.continuing:  # the best constant is tuned for that climate already
        return False
    budget = config.search_budget(model, "settled")
    if budget is None:
        return True
    tries = 2 + gauss_newton.fewest_tries(len(model.low))
    return budget >= tries * settled_plan(model).episodes(about)


def settled_constant(config: Config, best_constant: Array) -> Array | None:
    """Return the constant with the least error once the model has settled, if one is tuned.

    The best constant is tuned for whole episodes instead, and they include the spin-up.
    """
    with config.make_model() as model:
        budget = config.search_budget(model, "settled")
    if not tunes_settled_constant(config, model):
        return None

    def search() -> Record:
        family = Constants(model.description)
        evaluator = settled_evaluator(config, family, budget)
        starts = evaluator.measure(np.array([family.point_of(best_constant), family.start]))
        better = min(starts, key=lambda each: each.cost)
        family.start = better.point
        point = better.point if better.failure else tune(evaluator).point
        return {"action": family.values_at(point)}

    what = "the constants for the settled climate"
    return cached_search(config, what, search, budget, best_constant.tolist())["action"]
