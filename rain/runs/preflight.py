"""Checks that need the model but not torch, made before anything is written."""

import logging

from rain.config.run import Config
from rain.envs.registry import BUILT_IN, make_model
from rain.models.model import Description
from rain.support.cores import memory_available
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

_LIBRARIES = 0.6e9  # bytes
_EPISODE_RECORD = 600  # bytes for one episode's row, in the history and on its way to disk


def memory_needed(config: Config, description: Description) -> float:
    """Estimate a run's peak memory in bytes."""
    settings = config.algorithm.model_dump()
    seen, actions = len(description.observations), len(description.actions)
    width, networks = settings["actor_critic_layer_size"], 1 + config.algorithm.critic_count
    outputs = settings.get("n_quantiles", 2 * actions)
    batch = settings.get("batch_size") or settings.get("num_steps") or description.episode_steps
    stored = min(config.steps, settings["buffer_size"]) if "buffer_size" in settings else 3 * batch
    weights = networks * width * (seen + actions + width + outputs)
    activations = networks * batch * (8 * width + 12 * outputs)
    # Weights have targets, moments and gradients; a checkpoint copies them and the replay.
    numbers = 12 * weights + activations + 3 * stored * (2 * seen + actions + 3)
    episodes = config.steps / description.episode_steps
    return _LIBRARIES + len(config.seeds) * (4 * numbers + _EPISODE_RECORD * episodes)


def check(config: Config, remarks: bool = True) -> None:
    """Raise if the run could not work, and remark on settings that do nothing."""
    description = make_model(config.env, **config.model_options).description
    settings = config.algorithm.model_dump()
    rollout = settings.get("num_steps") or description.episode_steps
    if settings.get("num_minibatches", 1) > rollout:
        raise RainError(
            f"algorithm.num_minibatches is more than the {rollout} steps in a rollout. "
            "Lower it, or raise algorithm.num_steps."
        )
    needed, available = memory_needed(config, description), memory_available()
    if needed > available:
        raise RainError(
            f"This run needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB "
            "is free. Use fewer seeds or steps, or a smaller buffer, batch or network."
        )
    entry = BUILT_IN.get(config.env)
    for remark in [*config.algorithm.warnings, entry and entry.notice]:
        if remarks and remark:
            logger.warning("%s", remark)
