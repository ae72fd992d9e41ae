"""The ranges over which the paper searches hyperparameters.

All are sampled on a linear scale, even those of learning rates. A list holds choices.
"""

from typing import Any

_LEARNING_RATES = {"low": 1e-4, "high": 1e-2}
_SMALL_FRACTIONS = {"low": 0.1, "high": 0.3}
_ONE_TO_TEN = {"low": 1, "high": 10}
_RANGES: dict[str, Any] = {
    "learning_rate": _LEARNING_RATES,
    "policy_lr": _LEARNING_RATES,
    "q_lr": _LEARNING_RATES,
    "actor_adam_lr": _LEARNING_RATES,
    "critic_adam_lr": _LEARNING_RATES,
    "alpha_adam_lr": _LEARNING_RATES,
    "exploration_noise": _SMALL_FRACTIONS,
    "policy_noise": _SMALL_FRACTIONS,
    "clip_coef": _SMALL_FRACTIONS,
    "policy_frequency": _ONE_TO_TEN,
    "target_network_frequency": _ONE_TO_TEN,
    "update_epochs": _ONE_TO_TEN,
    "n_quantiles": {"low": 5, "high": 45, "step": 5},
    "n_critics": {"low": 5, "high": 45, "step": 5},
    "actor_critic_layer_size": [32, 64, 128, 256],
    "tau": {"low": 0.001, "high": 0.1},
    "batch_size": [64, 128],
    "noise_clip": {"low": 0.1, "high": 1.0, "step": 0.1},
    "alpha": {"low": 0.1, "high": 0.5, "step": 0.1},
    "num_minibatches": [10, 20, 40, 50],
    "max_grad_norm": {"low": 0.5, "high": 0.9, "step": 0.1},
}


def paper_ranges(*names: str) -> dict[str, Any]:
    """Return the ranges of the named settings, and of the layer size, which is always searched."""
    return {name: _RANGES[name] for name in (*names, "actor_critic_layer_size")}
