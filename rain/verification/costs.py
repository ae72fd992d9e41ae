"""Count what a command will cost on a slow program, in starts of the program and in model steps."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from rain.algorithms.common.falling_back import FEWEST_EPISODES
from rain.algorithms.ladder.lengths import MOST_TRIALS
from rain.baselines.linear import linear_steps
from rain.baselines.settled import tunes_settled_constant
from rain.config.run import Config
from rain.config.shipped import Auto
from rain.rollouts.model import Model
from rain.scoring.kept import kept_responses
from rain.scoring.plans import LONG, SETTLED, settled_plan, settled_within
from rain.support.cli import duration
from rain.verification.skill import plan_for

logger = logging.getLogger(__name__)


class Cost(NamedTuple):
    """An upper limit on the work in one part of a command, such as training."""

    what: str
    starts: int
    model_steps: int


def checks_drift(budget: int | None) -> bool:
    """Return whether an episode budget allows the long run that shows drift."""
    return budget is None or budget >= LONG


def _cost(model: Model, what: str, simulations: int, decisions: int | None = None) -> Cost:
    """Return the cost of some simulations of `decisions` each, or else of one episode each."""
    about = model.description
    decisions = decisions or about.episode_steps
    # A continuing program stops after each episode, and starts again from its restart files.
    starts = math.ceil(decisions / about.episode_steps) if about.continuing else 1
    spin_up = about.coupling.spin_up if about.coupling else 0
    steps = decisions * about.substeps + spin_up
    runs = simulations * model.runs_per_episode
    return Cost(what, runs * starts, runs * steps)


def _at_trained_sites(cost: Cost, model: Model) -> Cost:
    """Return a cost less the share of any held-out sites, which training does not run."""
    sites = model.runs_per_episode
    trained = max(sites - sum(site.is_held_out for site in model.description.sites), 1)
    return Cost(cost.what, cost.starts * trained // sites, cost.model_steps * trained // sites)


def _trial_runs(model: Model) -> int:
    """Return the number of runs in which a program is tried out before it is used."""
    return model.allowance.trials if model.allowance else 0


def _evaluation_episodes(config: Config, model: Model) -> int:
    return 1 if model.deterministic else config.eval_episodes


def _training_cost(model: Model, seeds: int, steps: int) -> Cost:
    about = model.description
    if about.continuing:
        return _cost(model, "training", seeds, steps + 1)
    length = about.hindcast_steps or about.episode_steps
    # As training ends, another episode begins, unless its start is recorded.
    is_recorded = model.deterministic and not about.hindcast_steps
    episodes = math.ceil(steps / length) if is_recorded else steps // length + 1
    return _cost(model, "training", seeds * episodes, length)


def _ladder_cost(config: Config, model: Model, seeds: int, steps: int) -> Cost:
    """Return the cost of `auto`'s trials, and of trying the model in each scenario that it keeps.

    The calibration may need less than its share of the steps, so the trials are charged for all.
    """
    about = model.description
    trials = min(steps // about.episode_steps, MOST_TRIALS * (1 + len(kept_responses(about))))
    scenario_runs = len(kept_responses(about)) * _trial_runs(model)
    cost = _cost(model, "training", seeds * trials + scenario_runs)
    if not (about.means and about.continuing):
        return cost
    # A trial may then go on into another episode, or several.
    whole = _cost(model, "training", seeds, steps)
    return Cost("training", cost.starts + whole.starts, max(cost.model_steps, whole.model_steps))


def _examination_runs(model: Model) -> int:
    """Return all the trial runs before a fit or a calibration, with those of each parameter."""
    about = model.description
    runs = _trial_runs(model) + len(about.fields_of("actions")) + (about.means is not None)
    # The trained sites are tried again, without the others.
    return 2 * runs if any(site.is_held_out for site in about.sites) else runs


def calibration_costs(config: Config, model: Model, budget: int | None) -> list[Cost]:
    """Return the costs of `rain calibrate`, whose budget covers its search and its checks."""
    trials = _examination_runs(model)
    trials += len(config.changed_climates(model.description)) * _trial_runs(model)
    return [_cost(model, "trials", trials), _cost(model, "calibration", budget or 0)]


def training_costs(config: Config, model: Model, runs: int = 1, steps_done: int = 0) -> list[Cost]:
    """Return the costs of training one run, or a sweep's `runs`, from step `steps_done` on."""
    about = model.description
    seeds = runs * len(config.seeds)
    steps = max(config.steps - steps_done, 0)
    replayed_steps = about.episode_steps if steps_done else 0  # to resume inside an episode
    episodes = _evaluation_episodes(config, model)
    evaluations = 1 + math.ceil(steps / config.eval_interval)
    # The search's first episode is replayed. So are the last two, unless the seed matters.
    search = (config.search_budget(model, "constant") or 1) - 1
    scoring = 2 * episodes
    if model.deterministic and not about.continuing:
        scoring = 0
    training = _training_cost(model, seeds, steps + replayed_steps)
    if isinstance(config.algorithm, Auto):
        training = _ladder_cost(config, model, seeds, steps + replayed_steps)
    costs = [
        training,
        _cost(model, "evaluations", seeds * episodes * evaluations),
        _cost(model, "best constant", search + scoring),
    ]
    if config.algorithm.fall_back:
        compared = 1 if model.deterministic else max(config.eval_episodes, FEWEST_EPISODES)
        costs.append(_cost(model, "choosing", 2 * seeds * compared))
    if config.preserve_response:
        climates = len(config.changed_climates(about))
        finding_patterns = climates * _trial_runs(model) + (1 + climates) * SETTLED
        tuning_offsets = seeds * (config.budget(model) or 0)
        costs.append(_cost(model, "preserving the response", tuning_offsets + finding_patterns))
    trials = _cost(model, "trials", _examination_runs(model))
    return [trials, *(_at_trained_sites(each, model) for each in costs)]


def evaluation_costs(config: Config, model: Model, length: int | None, formulas: int) -> list[Cost]:
    """Return the costs of playing a run's policies, and of measuring their skill."""
    seeds = len(config.seeds)
    costs = [
        _cost(model, "first trial", 1),
        _cost(model, "returns", seeds * _evaluation_episodes(config, model)),
    ]
    plan = plan_for(config, model, length)
    # With default physics, the best constant, and perhaps the policies' mean action.
    controllers = 3 + seeds + formulas
    costs.append(_cost(model, "skill", controllers * plan.runs, plan.steps))
    return costs


def verification_costs(
    config: Config, model: Model, length: int | None, formulas: int = 0
) -> list[Cost]:
    """Return the costs of verifying a run. `length` is the user's choice of steps in a long run."""
    about = model.description
    settled_steps = settled_plan(model).steps
    long_steps = settled_steps
    if length:
        settled_steps = long_steps = settled_within(about, length).steps
    elif checks_drift(config.budget(model)) and not about.fixed_length:
        long_steps = settled_plan(model, LONG).steps
    scenario_steps = long_steps if about.trajectory else settled_steps
    searches = {}
    if linear_steps(config):
        searches["linear feedback"] = config.search_budget(model, "linear") or 0
    if tunes_settled_constant(config, model):
        searches["settled constants"] = config.search_budget(model, "settled") or 0
    # With default physics and the best constant.
    controllers = 2 + len(searches) + len(config.seeds) + formulas
    climates = len(config.changed_climates(about))
    first_trials = 2 if any(site.is_held_out for site in about.sites) else 1
    return [
        _cost(model, "trials", first_trials + climates * _trial_runs(model)),
        *(_cost(model, name, episodes) for name, episodes in searches.items()),
        _cost(model, "scoring the baselines", len(searches) * _evaluation_episodes(config, model)),
        _cost(model, "long runs", controllers, long_steps),
        _cost(model, "scenarios", climates * controllers, scenario_steps),
    ]


def total(costs: Sequence[Cost]) -> Cost:
    """Return the sum of some costs."""
    starts = sum(cost.starts for cost in costs)
    model_steps = sum(cost.model_steps for cost in costs)
    return Cost("in all", starts, model_steps)


def wall_time(model: Model, cost: Cost) -> str:
    """Return how long the program would work, if an episode of it has been timed."""
    if model.episode_seconds is None:
        return ""
    one_episode = _cost(model, "an episode", 1)
    return duration(model.episode_seconds * cost.model_steps / one_episode.model_steps)


def announce(model: Model, costs: Sequence[Cost]) -> None:
    """Log what a command is about to cost, if an episode of its program has been timed."""
    if model.episode_seconds is None:
        return
    parts = ", ".join(f"{cost.what} {cost.starts:,}" for cost in costs if cost.starts)
    logger.info(
        "An episode of the program takes %s. Starts, at most: %s. That is up to %s of the "
        "program's time, shared among the cores. --episode_budget sets each search's episodes.",
        duration(model.episode_seconds),
        parts,
        wall_time(model, total(costs)),
    )
