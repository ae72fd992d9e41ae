"""What the graphs of RAIN's own algorithms depend on, so that a command can skip tracing them."""

from pathlib import Path

import tensordict
import torch
import torchrl

from rain.config.hyperparameters import Hyperparameters
from rain.support.files import source_digest

# Read on import, since the files may change while this process runs the old code.
_SOURCES = source_digest(
    path
    for package in ("algorithms", "losses", "engine", "policies", "config")
    for path in (Path(__file__).parents[2] / package).rglob("*")
    if path.suffix in (".py", ".h")
)
# These act outside the step functions, so trials that differ in them share recipes.
_OUTSIDE = {
    *("policy_frequency", "target_network_frequency", "update_epochs", "updates_per_step"),
    *("learning_starts", "buffer_size", "learning_rate_half_life", "cg_iterations"),
    *("initial_action", "reward_differences"),
}


def recipe(settings: Hyperparameters) -> str:
    """Return a key that holds as long as nothing has altered the algorithm from outside."""
    shaping = {
        name: getattr(settings, name)
        for name, field in type(settings).model_fields.items()
        if field.annotation is not float and name not in _OUTSIDE
    }
    return repr((_SOURCES, shaping, [each.__version__ for each in (torch, torchrl, tensordict)]))
