"""Measure skill: each controller's errors against the trained and the held-out observations.

The controllers are default physics, the best constant, each seed's policy and any formulas that
were distilled from them. They are played side by side, with no learning and no exploration noise.
"""

import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rain.config.run import Config
from rain.coordinates.fields import field_slices
from rain.rollouts.comparisons import HELD_OUT, TRAINED, Comparison, Pools
from rain.rollouts.description import Description
from rain.rollouts.means import SEASONS
from rain.rollouts.model import Model
from rain.rollouts.rollout import play
from rain.support.arrays import Array
from rain.support.cli import progress_bar
from rain.support.cores import one_blas_thread
from rain.verification.fluctuations import Fluctuations, spread_and_lag1

COLUMNS = ("controller", "seed", "variable", "part", "metric", "value", "units")
_BASELINES = ("default", "constant")
_SAMPLING_SHARE = 0.02  # the sampling error to aim for, as a share of default physics' error
_MOST_EPISODES = 200
_MOST_COSTLY_EPISODES = 10
_MEMORIES_TO_ADJUST = 5  # after which a model has forgotten the climate that it started in


class Plan(NamedTuple):
    """How long to play: some episodes, each of whose first `adjustment` steps is left out."""

    episodes: int
    steps: int
    adjustment: int = 0


def _steps_for_small_noise(config: Config, model: Model) -> int:
    """Return the number of steps after which the weather has all but averaged out of the means."""
    about = model.description
    assert about.means
    assert about.error_weights is not None
    noise = (about.error_weights * about.means.weather.noise**2).mean()
    periods = min(max(len(part.rows) for part in about.means.parts), SEASONS)
    needed = periods * noise / (_SAMPLING_SHARE**2 * about.reward_spread)
    most = _MOST_COSTLY_EPISODES if model.deterministic or model.allowance else _MOST_EPISODES
    episodes = math.ceil(needed / about.episode_steps)
    if about.continuing and not model.allowance:  # it is cheap, so let it settle
        episodes = max(episodes, _MOST_COSTLY_EPISODES)
    episodes = min(episodes, most, config.episode_budget or most)
    fewest = 1 if model.deterministic else config.eval_episodes
    return max(episodes, fewest) * about.episode_steps


def plan_for(config: Config, model: Model, steps: int | None = None) -> Plan:
    """Plan the runs that score a number of steps, or by default as many as the means need."""
    about = model.description
    if steps is None and about.means:
        steps = _steps_for_small_noise(config, model)
    if steps and about.means and about.continuing:
        cycle = about.mean_cycle
        steps = max(round(steps / cycle), 1) * cycle
        needed = math.ceil(_MEMORIES_TO_ADJUST * about.means.weather.memory.max() / cycle)
        # The mean of coupled points may remember for far longer than one point's weather does.
        affordable = min(steps // 5, 2 * about.episode_steps) // cycle
        adjustment = cycle * max(needed, affordable)
        if steps < 4 * adjustment:  # it would lengthen a short run by too much
            adjustment = 0
        return Plan(1, adjustment + steps, adjustment)
    episodes = math.ceil(steps / about.episode_steps) if steps else config.eval_episodes
    return Plan(1 if model.deterministic else episodes, about.episode_steps)


def _halfway(about: Description, steps: int) -> int:
    """Return where to cut a run in two, after whole cycles, so that the parts differ by weather."""
    cycle = about.mean_cycle if about.means else 1
    return steps // (2 * cycle) * cycle


class _Tally:
    """Running sums of one controller's comparisons with one part of the observations.

    Each sum has the state's shape, and weights a comparison by the decisions that it covers.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.decisions = np.zeros(shape)
        self.state = np.zeros(shape)
        self.target = np.zeros(shape)
        self.squared_error = np.zeros(shape)
        self.sampling_variance = np.full(shape, np.nan)
        self._halves = Pools(), Pools()  # of the run, whose difference shows the sampling error

    def add(self, comparison: Comparison, half: int = 0) -> None:
        """Add a comparison from one half of the run. A climatology's are pooled until `finish`."""
        if comparison.pool is not None:
            self._halves[half].add(comparison)
            return
        error = comparison.state - comparison.target
        is_scored = ~np.isnan(error)
        count = comparison.decisions
        self.decisions += count * is_scored
        self.state += count * np.where(is_scored, comparison.state, 0.0)
        self.target += count * np.where(is_scored, comparison.target, 0.0)
        self.squared_error += count * np.where(is_scored, error * error, 0.0)

    def finish(self) -> None:
        """Score the mean of each pool, such as all Januaries, and estimate its sampling error."""
        whole, second_half = self._halves  # the second half is merged into the first
        for pool, late in second_half.items():
            early = whole.get(pool)
            if early is not None:
                # The variance of the whole's mean, times its decisions, as for `squared_error`.
                count = early.decisions * late.decisions / (early.decisions + late.decisions)
                variance = count * (late.state - early.state) ** 2
                variance = np.where(np.isnan(late.state - late.target), 0.0, variance)
                self.sampling_variance = np.nan_to_num(self.sampling_variance) + variance
            whole.add(late)
        for mean in whole.values():
            self.add(mean._replace(pool=None))

    def mean_return_of(self, total: Array) -> Array:
        """Return a sum as a mean over time, with NaN where nothing was scored."""
        return total / np.where(self.decisions > 0, self.decisions, np.nan)


@dataclass(frozen=True)
class Skill:
    """The rows of skill.csv, and the time means behind its maps."""

    steps: int  # that were scored
    rows: list[dict[str, Any]]
    #: By part: the model's and the target's means, as (controller, *the state's shape).
    #: The controllers are default physics, the constant, each seed's agent, and any formulas.
    states: dict[str, Array]
    targets: dict[str, Array]

    def seeds_of(self, controller: str) -> set[int]:
        """Return the seeds for which a controller was played."""
        return {row["seed"] for row in self.rows if row["controller"] == controller}

    def value(
        self,
        controller: str,
        variable: str,
        part: str,
        metric: str,
        seeds: Container[int] | None = None,
    ) -> float:
        """Return a metric's mean over all seeds that have one, or over some of them; or NaN."""
        wanted = controller, variable, part, metric
        values = [
            row["value"]
            for row in self.rows
            if (row["controller"], row["variable"], row["part"], row["metric"]) == wanted
            and math.isfinite(row["value"])
            and (seeds is None or row["seed"] in seeds)
        ]
        return sum(values) / len(values) if values else math.nan


def _pattern_correlation(state: Array, target: Array, weights: Array) -> float:
    """Return the weighted, centred correlation of two time-mean fields."""
    is_scored = weights > 0
    state = state[is_scored]
    target = target[is_scored]
    covariances = np.cov(state, target, aweights=weights[is_scored], ddof=0)
    sizes = np.sqrt(covariances.diagonal())
    is_flat = sizes <= 1e-12 * abs(np.array([state, target])).max(1)
    return math.nan if is_flat.any() else float(covariances[0, 1] / sizes.prod())


def _errors(tally: _Tally, weights: Array) -> Iterator[tuple[str, float]]:
    """Yield the name and value of each error of the one variable where `weights` is not zero."""
    total = (weights * tally.decisions).sum()

    def mean(sums: Array) -> float:
        return float(np.where(weights * tally.decisions > 0, weights * sums, 0.0).sum() / total)

    yield "rmse", math.sqrt(mean(tally.squared_error))
    yield "bias", mean(tally.state - tally.target)
    means = tally.mean_return_of(tally.state), tally.mean_return_of(tally.target)
    yield "pattern_correlation", _pattern_correlation(*means, weights * (tally.decisions > 0))
    yield "sampling_error", math.sqrt(mean(tally.sampling_variance))


def _metrics(
    about: Description, tallies: dict[str, _Tally], weather: Fluctuations
) -> Iterator[tuple[str, str, str, float, str]]:
    """Yield the variable, part, metric, value and units of each of one controller's results."""
    moments = weather.moments
    time_mean = weather.mean
    for field, at in field_slices(about.fields_of("states")):
        weights = np.zeros(time_mean.shape)
        weights[..., at] = 1.0 if about.skill_weights is None else about.skill_weights[..., at]
        by_part = {part: weights * (tally.decisions > 0) for part, tally in tallies.items()}
        by_part = {part: scored for part, scored in by_part.items() if scored.any()}
        is_observed = bool(by_part)
        if not is_observed:  # it has no errors, but it still has a mean and weather
            by_part = {TRAINED: weights * ~np.isnan(time_mean)}
        for part, scored in by_part.items():
            values = dict(_errors(tallies[part], weights)) if is_observed else {}
            present = np.where(np.isnan(time_mean), 0.0, scored)
            spread, lag1 = spread_and_lag1(*moments.averaged(present))
            values["mean"] = (present * np.nan_to_num(time_mean)).sum() / present.sum()
            values["spread"] = spread
            values["lag1_correlation"] = lag1
            for metric, value in values.items():
                units = "1" if metric.endswith("correlation") else field.units
                yield field.name, part, metric, float(value), units


def _time_means(
    tallies: list[dict[str, _Tally]], failed: set[int]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the `states` and `targets` of a `Skill`, with NaN for each controller that failed."""
    states = {}
    targets = {}
    for part in tallies[0]:
        of_part = [by_part[part] for by_part in tallies]
        states[part] = np.array([tally.mean_return_of(tally.state) for tally in of_part])
        targets[part] = np.array([tally.mean_return_of(tally.target) for tally in of_part])
        for copy in failed:
            states[part][copy] = np.nan
            targets[part][copy] = np.nan
    return states, targets


@np.errstate(all="ignore")
def measure_skill(
    config: Config,
    agents: Callable[[Array], Array],
    seeds: Sequence[int],
    constant: Sequence[float],
    steps: int | None = None,
    progress: bool = False,
    formulas: Mapping[int, Callable[[Array], Array]] | None = None,
) -> Skill:
    """Play the baselines, the policies and any formulas, and measure the skill of each.

    Args:
        config: The config that poses the problem.
        agents: A policy that takes a row of observations for each seed.
        seeds: The seeds of those rows.
        constant: The best constant's value of each parameter.
        steps: The number of steps to score. By default there are as many as the means need.
        progress: Whether to show a progress bar, if the targets are time means.
        formulas: The formulas that were distilled from the policies, by seed.
    """
    formulas = formulas or {}
    controllers: list[tuple[str, int | None]] = [(name, None) for name in _BASELINES]
    controllers += [("agent", seed) for seed in seeds]
    of_agents = slice(len(_BASELINES), len(controllers))
    controllers += [("formula", seed) for seed in formulas]
    copies = len(controllers)
    with config.make_model(copies).for_skill() as model, one_blas_thread():
        about = model.description
        plan = plan_for(config, model, steps)
        scored_steps = plan.episodes * (plan.steps - plan.adjustment)
        halfway = _halfway(about, scored_steps)
        shape = model.state.shape[1:]
        parts = (TRAINED, HELD_OUT) if about.has_held_out else (TRAINED,)
        tallies = [{part: _Tally(shape) for part in parts} for _ in range(copies)]
        weather = [Fluctuations(shape, scored_steps, about.year) for _ in range(copies)]
        held = model.broadcast_action(np.array([about.default_action, *[constant] * (copies - 1)]))
        bar = progress_bar("Skill", plan.episodes * plan.steps, 0, progress and bool(about.means))
        taken = 0

        def control(observation: Array) -> Array:
            action = held.copy()
            action[of_agents] = agents(observation[of_agents])
            for copy, formula in enumerate(formulas.values(), of_agents.stop):
                action[copy] = formula(observation[copy])
            return action

        def score_step(running: Array) -> None:
            nonlocal taken
            bar.update()
            step = int(model.elapsed.max()) - plan.adjustment
            if step <= 0:
                return
            states = model.state
            half = 0 if taken < halfway else 1
            for copy in np.flatnonzero(running).tolist():
                weather[copy].add(states[copy], step)
                for part, comparison in model.reported(copy):
                    tallies[copy][part].add(comparison, half)
            taken += 1

        failed: set[int] = set()
        if plan.steps != model.episode_steps:
            model.lengthened(plan.steps)
        with bar:
            for episode in range(plan.episodes):
                failed |= play(
                    model, control, episode, keep=(), after_step=score_step
                ).failures.keys()

    rows = []
    for copy, (controller, seed) in enumerate(controllers):
        for tally in tallies[copy].values():
            tally.finish()
        for variable, part, metric, value, units in _metrics(about, tallies[copy], weather[copy]):
            result = math.nan if copy in failed else value
            cells = controller, seed, variable, part, metric, result, units
            rows.append(dict(zip(COLUMNS, cells, strict=True)))
    state_means, target_means = _time_means(tallies, failed)
    return Skill(scored_steps, rows, state_means, target_means)
