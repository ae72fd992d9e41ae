"""Build a problem's model and match its target, to give the parts that all its episodes share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rain.coordinates.clock import Clock
from rain.coordinates.coarsening import Coarsening
from rain.coordinates.fields import field_slices
from rain.observations.matching.findings import Findings
from rain.problems.masks import Masks, masks_of_nan
from rain.problems.matching.matched import Matched, matched
from rain.problems.problem import Problem, SiteList
from rain.problems.rewards import OwnReward, Reward, SquaredError
from rain.problems.starts import FreshStarts, Starts, filled_in, record_starts
from rain.problems.statistics import Statistics, observed_variability
from rain.problems.targets import DecisionTarget, Target, TrajectoryTarget
from rain.rollouts.comparisons import TRAINED
from rain.rollouts.description import Site
from rain.simulators.layout import Layout
from rain.simulators.multi_site import MultiSiteSimulator
from rain.simulators.simulator import Simulator
from rain.support.arrays import Array
from rain.support.errors import RainError, SizeError
from rain.support.user_code import reporting_failure


@dataclass(frozen=True, eq=False)
class Task:
    """A problem whose model has been built, and whose target has been matched to that model.

    Attributes:
        problem: What the user wrote.
        simulator: Opens runs of the model.
        layout: The shapes and coordinates of what the model takes and gives.
        target: The observations that training may see.
        starts: Chooses where each episode starts.
        reward: Scores the model against the target.
        masks: Where the model has no value.
        coarsening: Averages a state over space as the target is averaged, if the target is coarser
            than the model.
        clock: The user's clock, or else the one by which the target's dates were matched.
        findings: What was found and assumed in matching the target.
        reported: The targets that skill is measured against, for the trained part and any held-out
            part. They include the watched quantities.
        reported_weights: The weight of each scored value in measures of skill.
        observation_errors: The standard error of each scored value's observations, or 0.
        sites: The sites, if the problem joins several.
        statistics: Which statistic of each value is scored.
        variability: The observed weather of some quantities.
    """

    problem: Problem
    simulator: Simulator
    layout: Layout
    target: Target
    starts: Starts
    reward: Reward
    masks: Masks
    coarsening: Coarsening | None
    clock: Clock | None
    findings: list[Findings]
    reported: Mapping[str, Target]
    reported_weights: Array
    observation_errors: Array
    sites: tuple[Site, ...]
    statistics: Statistics
    variability: Mapping[str, Mapping[str, float]]

    @property
    def trains_on_means(self) -> bool:
        """Whether training lowers the error of the model's time means, and spares its weather."""
        return self.target.is_climate and not self.reward.reads_action

    def with_masks(self, masks: Masks) -> "Task":
        """Return a copy of the task that uses other masks, in its reward too."""
        return replace(self, masks=masks, reward=replace(self.reward, masked=masks.scored_places))


def _reward(problem: Problem, found: Matched, masks: Masks) -> Reward:
    """Return the problem's reward, which leaves out the watched quantities."""
    has_target = problem.target is not None
    rewarded = problem.variables.rewarded
    layout = replace(found.layout, scored=found.layout.scored[: len(rewarded)])
    weights = found.weights[..., : layout.shape(layout.scored)[-1]]
    masked = masks.scored_places
    if problem.reward is None:
        return SquaredError(layout, rewarded, weights, found.scales, has_target, masked)
    scored = problem.observe if problem.score is None else problem.score
    by_name = isinstance(scored, list | tuple)
    terms = layout, rewarded, weights, found.scales, has_target, masked
    return OwnReward(*terms, problem.reward, by_name)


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
    """Build one problem's simulator, and match the target to it."""
    problem.check_options(options)
    simulator = None
    try:
        with reporting_failure("Observing the model"):
            simulator = problem.simulator(options)
        return simulator, matched(problem, simulator.layout, simulator.own_clock())
    except RainError as error:
        if simulator:
            simulator.close()
        if isinstance(error, SizeError) and problem.size_advice:
            raise RainError(f"{error} {problem.size_advice}") from None
        raise


def _matched_sites(sites: SiteList, options: Mapping[str, object]) -> tuple[Simulator, Matched]:
    """Build and match every site, and join them as the points of one simulator."""
    from rain.problems.matching.joined_sites import joined_sites

    simulators = {}
    targets = {}
    for name, problem in sites.problems.items():
        try:
            simulators[name], targets[name] = _matched_simulator(problem, options)
        except RainError as error:
            raise RainError(f"At the site {name!r}: {error}") from None
    found = joined_sites(targets, sites)
    return MultiSiteSimulator(simulators, found.layout, sites.have_own_defaults), found


def _require_observed(problem: Problem, found: Matched) -> None:
    """Raise if a quantity's error is to be kept, and it has none."""
    for field, at in field_slices(found.layout.scored):
        is_kept = field.name in (problem.keep or {}).get("error", ())
        if is_kept and np.isnan(found.reported[TRAINED].rows[..., at]).all():
            raise RainError(
                f"'keep' names the error of {field.name!r}, which has no observations. Add them to "
                "'target', or keep its 'mean'."
            )


def build_task(problem: Problem, options: Mapping[str, object]) -> Task:
    """Return a problem's task under the given `env_options`. The caller closes its simulator."""
    if problem.sites:
        simulator, found = _matched_sites(problem.sites, options)
    else:
        simulator, found = _matched_simulator(problem, options)
    for findings in found.findings:
        findings.tell()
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
    _require_observed(problem, found)
    clock = found.clock
    if problem.clock and not problem.sites:  # a joined problem holds only its first site's clock
        clock = problem.clock
    return Task(
        problem=problem,
        simulator=simulator,
        layout=found.layout,
        target=found.target,
        starts=_starts(problem, found.target, simulator),
        reward=_reward(problem, found, masks),
        masks=masks,
        coarsening=found.coarsening,
        clock=clock,
        findings=found.findings,
        reported=found.reported,
        reported_weights=found.reported_weights,
        observation_errors=found.observation_errors,
        sites=found.sites,
        statistics=Statistics.of(problem, found),
        variability=observed_variability(problem, found),
    )
