"""Checks that need the model but not torch, made before anything is written."""

import logging
import sys
from collections.abc import Iterator

from rain.algorithms.ladder.sample import MOST_SAMPLES
from rain.baselines.constant import calibrated
from rain.config.hyperparameters import GaussianActor
from rain.config.run import MOST_STEPS, Config
from rain.config.shipped import FEWEST_SLOTS, Auto, Tmac
from rain.coordinates.fields import STD
from rain.rollouts.description import Description
from rain.rollouts.means import SEASONS
from rain.rollouts.model import Model
from rain.rollouts.thinning import MOST_ACTIONS
from rain.runs import auto_settings
from rain.runs.folder import RunFolder
from rain.runs.warm_start import require_fitting
from rain.scoring.memory import BYTES_A_VALUE, copy_bytes
from rain.scoring.plans import Plan
from rain.support.cores import NEGLIGIBLE_BYTES, require_memory
from rain.support.current_cluster import current_cluster
from rain.support.errors import RainError
from rain.verification import costs
from rain.verification.memory import calibration_bytes

logger = logging.getLogger(__name__)

_CRITICS_HEAD_START = 2000  # steps, before a supervised network begins to learn
_LIBRARIES = 0.8e9  # bytes, once torch and Lightning are loaded
_BYTES_TO_FIT = 6000  # for each decision in auto's sample of a trial
_EPISODE_RECORD = 600  # bytes for one episode's row, in the history and on its way to disk


def _rollout_rows(config: Config, description: Description) -> int:
    settings = config.algorithm
    steps = settings.rollout_steps(description) if isinstance(settings, GaussianActor) else 1
    return steps * description.point_count


def memory_needed(config: Config, description: Description) -> float:
    """Estimate the most bytes that training holds."""
    if isinstance(config.algorithm, Auto):
        samples = min(description.episode_steps * description.point_count, MOST_SAMPLES)
        playing = len(config.seeds) * copy_bytes(description, Plan(1, description.episode_steps))
        return playing + _BYTES_TO_FIT * samples
    settings = config.algorithm.model_dump()
    inputs = len(description.observations)
    actions = len(description.actions)
    points = description.point_count
    layers, width = config.algorithm.largest_network
    networks = 1 + config.algorithm.critic_count
    outputs = settings.get("n_quantiles", 2 * actions)

    batch = _rollout_rows(config, description)
    if config.algorithm.name == "reinforce":  # it waits for the end of an episode
        batch += points * (description.hindcast_steps or description.episode_steps)
    batch = max(settings.get("batch_size", batch), points)
    transitions = 3 * batch
    if "buffer_size" in settings:
        fewest = FEWEST_SLOTS * points if isinstance(config.algorithm, Tmac) else 0
        transitions = min(config.steps * points, max(settings["buffer_size"], fewest))

    # The counts below are of single-precision numbers, for one seed.
    weights = networks * width * (inputs + actions + (layers - 1) * width + outputs)
    activations = networks * batch * (4 * layers * width + 12 * outputs)
    # Weights have targets, moments and gradients, and a checkpoint copies them.
    numbers = 12 * weights + activations + transitions * (2 * inputs + actions + 3)
    if description.means:
        values = len(description.means.weather.memory)
        numbers += transitions * 2 * values + 12 * SEASONS * points * (values + actions)
        numbers += 12 * (width + batch) * values * actions  # the sensitivity of each to each
    replays_whole_run = description.continuing and not description.coupling
    steps = config.steps if replays_whole_run else description.episode_steps
    kept_actions = min(len(config.seeds) * steps * points * actions, MOST_ACTIONS)
    episodes = config.steps / description.episode_steps
    of_a_seed = 4 * numbers + _EPISODE_RECORD * episodes
    return len(config.seeds) * of_a_seed + 3 * BYTES_A_VALUE * kept_actions


def with_model_defaults(config: Config) -> Config:
    """Return a config whose unset keys have the defaults that suit its model."""
    with config.make_model() as model:
        description = model.description
    if "eval_episodes" not in config.model_fields_set:
        config = config.model_copy(update={"eval_episodes": model.usual_episodes})
    if isinstance(config.algorithm, Auto):
        config = auto_settings.settled(config, config.algorithm, description)
    is_sparing = model.allowance or isinstance(config.algorithm, Auto)
    if is_sparing and "eval_interval" not in config.model_fields_set:
        config = config.model_copy(update={"eval_interval": MOST_STEPS})  # at the start and the end
    settings = config.algorithm
    unset = type(settings).model_fields.keys() - settings.model_fields_set
    defaults = settings.defaults_for_means(description) if description.means else {}
    if settings.actor and settings.actor.physical_units and settings.critic_count:
        starts = (defaults if "learning_starts" in unset else {}).get("learning_starts")
        starts = getattr(settings, "learning_starts", 0) if starts is None else starts
        defaults |= {"actor_starts": starts + _CRITICS_HEAD_START, "initial_std": 0.1}
    changes = {key: value for key, value in defaults.items() if key in unset}
    return config.model_copy(update={"algorithm": settings.model_copy(update=changes)})


def _unsuited_defaults(config: Config, description: Description) -> list[str]:
    """List the settings that are as for other targets, as in a config that was printed whole."""
    settings = config.algorithm
    fields = type(settings).model_fields
    return [
        f"{key}: {suited}"
        for key, suited in settings.defaults_for_means(description).items()
        if key in fields
        and getattr(settings, key) == fields[key].default
        and suited != fields[key].default
    ]


def _remarks_on_means(config: Config, model: Model) -> Iterator[str]:
    about = model.description
    if about.means and config.steps < 2 * about.mean_cycle:
        yield (
            f"It takes {about.mean_cycle:,} steps to see the model's mean once, so little can be "
            f"learnt in {config.steps:,}. Give --steps several times that."
        )
    if about.means and (unsuited := _unsuited_defaults(config, about)):
        yield (
            "The config gives settings that suit other targets. For time means, leave them out, "
            f"and RAIN takes {'; '.join(unsuited)}."
        )
    if set(about.keep) - {"weather"} and not isinstance(config.algorithm, Auto):
        yield f"{config.algorithm.label} does not heed the problem's 'keep'. Only auto does."
    is_fixed = about.target is not None and about.target.ndim == len(about.axes) + 1
    if is_fixed and not (about.means or about.compares_means or model.deterministic):
        yield (
            "The model is random and the target is fixed, so the policy is paid to damp its "
            "fluctuations. If the target is a time mean, give rain.Observations(target, "
            "climatology=True)."
        )


def check(config: Config, remarks: bool = True, resuming: bool = False, runs: int = 1) -> Config:
    """Raise if the run could not work, and remark on settings that do nothing.

    Return the config, with the defaults that depend on the model. A sweep has many `runs`.
    """
    whole = config.with_held_out_sites().make_model()  # so that a fault at any site shows now
    whole.close()
    if not resuming:
        config = with_model_defaults(config)
    with config.make_model() as model:
        description = model.description
    config.true_responses(description)  # so that a mistake in them is raised now
    if refusal := config.algorithm.refusal(description):
        raise RainError(refusal)
    has_spreads = any(field.statistic == STD for field in description.rewarded)
    if has_spreads and description.means and not isinstance(config.algorithm, Auto):
        raise RainError("Only the algorithm auto can learn a standard deviation. Choose that.")
    if config.preserve_response and not config.changed_climates(description):
        raise RainError(
            "preserve_response needs a changed climate to respond to. Name one in the Problem, or "
            "as --scenarios '{warmer: {forcing: 4}}'."
        )
    if unknown := set(description.keep.get("response", ())) - set(
        config.changed_climates(description)
    ):
        raise RainError(
            f"The problem keeps the response to {min(unknown)!r}. Add it to 'scenarios'."
        )
    if config.start_from is not None and not resuming:
        require_fitting(RunFolder(config.start_from), config, description)
    settings = config.algorithm.model_dump()
    rollout = _rollout_rows(config, description)
    if settings.get("num_minibatches", 1) > rollout:
        raise RainError(
            f"algorithm.num_minibatches is more than the {rollout} steps in a rollout, counting "
            "every point's. Lower it, or raise algorithm.num_steps."
        )
    of_training = memory_needed(config, description)
    of_search = calibration_bytes(config, model)
    if of_search > max(of_training, NEGLIGIBLE_BYTES) and not calibrated(config):
        of_training = of_search
    of_libraries = 0 if "lightning" in sys.modules else _LIBRARIES
    remedy = "Use fewer seeds or steps, or a smaller buffer, batch or network"
    require_memory(of_libraries + of_training, remedy=remedy)
    if current_cluster() and not model.can_be_spread:
        logger.warning("Only a rain.Problem or a rain.Program is spread, so this model runs here.")
    if remarks:
        costs.announce(whole, costs.training_costs(config, whole, runs))
        for remark in [*config.algorithm.warnings, model.notice, *_remarks_on_means(config, model)]:
            if remark:
                logger.warning("%s", remark)
    return config
