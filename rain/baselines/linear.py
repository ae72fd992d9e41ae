"""The linear-feedback baseline: parameters that are linear in the inputs, tuned without RL.

A policy that does no better than this needed neither a neural network nor RL.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np

from rain.baselines.cache import cached_search
from rain.baselines.constant import Baselines, baselines_for, tuning_plan
from rain.calibration.evaluator import Evaluator
from rain.calibration.linear_rule import LinearRule, LinearRules
from rain.calibration.methods import cma_es, gauss_newton
from rain.calibration.search import tune
from rain.config.run import Config
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, play_constant
from rain.support.arrays import Array
from rain.support.store import Record

_MOST_FEATURES = 5
_RANDOM_RUNS = 2  # on which CMA-ES judges a try, since one would rank them by its own luck
_RANDOM_SEARCH = 400  # episodes, at least, for a random model with no budget
_FREE_RUNS = 100  # at least, where training is on hindcasts, whose steps would buy too few
_FEWEST_FOR_MEANS = 20  # episodes for each parameter, to tune to time means
_TRIES_A_SLOPE = 6  # for each number, where runs must be averaged and may bend
_GAUSS_NEWTON_RESERVE = 4  # episodes that are kept for its start and its steps


def _has_few_episodes(model: Model, budget: int | None) -> bool:
    """Return whether the model is a program whose budget is too small for CMA-ES."""
    is_small = budget is not None and budget < 2 * cma_es.TRIES_A_NUMBER * len(model.low)
    return is_small and model.allowance is not None


def _suits_few_episodes(model: Model, budget: int) -> bool:
    about = model.description
    is_smooth = model.deterministic and not (about.means or about.hindcast_steps)
    is_enough = budget >= gauss_newton.fewest_tries(2 * len(model.low))
    return is_smooth and is_enough and not about.has_own_reward


def linear_steps(config: Config) -> int:
    """Return the number of steps in which the linear feedback may be tuned.

    That is its episode budget, if there is one, or else at least as many steps as the policy
    trained for. It is 0 if the budget is too small to tune anything.
    """
    with config.make_model() as model:
        about = model.description
        budget = config.search_budget(model, "linear")
    if budget is not None and _has_few_episodes(model, budget):
        return budget * about.episode_steps if _suits_few_episodes(model, budget) else 0
    if budget and about.means and budget < _FEWEST_FOR_MEANS * len(about.actions):
        return 0
    if budget:
        return budget * about.episode_steps
    if model.deterministic and not about.means:
        return max(config.steps, _FREE_RUNS * about.episode_steps * bool(about.hindcast_steps))
    return max(config.steps, _RANDOM_SEARCH * about.episode_steps)


def _tuned(config: Config, steps: int, constant: Array) -> Record:
    """Search from the best constant, with as many features as the steps allow."""
    with config.make_model() as model, np.errstate(all="ignore"):
        about = model.description
        # The constant may hold the inputs still, and then its run would give no scale.
        seen = play_constant(model, about.default_action, FIRST_SPARE_EPISODE).observations
    budget = max(steps // about.episode_steps - 1, 1)
    plan = tuning_plan(config, model, budget)
    if about.means or (about.hindcast_steps and about.has_squared_error):
        method = "gauss_newton"
        numbers = budget // _TRIES_A_SLOPE
    elif _has_few_episodes(model, config.search_budget(model, "linear")):
        method = "gauss_newton"
        budget += 1  # the run of default physics is replayed
        numbers = budget - _GAUSS_NEWTON_RESERVE
    else:
        method = "cma_es"
        plan = replace(plan, runs=1 if model.deterministic else _RANDOM_RUNS)
        numbers = budget // plan.runs // cma_es.TRIES_A_NUMBER
    features = int(np.clip(numbers // len(constant) - 1, 1, _MOST_FEATURES))
    family = LinearRules(about, constant, seen, features)
    with closing(Evaluator(config.model_maker, family, plan, budget)) as evaluator:
        fit = cma_es.search(evaluator) if method == "cma_es" else tune(evaluator, method)
    return vars(family.rule(fit.point))


def linear_feedback(config: Config, baselines: Baselines | None = None) -> LinearRule | None:
    """Return the tuned linear feedback, or None if the budget is too small to tune it.

    The search starts from the best constant in `baselines`, or else from the config's own.
    """
    steps = linear_steps(config)
    if not steps:
        return None
    constant = (baselines or baselines_for(config)).constant
    what = "the best linear feedback"
    more = steps, constant.tolist(), config.eval_episodes
    return LinearRule(**cached_search(config, what, lambda: _tuned(config, steps, constant), *more))
