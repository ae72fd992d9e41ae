"""Fit a short formula to each of a run's local policies, and keep them with the run."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rain.config.run import Config
from rain.policies.distillation import MOST_TERMS, distilled, explained_variance
from rain.policies.formula import Formula
from rain.rollouts.rollout import Episodes, play
from rain.runs import stored_formulas, workspace
from rain.runs.evaluation_config import config_to_play, require_same_variables
from rain.runs.folder import RunFolder
from rain.runs.replaying import replayed_or_run
from rain.support.cores import require_memory
from rain.support.errors import RainError, require_count
from rain.verification.memory import playing_bytes


class Distilled(NamedTuple):
    """One seed's formula, and the share of each parameter's variance that it follows."""

    formula: Formula
    explained_variance: dict[str, float]


def _play(run: RunFolder, config: Config, seeds: Sequence[int]) -> Episodes:
    with config.make_model(len(seeds)) as model, np.errstate(all="ignore"):
        require_same_variables(run, model.description)
        if model.description.points is None:
            raise RainError(
                "Only a local policy can be distilled: one that sees the whole state meets too "
                "few states to fit a formula to. The report shows what it has learnt."
            )
        require_memory(playing_bytes(config, model.description, 1))
        return play(model, run.policies_of(seeds))


def distil(
    run: RunFolder, terms: int, asked_seeds: Any, settings: Mapping[str, Any]
) -> dict[int, Distilled]:
    """Fit formulas to the seeds that were asked for, or else to all that did not fail."""
    require_count("--terms", terms, 1, MOST_TERMS)
    config = config_to_play(run, {**settings, "seeds": asked_seeds})
    seeds = list(config.seeds)
    if asked_seeds is None:
        seeds = [seed for seed in seeds if seed not in run.history.failures]
    if not seeds:
        raise RainError("Every seed failed in training, so there is nothing to distil.")
    policies = {seed: run.policy(seed) for seed in seeds}
    if any(policy.memory_size for policy in policies.values()):
        raise RainError(
            "A formula cannot hold a memory. Train with algorithm.stacked_observations."
        )
    played = replayed_or_run(run.path, partial(_play, run, config, seeds))
    for copy, reason in played.failures.items():
        raise RainError(f"Playing seed {seeds[copy]} stopped: {reason}. Leave it out of --seeds.")

    found = {}
    for copy, (seed, policy) in enumerate(policies.items()):
        inputs = played.observations[:-1, copy].reshape(-1, len(policy.observations))
        formula = distilled(policy, inputs, terms)
        names = [action.name for action in policy.actions]
        shares = explained_variance(formula, policy, inputs).tolist()
        found[seed] = Distilled(formula, dict(zip(names, shares, strict=True)))
    with workspace.held(run.path):
        stored_formulas.store(run, {seed: each.formula for seed, each in found.items()})
    return found
