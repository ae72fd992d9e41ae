"""A problem made concrete: the parts that all of its episodes share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from rain.coordinates.clock import Clock
from rain.observations.matching.findings import Findings
from rain.problems.masks import Masks, masks_of_nan
from rain.problems.matching.matched import Matched, matched
from rain.problems.problem import Problem, SiteList
from rain.problems.rewards import OwnReward, Reward, SquaredError
from rain.problems.starts import FreshStarts, Starts, filled_in, record_starts
from rain.problems.targets import DecisionTarget, Target, TrajectoryTarget
from rain.simulators.layout import Layout
from rain.simulators.multi_site import SideBySide
from rain.simulators.simulator import Simulator
from rain.support.arrays import Array
from rain.support.errors import RainError, SizeError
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
    masks: Masks
    #: Takes a state to the same means over space as the target holds, if that is coarser.
    coarsening: Callable[[Array], Array] | None
    clock: Clock | None  # the user's, or else the one by which the target's dates were matched
    findings: list[Findings]
    reported: Mapping[str, Target]  # for skill alone: each part, with the watched quantities
    reported_weights: Array

    @property
    def trains_on_means(self) -> bool:
        """Whether training lowers the error of the model's time means, and spares its weather."""
        return self.target.is_climate and not self.reward.reads_action

    def with_masks(self, masks: Masks) -> "Task":
        """Return the task of a model that is now known to have other masks."""
        return replace(self, masks=masks, reward=replace(self.reward, masked=masks.scored_places))


def _reward(problem: Problem, found: Matched, masks: Masks) -> Reward:
    has_target = problem.target is not None
    rewarded = problem.variables.rewarded
    layout = replace(found.layout, scored=found.layout.scored[: len(rewarded)])
    weights = found.weights[..., : layout.shape(layout.scored)[-1]]
    shared = layout, rewarded, weights, has_target, masks.scored_places
    if problem.reward is None:
        return SquaredError(*shared)
    scored = problem.observe if problem.score is None else problem.score
    return OwnReward(*shared, problem.reward, by_name=isinstance(scored, list | tuple))


def _starts(problem: Problem, target: Target, simulator: Simulator) -> Starts:
    if not (problem.hindcast and isinstance(target, TrajectoryTarget)):
        return FreshStarts()
    states = filled_in(target.rows, target.steps, simulator)
    return record_starts(
        states, target.steps, problem.hindcast, problem.episode_steps, problem.substeps
    )


def _matched_simulator(
    problem: Problem, options: Mapping[str, object]
) -> tuple[Simulator, Matched]:
    problem.check_options(options)
    simulator = None
    try:
        with explained("Observing the model"):
            simulator = problem.simulator(options)
        return simulator, matched(problem, simulator.layout, simulator.own_clock())
    except RainError as error:
        if simulator:
            simulator.close()
        if isinstance(error, SizeError) and problem.size_advice:
            raise RainError(f"{error} {problem.size_advice}") from None
        raise


def _side_by_side(sites: SiteList, options: Mapping[str, object]) -> tuple[Simulator, Matched]:
    from rain.problems.matching.joined_sites import joined_sites

    simulators = {}
    targets = {}
    for name, problem in sites.problems.items():
        try:
            simulators[name], targets[name] = _matched_simulator(problem, options)
        except RainError as error:
            raise RainError(f"At the site {name!r}: {error}") from None
    found = joined_sites(targets, sites.held_out)
    return SideBySide(simulators, found.layout), found


def pose(problem: Problem, options: Mapping[str, object]) -> Task:
    """Return the task of a problem, under some `env_options`. Close its simulator afterwards."""
    if problem.sites:
        simulator, found = _side_by_side(problem.sites, options)
    else:
        simulator, found = _matched_simulator(problem, options)
    masks = masks_of_nan(found.layout)
    if problem.continues and found.target.ends:
        raise RainError(
            "The target is a record that ends with the episode, so a run cannot continue past it. "
            "Lengthen 'episode_steps' to cover it, or give rain.Observations(source, "
            "climatology=True)."
        )
    if problem.reward and isinstance(found.target, DecisionTarget) and found.target.is_climate:
        raise RainError(
            "A 'reward' of your own is paid at every step, so it cannot score a time mean. Leave "
            "it out and use 'weights' and each quantity's 'scale', or leave out climatology=True."
        )
    return Task(
        problem,
        simulator,
        found.layout,
        found.target,
        _starts(problem, found.target, simulator),
        _reward(problem, found, masks),
        masks,
        found.coarsening,
        found.clock if problem.sites else problem.clock or found.clock,
        found.findings,
        found.reported,
        found.reported_weights,
    )
