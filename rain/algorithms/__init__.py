"""RAIN's ten algorithms, and the pieces for writing another.

Each algorithm is a `LightningModule` in a file of its own. docs/explanation/algorithms.md explains
them, and docs/how-to/research.md shows how to write one.
"""

import importlib
from typing import Any

__all__ = [
    "AUTO",
    "DDPG",
    "DPG",
    "PPO",
    "REINFORCE",
    "SAC",
    "TD3",
    "TMAC",
    "TQC",
    "TRPO",
    "ActorLoss",
    "Algorithm",
    "Hyperparameters",
    "SquashedGaussian",
    "action_critics",
    "apply",
    "deterministic_actor",
    "gradient",
    "one_step_target",
    "stochastic_actor",
]

# Each name is imported on first use, so that reading a run's history does not wait for torch.
_MODULE_OF = {
    "ActorLoss": "rain.losses.base",
    "Algorithm": "rain.algorithms.common.lightning_module",
    "Hyperparameters": "rain.config.hyperparameters",
    "SquashedGaussian": "rain.algorithms.common.networks",
    "action_critics": "rain.algorithms.common.networks",
    "apply": "rain.losses.base",
    "deterministic_actor": "rain.algorithms.common.networks",
    "gradient": "rain.engine.functional",
    "one_step_target": "rain.losses.base",
    "stochastic_actor": "rain.algorithms.common.networks",
}


def __getattr__(name: str) -> Any:
    from rain.config.algorithms import algorithm_class, built_in

    if name in _MODULE_OF:
        return getattr(importlib.import_module(_MODULE_OF[name]), name)
    if name.isupper() and name.lower() in built_in():
        return algorithm_class(name.lower())
    raise AttributeError(f"module 'rain.algorithms' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
