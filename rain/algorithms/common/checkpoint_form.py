"""The form of a checkpoint: Lightning's own, with all that is RAIN's under the key "rain"."""

import json
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from rain.policies.packing import pack_policy
from rain.support.arrays import Array, converted
from rain.support.errors import RainError

if TYPE_CHECKING:
    from rain.algorithms.common.lightning_module import Algorithm

FORMAT = 3


def _shared_tensor(array: Array) -> Tensor:
    return torch.from_numpy(np.require(array, requirements=["C_CONTIGUOUS", "WRITEABLE"]))


def stored(saved: dict[str, Any]) -> dict[str, Any]:
    """Return RAIN's part. The history goes in as JSON, which is far quicker to load.

    As in a `state_dict`, its tensors share memory with training, so save them before that goes on.
    """
    if "history" in saved:
        saved = saved | {"history": json.dumps(saved["history"])}
    return converted(saved, np.ndarray, _shared_tensor) | {"format": FORMAT}


def unstored(part: dict[str, Any]) -> dict[str, Any]:
    """Undo `stored`."""
    saved = converted(part, Tensor, lambda tensor: tensor.cpu().numpy())
    return saved | {"history": json.loads(saved["history"])} if "history" in saved else saved


def whole(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint from RAIN's part, which may hold the rest under "lightning"."""
    own = {key: value for key, value in saved.items() if key != "lightning"}
    return saved.get("lightning", {}) | {"rain": stored(own)}


def _weights_only(algorithm: "Algorithm") -> dict[str, Any]:
    steps = algorithm.history.steps
    return {
        "format": FORMAT,  # where earlier releases look, so that they ask for an upgrade
        "pytorch-lightning_version": metadata.version("lightning"),
        "epoch": steps // algorithm.config.eval_interval,
        "global_step": steps,
        "state_dict": {name: x.cpu().clone() for name, x in algorithm.state_dict().items()},
        "hparams_name": "kwargs",
        "hyper_parameters": algorithm.config.as_dict(),
    }


def latest(algorithm: "Algorithm") -> dict[str, Any]:
    """Return a checkpoint to resume from, with the policies, which need no code to load."""
    checkpoint: dict[str, Any] = {"optimizer_states": [], "lr_schedulers": []}
    algorithm.evaluate_if_due()
    checkpoint |= _weights_only(algorithm)
    algorithm.on_save_checkpoint(checkpoint)
    if "rain" not in checkpoint:
        raise RainError("Your on_save_checkpoint must call super().on_save_checkpoint(checkpoint).")
    checkpoint["rain"] |= stored({"policy": pack_policy(algorithm.policies())})
    return checkpoint


def best(algorithm: "Algorithm") -> dict[str, Any]:
    """Return a checkpoint of weights alone, with each seed's actor as at its best evaluation."""
    with algorithm.at_its_best():
        checkpoint = _weights_only(algorithm)
    saved = {
        "policy": pack_policy(algorithm.policies(best=True)),
        "returns": algorithm.best_returns,
        "scales": algorithm.collector.scales,
    }
    return checkpoint | {"rain": stored(saved)}
