"""Estimate the memory that each command adds to what a process holds once its model is built."""

from rain.config.run import Config
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.scoring import memory
from rain.scoring.plans import Plan, settled_plan
from rain.verification.skill import plan_for
from rain.verification.window import window_bytes

_TRIES_HELD = 4  # copies of the errors, for each number that is tuned and for two more
_BASELINES = 3  # in a verification
_COPIES_OF_EPISODES = 2.5  # as they are stacked, and written
_ACTIVATIONS = 6  # copies of a layer's units


def _policy_bytes(config: Config, about: Description) -> float:
    _, width = config.algorithm.largest_network
    return memory.BYTES_A_VALUE * _ACTIVATIONS * width * about.point_count * len(config.seeds)


def search_bytes(about: Description, plan: Plan, numbers: int) -> float:
    """Return the bytes that tuning some numbers takes."""
    copies = min(memory.copies_with_room(about, plan), numbers)
    tries = _TRIES_HELD * (numbers + 2) * memory.target_bytes(about)
    return memory.scoring_bytes(about, plan, copies) + tries


def calibration_bytes(config: Config, model: Model) -> float:
    """Return the bytes that `rain calibrate` takes, or a fit's search for its best constant."""
    return search_bytes(model.description, plan_for(config, model), len(model.low))


def evaluation_bytes(config: Config, model: Model, length: int | None) -> float:
    """Return the bytes that `rain evaluate` takes."""
    about = model.description
    seeds = len(config.seeds)
    episodes = memory.episodes_bytes(about, seeds * config.eval_episodes)
    scoring = memory.scoring_bytes(about, plan_for(config, model, length), 2 + seeds)
    return _policy_bytes(config, about) + max(episodes + scoring, _COPIES_OF_EPISODES * episodes)


def verification_bytes(config: Config, model: Model, formulas: int) -> float:
    """Return the bytes that `rain verify` takes."""
    about = model.description
    plan = settled_plan(model)
    copies = _BASELINES + len(config.seeds) + formulas
    windows = (2 + len(config.changed_climates(about))) * window_bytes(about, plan, copies)
    long_runs = memory.scoring_bytes(about, plan, copies) + windows + _policy_bytes(config, about)
    return max(long_runs, search_bytes(about, plan, 3 * len(model.low)))


def playing_bytes(config: Config, about: Description, episodes: int) -> float:
    """Return the bytes that a command takes to play some episodes in turn, and to draw them."""
    held = (episodes + 1) * memory.episodes_bytes(about, 1)  # the last twice, as it is stacked
    return held + _policy_bytes(config, about)
