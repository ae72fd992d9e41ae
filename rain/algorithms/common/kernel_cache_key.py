"""Name all that a built-in algorithm's graphs depend on, so that a command can skip tracing."""

from pathlib import Path

import tensordict
import torch
import torchrl

from rain.config.hyperparameters import Hyperparameters
from rain.support.files import source_digest

# Read on import, since the files may change while this process runs the old code.
_SOURCE_DIGEST = source_digest(
    path
    for package in ("algorithms", "losses", "engine", "policies", "config")
    for path in (Path(__file__).parents[2] / package).rglob("*")
    if path.suffix in (".py", ".h")
)
# These settings act outside the step functions, so trials that differ in them share kernels.
_OUTSIDE_THE_GRAPHS = {
    "buffer_size",
    "cg_iterations",
    "initial_action",
    "learning_rate_half_life",
    "learning_starts",
    "policy_frequency",
    "reward_differences",
    "target_network_frequency",
    "update_epochs",
    "updates_per_step",
}


def recipe(settings: Hyperparameters) -> str:
    """Return a cache key for the graphs, which holds unless a user's code has altered RAIN."""
    # A float setting is an input of the graphs, so it does not change them.
    graph_settings = {
        name: getattr(settings, name)
        for name, field in type(settings).model_fields.items()
        if field.annotation is not float and name not in _OUTSIDE_THE_GRAPHS
    }
    versions = [library.__version__ for library in (torch, torchrl, tensordict)]
    return repr((_SOURCE_DIGEST, graph_settings, versions))
