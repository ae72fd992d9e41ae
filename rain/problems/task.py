"""A problem made concrete: the parts that all of its episodes share."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rain.problems.matching import laid_over, weights_over, with_lent_coordinates
from rain.problems.problem import Problem
from rain.problems.rewards import OwnReward, Reward, SquaredError
from rain.problems.starts import FreshStarts, Starts, record_starts
from rain.problems.targets import DecisionTarget, Target, TrajectoryTarget
from rain.simulators.layout import Layout
from rain.simulators.simulator import Simulator
from rain.support.errors import RainError
from rain.support.user_code import explained


@dataclass(frozen=True, eq=False)
class Task:
    """Each part answers one question, and is frozen."""

    problem: Problem
    simulator: Simulator
    layout: Layout
    target: Target
    starts: Starts
    reward: Reward


def _reward(problem: Problem, layout: Layout) -> Reward:
    weights = weights_over(problem.weights, layout)
    shared = layout, problem.variables.scored, weights, problem.target is not None
    if problem.reward is None:
        return SquaredError(*shared)
    scored = problem.observe if problem.score is None else problem.score
    return OwnReward(*shared, problem.reward, by_name=isinstance(scored, list | tuple))


def pose(problem: Problem, options: Mapping[str, object]) -> Task:
    """Return the task of a problem, under some `env_options`."""
    problem.check_options(options)
    with explained("Observing the model"):
        simulator = problem.simulator(options)
    layout = with_lent_coordinates(simulator.layout, problem.target)
    layout = with_lent_coordinates(layout, problem.weights)
    rows = laid_over(np.nan if problem.target is None else problem.target, layout, "target")
    if problem.target is not None and (np.isinf(rows).any() or np.isnan(rows).all()):
        raise RainError(
            "'target' needs finite values, with NaN only where nothing is to be scored."
        )
    target: Target
    starts: Starts
    if problem.hindcast:
        target = TrajectoryTarget(rows, problem.substeps, problem.hindcast.cyclic)
        starts = record_starts(rows, problem.hindcast, problem.episode_steps, problem.substeps)
    else:
        target = DecisionTarget.of(rows, problem.episode_steps)
        starts = FreshStarts()
    return Task(problem, simulator, layout, target, starts, _reward(problem, layout))
