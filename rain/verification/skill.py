"""Measure skill: each controller's errors against the observations, and the policies' gain.

The controllers are default physics, the best constant, each seed's policy and any formulas that
were distilled from them. They are played side by side, with no learning and no exploration noise.
"""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rain.baselines.constant import Baselines
from rain.config.run import Config
from rain.rollouts.comparisons import TRAINED
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.scoring.accumulator import Relabelling, Score, score
from rain.scoring.controllers import (
    AGENT,
    CONSTANT,
    DEFAULT,
    Controller,
    Lineup,
    Rule,
    formula_controllers,
    holding,
)
from rain.scoring.metrics import Metric, metrics_of
from rain.scoring.plans import Plan, judged_plan
from rain.support.arrays import Array
from rain.support.cli import progress_bar
from rain.verification.gain import Gain, cost_in, measured_gain
from rain.verification.statistics import Verdict

COLUMNS = ("controller", "seed", *Metric._fields)
SITE_COLUMNS = ("site", *COLUMNS)


@dataclass(frozen=True)
class Skill:
    """The rows of skill.csv, the time means behind its maps, and the verdict on the policies."""

    steps: int  # that were scored
    rows: list[dict[str, Any]]
    site_rows: list[dict[str, Any]]  # the same for each site, if the problem has sites
    #: By part: the model's and the target's means, as (controller, *the state's shape).
    #: The controllers are default physics, the constant, each seed's agent, and any formulas.
    states: dict[str, Array]
    targets: dict[str, Array]
    gain: Gain

    def seeds_of(self, controller: str) -> set[int]:
        """Return the seeds for which a controller was played."""
        return {row["seed"] for row in self.rows if row["controller"] == controller}

    def at_site(self, name: str) -> "Skill":
        """Return the skill whose rows are those of one site."""
        return replace(self, rows=[row for row in self.site_rows if row["site"] == name])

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


def plan_for(config: Config, model: Model, steps: int | None = None) -> Plan:
    """Plan the runs that score a number of steps, or by default as many as the means need."""
    return judged_plan(model, config.eval_episodes, config.episode_budget, steps)


def _rows(
    lineup: Lineup, scores: Sequence[Score], about: Description, points: slice = slice(None)
) -> list[dict[str, Any]]:
    if about.target is None:
        return []
    return [
        {"controller": controller, "seed": seed, **metric._asdict()}
        for (controller, seed), each in zip(lineup.labels, scores, strict=True)
        for metric in metrics_of(each, about, points)
    ]


def _time_means(scores: Sequence[Score], name: str) -> dict[str, Array]:
    """Return the means of the "state" or the "target", with NaN for a controller that failed."""
    has_failed = [bool(each.failure) for each in scores]
    found = {}
    for part in scores[0].residuals:
        found[part] = np.array([getattr(each.residuals[part], name).mean for each in scores])
        found[part][has_failed] = np.nan
    return found


def _gain_of_mean_action(config: Config, plan: Plan, constant: Score, agents: list[Score]) -> float:
    """Return how much better than the best constant the policies' own mean action does."""
    action = np.mean([each.mean_action for each in agents if not each.failure], 0)
    with config.make_model() as model:
        (rival,) = score(model, holding(action), plan, in_full=False)
    if rival.failure:
        return 0.0
    return cost_in(constant, TRAINED).without_weather - cost_in(rival, TRAINED).without_weather


def measure_skill(
    config: Config,
    agents: Rule,
    seeds: Sequence[int],
    baselines: Baselines,
    steps: int | None = None,
    *,
    failed_seeds: Container[int] = (),
    formulas: Mapping[int, Rule] | None = None,
    relabelling: Relabelling | None = None,
    progress: bool = False,
) -> Skill:
    """Play the baselines, the policies and any formulas, and measure the skill of each.

    Args:
        config: The config that poses the problem.
        agents: A policy that takes a row of observations for each seed.
        seeds: The seeds of those rows.
        baselines: The run's best constant.
        steps: The number of steps to score. By default there are as many as the means need.
        failed_seeds: Those that failed in training, which count as the worst in the gain.
        formulas: The formulas that were distilled from the policies, by seed.
        relabelling: The parts to report under, if this is not the problem of training.
        progress: Whether to show a progress bar, if the targets are time means.
    """
    whole = config.with_held_out_sites()
    with whole.make_model() as model:
        about = model.description
        plan = plan_for(config, model, steps)
    lineup = Lineup(
        [
            Controller(DEFAULT, holding(about.default_action)),
            Controller(CONSTANT, holding(baselines.constant)),
            Controller(AGENT, agents, seeds),
            *formula_controllers(formulas or {}),
        ]
    )
    bar = progress_bar("Skill", plan.runs * plan.steps, 0, progress and bool(about.means))
    with whole.make_model(lineup.copies) as model, bar:
        scores = score(model, lineup, plan, relabelling=relabelling, after_step=bar.update)

    default, constant, *of_agents = [scores[i] for i in lineup.copies_of(DEFAULT, CONSTANT, AGENT)]
    pairs = zip(seeds, of_agents, strict=True)
    judged = [None if seed in failed_seeds else each for seed, each in pairs]
    gain = measured_gain(default, constant, judged, about, plan, baselines)
    if gain.verdict is Verdict.BEATS and baselines.cut_short and relabelling is None:
        # The search may have missed a constant that the policies found.
        missed = _gain_of_mean_action(config, plan, constant, [each for each in judged if each])
        baselines = replace(baselines, own_error=max(baselines.own_error or 0.0, missed))
        gain = measured_gain(default, constant, judged, about, plan, baselines)
    return Skill(
        steps=plan.scored_steps,
        rows=_rows(lineup, scores, about),
        site_rows=[
            {"site": site.name, **row}
            for site in about.sites
            for row in _rows(lineup, scores, about, site.points)
        ],
        states=_time_means(scores, "state"),
        targets=_time_means(scores, "target"),
        gain=gain,
    )
