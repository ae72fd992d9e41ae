"""Twin experiments: built-in problems whose truth is another model, and so is known exactly.

A closure is a rule for the term that the simpler model lacks. Here a trained policy is compared
with closures that were fitted in conventional ways. Each twin's module has `assess(agents)`, which
takes a policy for each seed and returns an `Assessment`, and `true_mean_state(**env_options)`.
"""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rain.config.run import Config
from rain.envs.registry import BUILT_IN
from rain.support.arrays import Array
from rain.support.cores import one_blas_thread

Closure = Callable[[Array], Array]  # (..., inputs) to (..., actions), as a policy is


@dataclass(frozen=True)
class Outcome:
    """The results of one closure's free runs. A score is infinite if its run blew up."""

    scores: dict[str, float]
    curves: dict[str, Array]  # for the pictures


@dataclass(frozen=True)
class Assessment:
    """The outcomes of the policies, of the conventional closures and of the truth.

    Where `truth` has a score, it is best to come near that. In every other score, lower is better.
    """

    agents: dict[int, Outcome]  # by seed
    conventional: dict[str, Outcome]
    truth: Outcome
    summary: Callable[..., Any]  # over seeds: np.mean or np.median
    #: States of the truth as the policy would see them, and the term that the model lacks there.
    true_function: tuple[Array, Array]


def twin_of(config: Config) -> str:
    """Return the name of the twin's module, or "" if the problem is no twin or has been altered."""
    entry = BUILT_IN.get(config.env)
    is_as_built = not config.env_options and config.algorithm.stacked_observations == 1
    return entry.twin if entry and is_as_built else ""


def assess(twin: str, agents: Mapping[int, Closure]) -> Assessment:
    """Judge each seed's policy, and the conventional closures."""
    with one_blas_thread():
        return importlib.import_module(f"{__name__}.{twin}").assess(agents)


def true_response(config: Config, changed: Config) -> float | None:
    """Return how the truth's mean state moves from one forcing to another, where that is known."""
    entry = BUILT_IN.get(config.env)
    if not entry or not entry.twin:
        return None
    mean_state = importlib.import_module(f"{__name__}.{entry.twin}").true_mean_state
    return float(mean_state(**changed.env_options) - mean_state(**config.env_options))
