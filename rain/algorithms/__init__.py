"""One LightningModule a file, and the names for writing your own. See docs/how-to/research.md."""

import importlib
from typing import Any

_COMMON = "rain.algorithms.common"
# Loaded on first use, so that reading a run's history does not wait for torch.
_HOMES = {
    "Algorithm": f"{_COMMON}.base",
    "Hyperparameters": "rain.config.hyperparameters",
    "gradient": "rain.engine.functional",
    **dict.fromkeys(("ActorLoss", "apply", "one_step_target"), "rain.losses.base"),
    **dict.fromkeys(
        ("deterministic_actor", "stochastic_actor", "SquashedGaussian", "action_critics"),
        f"{_COMMON}.networks",
    ),
}


def __getattr__(name: str) -> Any:
    from rain.config.algorithms import algorithm_class, built_in

    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name.isupper() and name.lower() in built_in():
        return algorithm_class(name.lower())
    raise AttributeError(f"module 'rain.algorithms' has no attribute {name!r}")
