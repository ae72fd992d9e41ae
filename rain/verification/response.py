"""Find the patterns of a model's response to its scenarios, which `preserve_response` hides."""

import logging

import numpy as np

from rain.baselines.constant import baselines_for
from rain.config.run import Config
from rain.rollouts.rollout import play
from rain.scoring.controllers import holding
from rain.scoring.plans import settled_plan
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)


def response_patterns(config: Config) -> Array:
    """Return each (scenario, input)'s change in the settled climate, under the best constant."""
    constant = holding(baselines_for(config).constant)

    def settled(climate: Config) -> Array:
        with climate.make_model() as model, np.errstate(all="ignore"):
            plan = settled_plan(model)
            model.set_episode_steps(plan.steps)
            seen = []

            def note_inputs(*_: Array) -> None:
                seen.append(model.observation.reshape(-1, model.observation.shape[-1]).mean(0))

            played = play(model, constant, keep=(), after_step=note_inputs)
        has_lasted = len(seen) == plan.steps and not played.failures
        return np.mean(seen[plan.adjustment :], 0) if has_lasted else np.nan * seen[0]

    with config.make_model() as model:
        climates = config.changed_climates(model.description)
    patterns = np.array([settled(each) for each in climates.values()]) - settled(config)
    if not np.isfinite(patterns).all() or not patterns.any():
        raise RainError(
            "preserve_response finds no settled response: under the best constant, the scenarios "
            "change nothing observed, or a run three episodes long blows up or ends. Check them."
        )
    if len(patterns) >= patterns.shape[1]:
        logger.warning("Hiding the response leaves the policy no input, so it will be a constant.")
    return patterns
