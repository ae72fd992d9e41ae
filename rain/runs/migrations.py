"""Bring the contents of earlier releases' checkpoints up to the current format."""

from typing import Any

import numpy as np


def from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has only ReLU networks, as pairs of weight and bias, and no metrics or clock."""
    policy = contents["policy"]
    layers = policy.pop("layers")
    sizes = [len(policy["centre"])] + [bias.shape[-1] for _, bias in layers]
    policy["network"] = {"sizes": sizes, "activation": "relu", "layer_norm": False}
    policy["weights"] = {}
    for depth, (weight, bias) in enumerate(layers):
        policy["weights"][f"weight{depth}"] = weight
        policy["weights"][f"bias{depth}"] = bias
    if "history" in contents:
        contents["history"] |= {"metrics": [], "clock": []}
        scales = {"centre": policy["centre"], "spread": policy["spread"], "reward_factor": None}
        contents["collector"] |= scales | {"wide_seeds": True}
        seeds, inputs = contents["collector"]["observation"].shape
        contents["collector"]["hidden"] = np.zeros((0, inputs))
        contents["collector"]["seen"] = np.full((2, seeds, inputs), np.nan)
        contents["config"] |= {"preserve_response": False, "env_options": {}}
        contents["offsets"] = np.zeros((seeds, len(policy["actions"])))
        contents["best"]["offsets"] = contents["offsets"].copy()
    return contents
