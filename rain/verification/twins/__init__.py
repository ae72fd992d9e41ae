"""Built-in problems whose truth is known: an agent beside the conventional closures.

Each module has `assess(agents)`, which takes a policy for each seed and returns an `Assessment`,
and `true_mean_state(**env_options)`.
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
    """How one closure does. A score is infinite if its run blew up."""

    scores: dict[str, float]
    curves: dict[str, Array]  # for the pictures


@dataclass(frozen=True)
class Assessment:
    """Lower is better in every score, but for those where `truth` has a value to come near."""

    agents: dict[int, Outcome]  # by seed
    conventional: dict[str, Outcome]
    truth: Outcome
    summary: Callable[..., Any]  # over seeds: np.mean or np.median
    #: States of the truth as the policy would see them, and the term that the model lacks there.
    true_function: tuple[Array, Array]


def twin_of(config: Config) -> str:
    """Return the name of the module for a config's problem, if it is an unchanged twin."""
    entry = BUILT_IN.get(config.env)
    return entry.twin if entry and not config.env_options else ""


def assess(twin: str, agents: Mapping[int, Closure]) -> Assessment:
    """Judge each seed's policy, and the conventional closures."""
    with one_blas_thread():
        return importlib.import_module(f"{__name__}.{twin}").assess(agents)


def true_response(config: Config, changed: Config) -> float | None:
    """Return how the truth's mean state moves from one forcing to another, where that is known."""
    if not (entry := BUILT_IN.get(config.env)) or not entry.twin:
        return None
    mean_state = importlib.import_module(f"{__name__}.{entry.twin}").true_mean_state
    return float(mean_state(**changed.env_options) - mean_state(**config.env_options))
