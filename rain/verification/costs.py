"""What a command will cost on a costly model, in starts of its program and in model time."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from rain.config.run import Config
from rain.rollouts.model import Model
from rain.rollouts.settled_climate import LONG, SETTLED, window, window_within
from rain.support.cli import duration
from rain.verification.linear_feedback import linear_steps
from rain.verification.response import tunes_settled_constant
from rain.verification.skill import plan_for

logger = logging.getLogger(__name__)


class Cost(NamedTuple):
    """The most that one part of a command takes."""

    what: str
    starts: int
    model_steps: int


def checks_drift(budget: int | None) -> bool:
    """Whether a budget allows the run that shows drift."""
    return budget is None or budget >= LONG


def _runs(model: Model, what: str, count: int, decisions: int | None = None) -> Cost:
    """Return the cost of some simulations, each of an episode unless `decisions` says."""
    about = model.description
    decisions = decisions or about.episode_steps
    starts = math.ceil(decisions / about.episode_steps) if about.continuing else 1
    steps = decisions * about.substeps + (about.coupling.spin_up if about.coupling else 0)
    count *= model.runs_an_episode
    return Cost(what, count * starts, count * steps)


def _trials(model: Model) -> int:
    return model.allowance.trials if model.allowance else 0


def _episodes(config: Config, model: Model) -> int:
    return 1 if model.deterministic else config.eval_episodes


def _training(config: Config, model: Model, seeds: int, steps: int) -> Cost:
    about = model.description
    if about.continuing:
        return _runs(model, "training", seeds, steps + 1)
    length = about.hindcast_steps or about.episode_steps
    # As training ends, another episode begins, unless its start is recorded.
    is_recorded = model.deterministic and not about.hindcast_steps
    episodes = math.ceil(steps / length) if is_recorded else steps // length + 1
    return _runs(model, "training", seeds * episodes, length)


def of_training(config: Config, model: Model, runs: int = 1, steps_done: int = 0) -> list[Cost]:
    """Return the costs of a run, or of a sweep's runs."""
    about = model.description
    seeds = runs * len(config.seeds)
    steps = max(config.steps - steps_done, 0)
    played = _episodes(config, model)
    evaluations = 1 + math.ceil(steps / config.eval_interval)
    trials = _trials(model) + len(about.fields_of("actions")) + int(about.means is not None)
    # The search's first episode is replayed. So are the last two, unless the seed matters.
    search = (config.search_budget(model, "constant") or 1) - 1
    scoring = 0 if model.deterministic else 2 * played
    costs = [
        _runs(model, "trials", trials),
        _training(config, model, seeds, steps + (about.episode_steps if steps_done else 0)),
        _runs(model, "evaluations", seeds * played * evaluations),
        _runs(model, "best constant", search + scoring),
    ]
    if config.preserve_response:
        climates = len(config.changed_climates(about))
        patterns = climates * _trials(model) + (1 + climates) * SETTLED
        costs.append(_runs(model, "offsets", seeds * (config.budget(model) or 0) + patterns))
    return costs


def of_evaluation(config: Config, model: Model, length: int | None, formulas: int) -> list[Cost]:
    """Return the costs of playing a run's policies, and of measuring their skill."""
    seeds = len(config.seeds)
    costs = [
        _runs(model, "first trial", 1),
        _runs(model, "returns", seeds * _episodes(config, model)),
    ]
    if model.description.target is not None:
        plan = plan_for(config, model, length)
        costs.append(_runs(model, "skill", (2 + seeds + formulas) * plan.episodes, plan.steps))
    return costs


def of_verification(config: Config, model: Model, length: int | None) -> list[Cost]:
    """Return the costs of verifying a run, with long runs of any given length."""
    about = model.description
    settled = window(about, SETTLED, not model.deterministic)[-1]
    long = settled
    if length:
        settled = long = window_within(about, length)[-1]
    elif checks_drift(config.budget(model)) and not about.fixed_length:
        long = window(about, LONG, not model.deterministic)[-1]
    searches = {}
    if linear_steps(config):
        searches["linear feedback"] = config.search_budget(model, "linear") or 0
    if tunes_settled_constant(config, model):
        searches["settled constants"] = config.search_budget(model, "settled") or 0
    controllers = 2 + len(searches) + len(config.seeds)
    climates = len(config.changed_climates(about))
    return [
        _runs(model, "trials", 1 + climates * _trials(model)),
        *(_runs(model, name, episodes) for name, episodes in searches.items()),
        _runs(model, "their returns", len(searches) * _episodes(config, model)),
        _runs(model, "long runs", controllers, long),
        _runs(model, "scenarios", climates * controllers, long if about.trajectory else settled),
    ]


def total(costs: Sequence[Cost]) -> Cost:
    """Return the sum of some costs."""
    return Cost("in all", sum(x.starts for x in costs), sum(x.model_steps for x in costs))


def wall_time(model: Model, cost: Cost) -> str:
    """Return how long the program would work, if an episode of it has been timed."""
    if model.episode_seconds is None:
        return ""
    return duration(model.episode_seconds * cost.model_steps / _runs(model, "", 1).model_steps)


def announce(model: Model, costs: Sequence[Cost]) -> None:
    """Say what is to come, if the model is costly."""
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
