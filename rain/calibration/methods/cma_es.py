"""CMA-ES, an evolution strategy. It needs many tries, but no slopes, and only a cost."""

from dataclasses import replace

import numpy as np

from rain.calibration.evaluator import Evaluator
from rain.calibration.tries import Fit
from rain.support.arrays import Array

NEEDS_RESIDUALS = False

TRIES_A_NUMBER = 20  # roughly what it needs
_UNLIMITED_TRIES_A_NUMBER = 100
_LONG_SEARCH = 15  # generations
_FINAL_RUNS = 2  # times as many as a try has, on which the result must beat the start


def fewest_tries(numbers: int) -> int:
    """Return the tries that play the start and one generation."""
    return 5 + int(3 * np.log(max(numbers, 2)))


def search(evaluator: Evaluator) -> Fit:
    """Evolve a population from the family's start, under other weather in each generation."""
    from cmaes import CMA

    family = evaluator.family
    plan = evaluator.plan
    is_random = not evaluator.model.deterministic
    origin = np.zeros(max(family.size, 2))  # the library needs two numbers

    def points_of(candidates: Array) -> Array:
        points = family.start + family.scatter * candidates[..., : family.size]
        return points.clip(family.low, family.high)

    def in_generation(number: int, runs: int = plan.runs) -> Evaluator:
        first = plan.first_episode + (number * plan.runs if is_random else 0)
        return evaluator.under(replace(plan, runs=runs, first_episode=first))

    tries = _UNLIMITED_TRIES_A_NUMBER * family.size
    if evaluator.has_budget:
        tries = evaluator.tries_left - (2 * _FINAL_RUNS if is_random else 1)
    generations = max(tries // CMA(origin, 1.0).population_size, 0)
    # Large changes give a plateau of wild runs. A long search starts small, and widens if it pays.
    strategy = CMA(origin, 0.2 if generations >= _LONG_SEARCH else 1.0, seed=0)
    finalists = [] if is_random else [evaluator.measure_one(family.start)]
    for generation in range(generations):
        candidates = np.array([strategy.ask() for _ in range(strategy.population_size)])
        found = in_generation(generation).measure(points_of(candidates))
        strategy.tell([(each, tried.cost) for each, tried in zip(candidates, found, strict=True)])
        finalists = [min([*finalists, *found], key=lambda each: each.cost)]
    if is_random:
        # The best try was partly luck, and the population's mean is safer. That is kept only if it
        # beats the start under fresh weather.
        final = in_generation(generations, _FINAL_RUNS * plan.runs)
        finalists = final.measure(points_of(np.array([origin, strategy.mean])))
    is_short = tries < TRIES_A_NUMBER * family.size
    return Fit(min(finalists, key=lambda each: each.cost), cut_short=is_short)
