"""The linear-feedback baseline: parameters that are linear in the inputs, tuned without RL.

A policy that does no better than this needed neither a neural network nor RL. To keep the search
small, the feedback acts on a few features, which are the leading patterns of the inputs.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rain.config.run import Config
from rain.policies.policy import to_physical
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, mean_returns, play_constant
from rain.support.arrays import Array
from rain.verification.baseline_cache import cached_search
from rain.verification.baselines import Baselines, baselines_for
from rain.verification.least_squares import LeastSquares

_MOST_FEATURES = 5
_TRIES_A_NUMBER = 20  # roughly what CMA-ES needs; a small budget gets fewer features
_OFFSET_STEP = 0.3  # the scale of the search's first steps in an offset
_GAIN_STEP = 2.5  # and in a gain
_GAIN_SCALE = 1.5  # half-ranges for each unit of a feature; larger gains are searched in logarithm
_LONG_SEARCH = 15  # generations
_FEWEST_RANDOM_EPISODES = 2  # on which a candidate is judged, if the model is random
_FINAL_EPISODES = 2  # times as many, on which the result must beat the constant
_RANDOM_SEARCH = 400  # episodes, at least, for a random model with no budget
_FEWEST_FOR_MEANS = 20  # episodes for each parameter, to tune to time means
_GAUSS_NEWTON_RESERVE = 4  # episodes that are kept for its start and its steps
_HINDCAST_STEPS = 50  # on which a candidate is judged


@dataclass(frozen=True)
class LinearFeedback:
    """A policy whose parameters are linear in its inputs.

    The action is `clip(offset + (observation - centre) @ gain, -1, 1)`, where -1 stands for `low`
    and 1 for `high`. If `offset` and `gain` have a leading axis, each copy of a model has its own.
    """

    centre: Array
    offset: Array
    gain: Array
    low: Array
    high: Array

    def __call__(self, observation: Array) -> Array:
        rows = (observation - self.centre).reshape(len(observation), -1, len(self.centre))
        unit = (self.offset[..., None, :] + rows @ self.gain).clip(-1, 1)
        return to_physical(unit, self.low, self.high).reshape(*observation.shape[:-1], -1)


def _features(about: Description, seen: Array, most: int) -> Array:
    """Return the (input, feature) matrix that projects inputs on a run's leading patterns.

    Each feature has a root mean square of 1 over the observations `seen` in that run.
    """
    scaled = (seen - about.observation_centre) / about.observation_spread
    scaled = scaled.reshape(-1, seen.shape[-1])
    scaled = scaled[np.isfinite(scaled).all(1)]
    _, sizes, patterns = np.linalg.svd(scaled / np.sqrt(len(scaled)), full_matrices=False)
    rank = (sizes > 1e-6 * sizes[0]).sum()
    count = min(most, max(rank, 1))
    sizes = np.where(sizes > 1e-9, sizes, 1.0)  # another episode may vary where this one does not
    return (patterns[:count] / about.observation_spread).T / sizes[:count]


def _as_record(feedback: LinearFeedback) -> dict[str, Any]:
    return {name: array.tolist() for name, array in vars(feedback).items()}


def _episodes_a_try(model: Model) -> int:
    """Return the number of episodes on which each candidate is judged."""
    hindcast_steps = model.description.hindcast_steps
    episodes = math.ceil(_HINDCAST_STEPS / hindcast_steps) if hindcast_steps else 1
    if model.deterministic:
        return episodes
    # One episode would rank the candidates by its own luck.
    return max(episodes, _FEWEST_RANDOM_EPISODES)


def _affordable_tries(model: Model, steps: int) -> int:
    """Return the number of candidates that CMA-ES can try within some steps."""
    about = model.description
    steps_a_try = _episodes_a_try(model) * (about.hindcast_steps or about.episode_steps)
    # Default physics and the best constant are each played once first.
    tries = (steps - 2 * about.episode_steps) // steps_a_try
    return tries if model.deterministic else tries - 2 * _FINAL_EPISODES


def _fit_by_cma(config: Config, steps: int, constant: Array) -> LinearFeedback:
    """Maximise the return by CMA-ES, starting from the best constant with no feedback."""
    from cmaes import CMA

    with config.make_model() as model:
        about = model.description
        actions = len(model.low)
        episodes = _episodes_a_try(model)
        tries = _affordable_tries(model, steps)
        with np.errstate(all="ignore"):
            # The constant may hold the inputs still, and then its run would give no scale.
            default_run = play_constant(model, about.default_action, FIRST_SPARE_EPISODE)
            constant_run = play_constant(model, constant, FIRST_SPARE_EPISODE)
    most_features = int(np.clip(tries // (_TRIES_A_NUMBER * actions) - 1, 1, _MOST_FEATURES))
    features = _features(about, default_run.observations, most_features)
    constant_offset = 2 * (constant - model.low) / (model.high - model.low) - 1

    def feedback(numbers: Array) -> LinearFeedback:
        # The first row has the offsets, and each other row has one feature's gains.
        rows = numbers.reshape(*numbers.shape[:-1], -1, actions)
        offset = constant_offset + _OFFSET_STEP * rows[..., 0, :]
        # Good gains range from a tenth to ten, so the search is spread over their logarithm.
        gain = features @ (_GAIN_SCALE * np.sinh(np.clip(_GAIN_STEP * rows[..., 1:, :], -20, 20)))
        return LinearFeedback(about.observation_centre, offset, gain, model.low, model.high)

    start = np.zeros(actions * (1 + features.shape[1]))
    generations = max(tries // CMA(start, 1.0).population_size, 0)
    # Large gains give a plateau of wild runs. A long search starts small, and widens if it pays.
    first_spread = 0.2 if generations >= _LONG_SEARCH else 1.0
    search = CMA(start, first_spread, seed=0)
    best = start
    # A free run's return cannot be compared with those of hindcasts.
    best_return = -np.inf if about.hindcast_steps else constant_run.returns[0]
    with (
        config.make_model(search.population_size).for_training() as population,
        np.errstate(all="ignore"),
    ):
        for generation in range(generations):
            candidates = np.array([search.ask() for _ in range(search.population_size)])
            first = FIRST_SPARE_EPISODE + generation * episodes
            returns = mean_returns(population, feedback(candidates), episodes, first)[0]
            returns = np.nan_to_num(returns, nan=-np.inf, neginf=-np.inf)
            search.tell(list(zip(candidates, -returns, strict=True)))
            if returns.max() > best_return:
                best = candidates[returns.argmax()]
                best_return = returns.max()
    if population.deterministic:
        return feedback(best)

    # Where episodes differ, the best try was partly luck, and the search's own mean is safer.
    # That is kept only if it beats the constant on fresh episodes.
    pair = np.array([start, search.mean])
    first = FIRST_SPARE_EPISODE + generations * episodes
    with config.make_model(2).for_training() as both, np.errstate(all="ignore"):
        returns = mean_returns(both, feedback(pair), _FINAL_EPISODES * episodes, first)[0]
    return feedback(pair[np.nan_to_num(returns, nan=-np.inf).argmax()])


def _fit_by_gauss_newton(config: Config, episodes: int, constant: Array) -> LinearFeedback:
    """Minimise a program's squared errors, with as many features as a few episodes allow."""
    with ExitStack() as stack, np.errstate(all="ignore"):
        make = cache(lambda copies: stack.enter_context(config.make_model(copies)))
        model = make(1)
        about = model.description
        actions = len(model.low)
        default_run = play_constant(model, about.default_action, FIRST_SPARE_EPISODE)
        affordable_rows = (episodes - _GAUSS_NEWTON_RESERVE) // actions
        most_features = int(np.clip(affordable_rows - 1, 1, _MOST_FEATURES))
        features = _features(about, default_run.observations, most_features)

        def feedback(_: Model, points: Array) -> LinearFeedback:
            # The first row has the offsets, and each other row has one feature's gains.
            rows = 2 * points.reshape(*points.shape[:-1], -1, actions) - 1
            offset = rows[..., 0, :]
            gain = features @ (_GAIN_SCALE * rows[..., 1:, :])
            return LinearFeedback(about.observation_centre, offset, gain, model.low, model.high)

        offsets = (constant - model.low) / (model.high - model.low)
        no_gains = np.full(actions * features.shape[1], 0.5)
        search = LeastSquares(make, feedback, 1, episodes)
        return feedback(model, search.best_from(np.append(offsets, no_gains)))


def _has_few_episodes(model: Model, budget: int | None) -> bool:
    """Return whether the model is a program whose budget is too small for CMA-ES."""
    is_small = budget is not None and budget < 2 * _TRIES_A_NUMBER * len(model.low)
    return is_small and model.allowance is not None


def _suits_gauss_newton(model: Model, budget: int) -> bool:
    about = model.description
    is_smooth = model.deterministic and not (about.means or about.hindcast_steps)
    is_enough = budget >= LeastSquares.fewest_tries(2 * len(model.low))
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
        return budget * about.episode_steps if _suits_gauss_newton(model, budget) else 0
    if budget and about.means and budget < _FEWEST_FOR_MEANS * len(about.actions):
        return 0
    if budget:
        return budget * about.episode_steps
    if about.hindcast_steps or (model.deterministic and not about.means):
        return config.steps
    return max(config.steps, _RANDOM_SEARCH * about.episode_steps)


def linear_feedback(config: Config, baselines: Baselines | None = None) -> LinearFeedback | None:
    """Return the tuned linear feedback, or None if the budget is too small to tune it.

    The search starts from the best constant in `baselines`, or else from the config's own.
    """
    steps = linear_steps(config)
    if not steps:
        return None

    def search(_repeatable: bool) -> dict[str, Any]:
        start = baselines or baselines_for(config)
        constant = np.array(list(start.constant_action.values()))
        with config.make_model() as model:
            budget = config.search_budget(model, "linear")
        if budget and _has_few_episodes(model, budget):
            return _as_record(_fit_by_gauss_newton(config, budget, constant))
        return _as_record(_fit_by_cma(config, steps, constant))

    given_constant = baselines.constant_action if baselines else None
    record = cached_search(config, "the best linear feedback", search, steps, given_constant)
    return LinearFeedback(**{name: np.array(values) for name, values in record.items()})
