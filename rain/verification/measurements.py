"""Make the runs that `rain verify` judges, and derive each check's figures from them.

The policies and their baselines are played side by side, each in its own copy of the model, for
longer than they trained and under each scenario. The settled climate is the mean over a window of
steps after the spin-up. A second, late window shows whether that climate drifts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rain.baselines.constant import Baselines, baselines_for
from rain.baselines.linear import linear_feedback, linear_steps
from rain.baselines.settled import settled_constant
from rain.config.run import Config
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import play_all
from rain.scoring.controllers import (
    AGENT,
    CONSTANT,
    DEFAULT,
    FORMULA,
    LINEAR,
    SETTLED_CONSTANT,
    Controller,
    Lineup,
    Rule,
    formula_controllers,
    holding,
)
from rain.scoring.sampling import variance_of_mean
from rain.scoring.surface import error_units
from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.verification.costs import checks_drift
from rain.verification.long_runs import LongRun, long_plans, play_long_run
from rain.verification.twins import true_response
from rain.verification.variability import Variability

AT_A_BOUND = 0.01  # a parameter within this share of its range from a bound counts as at it
_BLOCKS = 10  # parts of a window, whose means are taken to be independent
_FEWEST_CYCLES = 4  # for which a block is made of whole cycles of the target


def taken_back(changes: Array) -> Array:
    """Return the part of each of (step, ...) changes that the next step reverses."""
    now = changes[:-1]
    then = changes[1:]
    return np.minimum(abs(now), abs(then)) * (now * then < 0)


@dataclass(frozen=True)
class Measurements:
    """The runs of a verification, and the figures that follow from them.

    Each array has a value for each copy of the model, and `lineup` says whose each copy is.
    """

    description: Description
    lineup: Lineup
    seeds: Sequence[int]
    returns: Array
    spin_up_returns: Array  # of an episode's first quarter
    control: LongRun  # in the unchanged climate
    scenarios: dict[str, LongRun]
    truths: dict[str, float] = field(default_factory=dict)  # true responses, by scenario
    is_random: bool = False
    is_smooth: bool = False  # whether the model is known to be neither random nor chaotic
    linear_steps: int = 0  # in which the linear feedback was tuned
    is_shortened: bool = False  # whether the user chose the runs' length

    def copy_of(self, name: str) -> int | None:
        """Return the copy of a baseline, or None if it was not tuned."""
        return next(iter(self.lineup.copies_of(name)), None)

    @property
    def default(self) -> int:
        """The copy of default physics."""
        return self.lineup.copies_of(DEFAULT)[0]

    @property
    def constant(self) -> int:
        """The copy of the best constant."""
        return self.lineup.copies_of(CONSTANT)[0]

    @property
    def constants(self) -> list[int]:
        """The copies whose parameters are constant."""
        return self.lineup.copies_of(DEFAULT, CONSTANT, SETTLED_CONSTANT)

    @property
    def agents(self) -> list[int]:
        """The copy of each seed's policy."""
        return self.lineup.copies_of(AGENT)

    @cached_property
    def error_units(self) -> tuple[float, str]:
        """The factor that puts a settled error in physical units, and those units."""
        return error_units(self.description)

    @cached_property
    def errors(self) -> Array:
        """The error of each copy's settled climate."""
        return self.control.errors * self.error_units[0]

    @cached_property
    def drifts(self) -> Array:
        """The distance from each copy's settled climate to its late one, if there is one."""
        if self.control.late is None:
            return np.full(len(self.returns), np.nan)
        return self.control.late.distance(self.control.settled) * self.error_units[0]

    @cached_property
    def sampling_errors(self) -> Array:
        """The error that weather leaves in each copy's settled mean, in the units of `errors`."""
        if not (self.is_random or self.variabilities):
            return np.zeros(len(self.returns))
        return np.nan_to_num(self.control.settled.sampling_error) * self.error_units[0]

    @property
    def variabilities(self) -> list[Variability]:
        """The variability of each scored quantity that has weather, in the unchanged climate."""
        return self.control.variabilities

    def _changes(self, scenario: str, name: str) -> Array:
        """Return the (step, copy) change of a quantity's mean at the surface, while settled."""
        if name not in self.control.settled.surface:
            name = self.description.fields_of("states")[0].name
        run = self.scenarios[scenario]
        pairs = [(run.settled, self.control.settled), (run.late, self.control.late)]
        changes = [new.surface[name] - old.surface[name] for new, old in pairs if new and old]
        return np.concatenate(changes)

    def response(self, scenario: str, name: str = "Ts") -> Array:
        """Return how far a scenario moves each copy's settled mean at the surface.

        The quantity is the one named, if that is scored, or else the first that is scored.
        """
        return self._changes(scenario, name).mean(0)

    def response_noise(self, scenario: str, copies: list[int], other: int | None = None) -> float:
        """Return the standard error that weather leaves in some copies' mean response.

        With an `other` copy, it is that of their difference, in which any shared weather cancels.
        """
        if self.is_smooth or not (self.is_random or self.variabilities):
            return 0.0
        all_changes = self._changes(scenario, "Ts")
        changes = all_changes[:, copies].mean(1)
        if other is not None:
            changes = changes - all_changes[:, other]
        cycle = self.description.cycle
        if len(changes) >= _FEWEST_CYCLES * cycle:
            changes = changes[len(changes) % cycle :].reshape(-1, cycle).mean(1)
        means = np.array([each.mean() for each in np.array_split(changes, _BLOCKS) if len(each)])
        # A response that is still growing, or that follows the seasons, is not noise.
        return float(np.sqrt(variance_of_mean(means, order=2)))

    @cached_property
    def shares(self) -> Array:
        """The settled actions as shares of their ranges, as (step, copy, point, action)."""
        actions = self.control.settled.actions
        low, high = np.array([(each.low, each.high) for each in self.description.actions]).T
        return (actions - low) / (high - low)

    @cached_property
    def flickers(self) -> Array:
        """Each (copy, action)'s mean change in a step, as a share of its range."""
        return abs(np.diff(self.shares, axis=0)).mean((0, 2))

    @cached_property
    def zigzags(self) -> Array:
        """The part of `flickers` that the next step takes back. A slow cycle has none."""
        return taken_back(np.diff(self.shares, axis=0)).mean((0, 2))

    @cached_property
    def saturations(self) -> Array:
        """The share of each (copy, action)'s settled steps that it spends at a bound."""
        is_at_bound = abs(self.shares - 0.5) > 0.5 - AT_A_BOUND
        return np.where(np.isnan(self.shares), np.nan, is_at_bound).mean((0, 2))


def _whole_and_early_returns(model: Model, control: Rule, episodes: int) -> Array:
    """Return the (2, copy) mean returns of whole episodes, and of their first quarters."""
    by_episode = [
        np.array([played.returns, played.rewards[: model.episode_steps // 4].sum(0)])
        for played in play_all(model, control, episodes, keep=())
    ]
    return np.mean(by_episode, 0)


def _tuned_baselines(config: Config, baselines: Baselines) -> list[Controller]:
    """Return default physics, and each baseline that the budget allows to be tuned."""
    with config.make_model() as model:
        default = model.description.default_action
    found = [
        Controller(DEFAULT, holding(default)),
        Controller(CONSTANT, holding(baselines.constant)),
    ]
    if linear := linear_feedback(config, baselines):
        found.append(Controller(LINEAR, linear))
    settled = settled_constant(config, baselines.constant)
    if settled is not None:
        found.append(Controller(SETTLED_CONSTANT, holding(settled)))
    return found


@np.errstate(all="ignore")
def measure(
    config: Config,
    agents: Rule,
    seeds: Sequence[int],
    seen: Array | None = None,
    baselines: Baselines | None = None,
    length: int | None = None,
    formulas: Mapping[int, Rule] | None = None,
) -> Measurements:
    """Play the policies and their baselines in the unchanged climate, and in each scenario.

    Args:
        config: The config that poses the problem and names its scenarios.
        agents: A policy that takes a row of observations for each seed.
        seeds: The seeds of those rows.
        seen: The lowest and highest inputs of training, as (2, seed, input), if they are known.
        baselines: The run's baselines. By default they are tuned, or read from the cache.
        length: The number of steps in each long run. If it is given, drift is not checked.
        formulas: Those that were distilled from the policies, by seed.
    """
    baselines = baselines or baselines_for(config)
    formulas = formulas or {}
    lineup = Lineup(
        [
            *_tuned_baselines(config, baselines),
            Controller(AGENT, agents, seeds),
            *formula_controllers(formulas),
        ]
    )
    whole = config.with_held_out_sites()
    with whole.make_model(lineup.copies) as model, one_blas_thread():
        about = model.description
        given_truths = config.true_responses(about)
        ranges = np.full((2, lineup.copies, len(about.observations)), np.nan)
        if seen is not None:
            positions = [seeds.index(seed) for seed in (*seeds, *formulas)]
            ranges[:, lineup.copies_of(AGENT, FORMULA)] = seen[:, positions]

        def long_run(climate: Model, with_late: bool) -> LongRun:
            plans = long_plans(model, with_late, length)
            return play_long_run(climate, lineup, ranges, plans, with_weather=climate is model)

        returns, early_returns = _whole_and_early_returns(model, lineup, config.eval_episodes)
        with_late = checks_drift(config.budget(model)) and not about.fixed_length
        unchanged = long_run(model, with_late)
        scenarios = {}
        truths = {}
        for name, climate in whole.changed_climates(about).items():
            with climate.make_model(lineup.copies) as changed_model:
                # Its runs are cut up as the unchanged climate's are, so its weather takes no run.
                changed_model.description = replace(changed_model.description, means=about.means)
                scenarios[name] = long_run(changed_model, with_late and about.trajectory)
            truth = given_truths[name] if name in given_truths else true_response(config, climate)
            if truth is not None:
                truths[name] = truth
    return Measurements(
        description=about,
        lineup=lineup,
        seeds=seeds,
        returns=returns,
        spin_up_returns=early_returns,
        control=unchanged,
        scenarios=scenarios,
        truths=truths,
        is_random=not model.deterministic,
        is_smooth=baselines.is_smooth,
        linear_steps=linear_steps(config),
        is_shortened=length is not None,
    )
