"""Tuned linear feedback: what an agent must beat to show that its network and RL were needed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rain.config.run import Config
from rain.policies.policy import to_physical
from rain.rollouts.model import Description
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, mean_returns, play_constant
from rain.support.arrays import Array
from rain.verification.memory import remembered

_MOST_FEATURES = 5
_TRIES_A_NUMBER = 20  # that a search needs, roughly; fewer features are used to keep to it
_OFFSET_STEP, _GAIN_STEP = 0.3, 2.5  # the search's first steps
_GAIN = 1.5  # half-ranges for each unit of a feature, below which the search is linear
_LONG_SEARCH = 15  # generations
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
    """Return (observation, feature): the leading patterns of a default run, each of unit size."""
    scaled = ((seen - about.observation_centre) / about.observation_spread).reshape(
        -1, seen.shape[-1]
    )
    scaled = scaled[np.isfinite(scaled).all(1)]
    _, sizes, patterns = np.linalg.svd(scaled / np.sqrt(len(scaled)), full_matrices=False)
    count = min(most, max((sizes > 1e-6 * sizes[0]).sum(), 1))
    return (patterns[:count] / about.observation_spread).T / np.maximum(sizes[:count], 1e-12)


def _fit(config: Config, steps: int) -> dict[str, Any]:
    from cmaes import CMA

    with config.make_model() as model:
        about, actions = model.description, len(model.low)
        episodes = math.ceil(_HINDCAST_STEPS / about.hindcast_steps) if about.hindcast_steps else 1
        cost = episodes * (about.hindcast_steps or about.episode_steps)
        tries = (steps - about.episode_steps) // cost  # the default run counts too
        with np.errstate(all="ignore"):
            usual = play_constant(model, about.default_action, FIRST_SPARE_EPISODE)
    most = int(np.clip(tries // (_TRIES_A_NUMBER * actions) - 1, 1, _MOST_FEATURES))
    features = _features(about, usual.observations, most)
    default = 2 * (about.default_action - model.low) / (model.high - model.low) - 1

    def feedback(numbers: Array) -> LinearFeedback:
        rows = numbers.reshape(*numbers.shape[:-1], -1, actions)
        # Good gains range from a tenth to ten, so the search is spread over their logarithm.
        gain = features @ (_GAIN * np.sinh(np.clip(_GAIN_STEP * rows[..., 1:, :], -20, 20)))
        offset = default + _OFFSET_STEP * rows[..., 0, :]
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
    chosen = feedback(best[1] if population.deterministic else search.mean)
    return {name: array.tolist() for name, array in vars(chosen).items()}


def linear_feedback(config: Config) -> LinearFeedback:
    """Fit by CMA-ES from default physics, within the steps that one of the agent's seeds has."""
    with config.make_model() as model:
        budget = config.budget(model)
    steps = min(config.steps, budget * model.description.episode_steps) if budget else config.steps
    found = remembered(config, "the best linear feedback", lambda _: _fit(config, steps), steps)
    return LinearFeedback(**{name: np.array(values) for name, values in found.items()})
