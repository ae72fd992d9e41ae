"""The ranges over which the paper searches. All are linear, those of learning rates too."""

from typing import Any

_RATE, _NOISE = {"low": 1e-4, "high": 1e-2}, {"low": 0.1, "high": 0.3}
_ONE_TO_TEN = {"low": 1, "high": 10}
_RANGES: dict[str, Any] = {
    **dict.fromkeys(("learning_rate", "policy_lr", "q_lr"), _RATE),
    **dict.fromkeys(("actor_adam_lr", "critic_adam_lr", "alpha_adam_lr"), _RATE),
    **dict.fromkeys(("exploration_noise", "policy_noise", "clip_coef"), _NOISE),
    **dict.fromkeys(("policy_frequency", "target_network_frequency", "update_epochs"), _ONE_TO_TEN),
    **{name: {"low": 5, "high": 45, "step": 5} for name in ("n_quantiles", "n_critics")},
    "actor_critic_layer_size": [32, 64, 128, 256],
    "tau": {"low": 0.001, "high": 0.1},
    "batch_size": [64, 128],
    "noise_clip": {"low": 0.1, "high": 1.0, "step": 0.1},
    "alpha": {"low": 0.1, "high": 0.5, "step": 0.1},
    "num_minibatches": [10, 20, 40, 50],
    "max_grad_norm": {"low": 0.5, "high": 0.9, "step": 0.1},
}


def paper(names: str) -> dict[str, Any]:
    """Return the ranges of the named hyperparameters, and of the width, which all search."""
    return {name: _RANGES[name] for name in (*names.split(), "actor_critic_layer_size")}
