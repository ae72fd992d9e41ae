"""Tuned linear feedback: what an agent must beat to show that its network and RL were needed."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rain.config.run import Config
from rain.policies.policy import to_physical
from rain.rollouts.model import Description, Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, mean_returns, play_constant
from rain.support.arrays import Array
from rain.verification.baseline_cache import remembered
from rain.verification.baselines import Baselines, baselines_for
from rain.verification.least_squares import LeastSquares

_MOST_FEATURES = 5
_TRIES_A_NUMBER = 20  # that a search needs, roughly; fewer features are used to keep to it
_OFFSET_STEP, _GAIN_STEP = 0.3, 2.5  # the search's first steps
_GAIN = 1.5  # half-ranges for each unit of a feature, below which the search is linear
_LONG_SEARCH = 15  # generations
_FEWEST_RANDOM_EPISODES = 2  # that a candidate is judged on
_FINAL_EPISODES = 2  # times as many, on which the result must beat the constant
_RANDOM_SEARCH = 400  # episodes, at least, for a random model with no budget
_FEWEST_FOR_MEANS = 20  # episodes for each action
_STEPS_IN_FEW = 4  # episodes that Gauss-Newton keeps for its start and its steps
_HINDCAST_STEPS = 50  # that a candidate is judged on


@dataclass(frozen=True)
class LinearFeedback:
    """action = clip(offset + (observation - centre) @ gain), in half-ranges about the middle.

    With a leading axis on `offset` and `gain`, each copy of a model has its own.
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
    """Return (observation, feature): the leading patterns of a run, each of unit size."""
    scaled = ((seen - about.observation_centre) / about.observation_spread).reshape(
        -1, seen.shape[-1]
    )
    scaled = scaled[np.isfinite(scaled).all(1)]
    _, sizes, patterns = np.linalg.svd(scaled / np.sqrt(len(scaled)), full_matrices=False)
    count = min(most, max((sizes > 1e-6 * sizes[0]).sum(), 1))
    sizes = np.where(sizes > 1e-9, sizes, 1.0)  # another episode may vary where this one does not
    return (patterns[:count] / about.observation_spread).T / sizes[:count]


def _fit(config: Config, steps: int, constant: Array) -> dict[str, Any]:
    from cmaes import CMA

    with config.make_model() as model:
        about, actions = model.description, len(model.low)
        episodes = math.ceil(_HINDCAST_STEPS / about.hindcast_steps) if about.hindcast_steps else 1
        if not model.deterministic:  # one episode would rank the candidates by its own luck
            episodes = max(episodes, _FEWEST_RANDOM_EPISODES)
        cost = episodes * (about.hindcast_steps or about.episode_steps)
        tries = (steps - 2 * about.episode_steps) // cost  # these two runs count too
        if not model.deterministic:
            tries -= 2 * _FINAL_EPISODES
        with np.errstate(all="ignore"):
            # The constant may hold the inputs still, and then its run would give no scale.
            default = play_constant(model, about.default_action, FIRST_SPARE_EPISODE)
            usual = play_constant(model, constant, FIRST_SPARE_EPISODE)
    most = int(np.clip(tries // (_TRIES_A_NUMBER * actions) - 1, 1, _MOST_FEATURES))
    features = _features(about, default.observations, most)
    origin = 2 * (constant - model.low) / (model.high - model.low) - 1

    def feedback(numbers: Array) -> LinearFeedback:
        rows = numbers.reshape(*numbers.shape[:-1], -1, actions)
        # Good gains range from a tenth to ten, so the search is spread over their logarithm.
        gain = features @ (_GAIN * np.sinh(np.clip(_GAIN_STEP * rows[..., 1:, :], -20, 20)))
        offset = origin + _OFFSET_STEP * rows[..., 0, :]
        return LinearFeedback(about.observation_centre, offset, gain, model.low, model.high)

    start = np.zeros(actions * (1 + features.shape[1]))
    generations = max(tries // CMA(start, 1.0).population_size, 0)
    # Large gains give a plateau of wild runs. A long search starts small, and widens if it pays.
    search = CMA(start, 0.2 if generations >= _LONG_SEARCH else 1.0, seed=0)
    best = -np.inf if about.hindcast_steps else usual.returns[0], start
    with (
        config.make_model(search.population_size).for_training() as population,
        np.errstate(all="ignore"),
    ):
        for generation in range(generations):
            numbers = np.array([search.ask() for _ in range(search.population_size)])
            first = FIRST_SPARE_EPISODE + generation * episodes
            returns = mean_returns(population, feedback(numbers), episodes, first)[0]
            returns = np.nan_to_num(returns, nan=-np.inf, neginf=-np.inf)
            search.tell(list(zip(numbers, -returns, strict=True)))
            best = max(best, (returns.max(), numbers[returns.argmax()]), key=lambda pair: pair[0])
    # Where episodes differ, the best try was partly luck, and the search's own mean is safer.
    chosen = best[1]
    if not population.deterministic:
        pair = np.array([start, search.mean])
        first = FIRST_SPARE_EPISODE + generations * episodes
        with config.make_model(2).for_training() as both, np.errstate(all="ignore"):
            returns = mean_returns(both, feedback(pair), _FINAL_EPISODES * episodes, first)[0]
        chosen = pair[np.nan_to_num(returns, nan=-np.inf).argmax()]
    return {name: array.tolist() for name, array in vars(feedback(chosen)).items()}


def _fit_in_few(config: Config, episodes: int, constant: Array) -> dict[str, Any]:
    """Fit to a program's squared errors by Gauss-Newton steps, with as many features as fit."""
    with ExitStack() as stack, np.errstate(all="ignore"):
        make = cache(lambda copies: stack.enter_context(config.make_model(copies)))
        model = make(1)
        about = model.description
        actions = len(model.low)
        default = play_constant(model, about.default_action, FIRST_SPARE_EPISODE)
        most = int(np.clip((episodes - _STEPS_IN_FEW) // actions - 1, 1, _MOST_FEATURES))
        features = _features(about, default.observations, most)

        def feedback(_: Model, points: Array) -> LinearFeedback:
            rows = 2 * points.reshape(*points.shape[:-1], -1, actions) - 1
            gain = features @ (_GAIN * rows[..., 1:, :])
            centre = about.observation_centre
            return LinearFeedback(centre, rows[..., 0, :], gain, model.low, model.high)

        offsets = (constant - model.low) / (model.high - model.low)
        start = np.append(offsets, np.full(actions * features.shape[1], 0.5))
        best = feedback(model, LeastSquares(make, feedback, 1, episodes).best_from(start))
    return {name: array.tolist() for name, array in vars(best).items()}


def _has_few_episodes(model: Model, budget: int | None) -> bool:
    """Whether a program's budget is too small for a search by trial and error."""
    is_small = budget is not None and budget < 2 * _TRIES_A_NUMBER * len(model.low)
    return is_small and model.allowance is not None


def _suits_gauss_newton(model: Model, budget: int) -> bool:
    about = model.description
    is_smooth = model.deterministic and not (about.means or about.hindcast_steps)
    is_enough = budget >= LeastSquares.fewest_tries(2 * len(model.low))
    return is_smooth and is_enough and not about.has_own_reward


def linear_steps(config: Config) -> int:
    """Return the steps that the search may take: its budget, or else as many as an agent had.

    That is none if the budget is too small to tune anything.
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
    """Fit it from the best constant, by CMA-ES as a rule, if there are any steps to do it in."""
    if not (steps := linear_steps(config)):
        return None

    given = baselines and baselines.constant_action

    def find(_: bool) -> dict[str, Any]:
        constant = np.array(list((baselines or baselines_for(config)).constant_action.values()))
        with config.make_model() as model:
            budget = config.search_budget(model, "linear")
        if budget and _has_few_episodes(model, budget):
            return _fit_in_few(config, budget, constant)
        return _fit(config, steps, constant)

    found = remembered(config, "the best linear feedback", find, steps, given)
    return LinearFeedback(**{name: np.array(values) for name, values in found.items()})
