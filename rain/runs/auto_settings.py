"""Settle what `auto` does on a problem: which learner it uses, and what calibration may spend."""

import logging
from typing import Any

from rain.baselines.constant import calibrated
from rain.calibration.methods import gauss_newton
from rain.config.run import Config
from rain.config.shipped import Auto, Sac
from rain.rollouts.description import Description
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

_CALIBRATION_SHARE = 1 / 3  # of the steps, at most
_HALF_LIVES = 6  # of SAC's learning rates, in a run


def _sac_for(config: Config, about: Description) -> Sac:
    """Return settings that start from the constants, and end with them unless there is a gain."""
    own = {key: getattr(config.algorithm, key) for key in config.algorithm.model_fields_set}
    if unusable := own.keys() - Sac.model_fields.keys():
        raise RainError(f"auto uses SAC here, which has no 'algorithm.{min(unusable)}'. Remove it.")
    settings: dict[str, Any] = {
        "initial_action": "calibrated",
        "fall_back": True,
        "batch_size": 256,
        "learning_starts": min(1000 // about.point_count + 100, config.steps // 10),
        "learning_rate_half_life": max(config.steps // _HALF_LIVES, 1),
    }
    if about.hindcast_steps:
        settings |= {"gamma": 1 - 1 / about.hindcast_steps, "target_entropy": -4.0}
    return Sac.model_validate(settings | own | {"name": "sac"})


def settled(config: Config, settings: Auto, about: Description) -> Config:
    """Return the config that `auto` stands for on a problem."""
    if reason := settings.reason_for_another(about):
        logger.info(
            "auto uses SAC, since %s. It starts from the calibrated constants, and ends with them "
            "unless it clearly does better.",
            reason,
        )
        return config.model_copy(update={"algorithm": _sac_for(config, about)})
    for key, remedy in (
        ("start_from", "It starts from the calibrated constants"),
        ("preserve_response", "Give the problem keep={'response': ['a scenario']}"),
    ):
        if getattr(config, key):
            raise RainError(f"auto does not take '{key}'. {remedy}, or else name an algorithm.")
    is_provided = config.episode_budget or "calibration_episodes" in settings.model_fields_set
    if is_provided or calibrated(config):
        return config
    share = int(_CALIBRATION_SHARE * config.steps / about.episode_steps)
    episodes = max(share, gauss_newton.fewest_tries(len(about.actions)) + 1)
    settings = settings.model_copy(update={"calibration_episodes": episodes})
    return config.model_copy(update={"algorithm": settings})
