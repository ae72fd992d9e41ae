"""Checks that need the model but not torch, made before anything is written."""

import logging

from rain.config.hyperparameters import GaussianActor
from rain.config.run import Config
from rain.rollouts.model import Description
from rain.runs.folder import Run
from rain.runs.warm_start import require_fitting
from rain.support.cores import memory_available
from rain.support.errors import RainError
from rain.verification.budget import announce_training

logger = logging.getLogger(__name__)

_LIBRARIES = 0.6e9  # bytes
_EPISODE_RECORD = 600  # bytes for one episode's row, in the history and on its way to disk


def _rollout_rows(config: Config, description: Description) -> int:
    settings = config.algorithm
    steps = settings.rollout_steps(description) if isinstance(settings, GaussianActor) else 1
    return steps * description.point_count


def memory_needed(config: Config, description: Description) -> float:
    """Estimate a run's peak memory in bytes."""
    settings = config.algorithm.model_dump()
    seen, actions = len(description.observations), len(description.actions)
    width, networks = settings["actor_critic_layer_size"], 1 + config.algorithm.critic_count
    layers = config.algorithm.hidden_layers
    outputs = settings.get("n_quantiles", 2 * actions)
    points, batch = description.point_count, _rollout_rows(config, description)
    if config.algorithm.name == "reinforce":  # it waits for the end of an episode
        batch += points * (description.hindcast_steps or description.episode_steps)
    batch = max(settings.get("batch_size", batch), points)
    stored = (
        min(config.steps * points, settings["buffer_size"])
        if "buffer_size" in settings
        else 3 * batch
    )
    # An evaluation keeps its episodes, in double precision and briefly twice.
    played = 4 * config.eval_episodes * description.episode_steps * points * (3 * seen + actions)
    weights = networks * width * (seen + actions + (layers - 1) * width + outputs)
    activations = networks * batch * (4 * layers * width + 12 * outputs)
    # Weights have targets, moments and gradients; a checkpoint copies them and the replay.
    numbers = 12 * weights + played + activations + 3 * stored * (2 * seen + actions + 3)
    episodes = config.steps / description.episode_steps
    return _LIBRARIES + len(config.seeds) * (4 * numbers + _EPISODE_RECORD * episodes)


def check(config: Config, remarks: bool = True, resuming: bool = False, runs: int = 1) -> Config:
    """Raise if the run could not work, and remark on settings that do nothing.

    Return the config, with the defaults that depend on the model. A sweep has many `runs`.
    """
    with config.make_model() as model:
        description = model.description
    if "eval_episodes" not in config.model_fields_set:
        config = config.model_copy(update={"eval_episodes": model.usual_episodes})
    if config.preserve_response and not config.changed_climates(description):
        raise RainError(
            "preserve_response needs a changed climate to respond to. Name one in the Problem, or "
            "as --scenarios '{warmer: {forcing: 4}}'."
        )
    if config.start_from is not None and not resuming:
        require_fitting(Run(config.start_from), config, description)
    settings = config.algorithm.model_dump()
    rollout = _rollout_rows(config, description)
    if settings.get("num_minibatches", 1) > rollout:
        raise RainError(
            f"algorithm.num_minibatches is more than the {rollout} steps in a rollout, over "
            "any points. "
            "Lower it, or raise algorithm.num_steps."
        )
    needed, available = memory_needed(config, description), memory_available()
    if needed > available:
        raise RainError(
            f"This run needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB "
            "is free. Use fewer seeds or steps, or a smaller buffer, batch or network."
        )
    if remarks:
        announce_training(config, model, runs)
    for remark in [*config.algorithm.warnings, model.notice]:
        if remarks and remark:
            logger.warning("%s", remark)
    return config
