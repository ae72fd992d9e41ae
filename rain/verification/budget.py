"""How many episodes the baselines and checks may take, and what they will cost."""

import logging
import math
from collections.abc import Mapping

from rain.config.run import Config
from rain.rollouts.model import Model
from rain.rollouts.rollout import brief_decisions
from rain.rollouts.settled_climate import LONG, SETTLED, window, window_within
from rain.support.cli import duration
from rain.verification.identity import ANSWERS
from rain.verification.linear import linear_steps
from rain.verification.response import tunes_settled_constant

logger = logging.getLogger(__name__)


def checks_drift(budget: int | None) -> bool:
    """Whether a budget allows the run that shows drift."""
    return budget is None or budget >= LONG


def _fingerprint(model: Model) -> float:
    about = model.description
    if model.inputs_digest is None:
        return ANSWERS
    return ANSWERS * brief_decisions(about.episode_steps, about.substeps) / about.episode_steps


def _announce(model: Model, episodes: Mapping[str, float]) -> None:
    if model.episode_seconds is not None:
        parts = ", ".join(f"{what} {math.ceil(count):,}" for what, count in episodes.items())
        logger.info(
            "An episode of the program takes %s. Episodes to come, at most: %s. That is up to %s "
            "of the program's time, shared among the cores. --episode_budget limits each search.",
            duration(model.episode_seconds),
            parts,
            duration(model.episode_seconds * sum(episodes.values())),
        )


def announce_training(config: Config, model: Model, runs: int = 1) -> None:
    """Say what a run, or a sweep's runs, of an expensive model will take."""
    seeds, budget = runs * len(config.seeds), config.budget(model) or 0
    played = 1 if model.deterministic else config.eval_episodes
    episodes = {
        "fingerprint": _fingerprint(model),
        "training": seeds * config.steps / model.description.episode_steps,
        "evaluations": seeds * played * (1 + math.ceil(config.steps / config.eval_interval)),
        "best constant": budget + 2 * played,
    }
    _announce(model, episodes | ({"offsets": seeds * budget} if config.preserve_response else {}))


def announce_verification(config: Config, model: Model, length: int | None) -> None:
    """Say what verifying on an expensive model will take, with runs of any given length."""
    about, budget = model.description, config.budget(model) or 0
    settled = window(about, SETTLED, not model.deterministic)[-1] / about.episode_steps
    long = (
        window(about, LONG, not model.deterministic)[-1] / about.episode_steps
        if checks_drift(budget)
        else settled
    )
    if length:
        settled = long = window_within(about, length)[-1] / about.episode_steps
    searches = {
        "linear feedback": linear_steps(config) > 0,
        "settled constants": tunes_settled_constant(config, model),
    }
    controllers = 2 + sum(searches.values()) + len(config.seeds)
    changed = len(config.changed_climates(about)) * (long if about.trajectory else settled)
    played = 1 if model.deterministic else config.eval_episodes
    episodes = {
        "fingerprint": _fingerprint(model),
        **{name: budget for name, is_made in searches.items() if is_made},
        "long runs": controllers * (played + long + changed),
    }
    _announce(model, episodes)
