"""Save all that an agent's training depends on, and carry on from it."""

import time
from dataclasses import asdict
from typing import Any

import torch

from rain.algorithms.common.agent import SettingsT
from rain.algorithms.common.evaluated_agent import EvaluatedAgent
from rain.baselines.constant import Baselines
from rain.config.run import Config
from rain.engine.state import SeedState
from rain.support.errors import RainError


class RestorableAgent(EvaluatedAgent[SettingsT]):
    """An agent that can be saved whole, as a snapshot, or as its weights, with `state_dict`."""

    def snapshot(self) -> dict[str, Any]:
        """Return everything that training depends on, as arrays and plain values."""
        self.take_in_parameters()
        self.evaluate_if_due()
        self.history.clock.setdefault(self.history.steps, time.time())
        return {
            "config": self.config.as_dict(),
            "history": self.history.snapshot(),
            "state": {name: self.state.read(name) for name in self.state.tensors},
            "memory": dict(self.memory),
            "streams": self.streams.snapshot(),
            "collector": self.collector.snapshot(),
            "best": {
                "actor": self.best_actor,
                "returns": self.best_returns,
                "offsets": self.best_offsets,
            },
            "offsets": self.offsets.copy(),
            "baselines": self.found_baselines and asdict(self.found_baselines),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Carry on from a snapshot, perhaps towards a larger number of steps."""
        _require_matching(saved, self.config, self.state)
        self.take_in_parameters()
        history = self.history.restore(saved["history"])
        if saved.get("baselines"):
            self.found_baselines = Baselines(**saved["baselines"])
        for name in saved["state"].keys() - {"metrics"}:
            self.state.write(name, saved["state"][name].reshape(self.state.tensors[name].shape))
        for name, value in saved["memory"].items():
            if len(value) > len(self.memory[name]):
                raise RainError(
                    f"The run has taken {history.steps:,} steps. Give at least that many."
                )
            self.memory[name][: len(value)] = value
        self.streams.restore(saved["streams"])
        self.collector.restore(saved["collector"])
        self.offsets[:] = saved["offsets"]
        self.best_actor = saved["best"]["actor"].copy()
        self.best_returns = saved["best"]["returns"].copy()
        self.best_offsets = saved["best"]["offsets"].copy()
        if history.steps < self.config.steps:  # drop what marked the end of a run now extended
            if self.settings.fall_back:
                history.rungs.clear()
                history.remarks.clear()
            if history.steps % self.config.eval_interval:
                history.evaluations.pop(history.steps, None)
            if history.steps % self.config.log_interval:
                history.metrics.pop(history.steps, None)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Put the offsets in `state_dict()`, as a tensor on the CPU, if the policy has any."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.config.preserve_response:
            destination[f"{prefix}offsets"] = torch.from_numpy(self.offsets)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Take the offsets from `load_state_dict`, with the checks that torch makes of a buffer."""
        if self.config.preserve_response:
            key = f"{prefix}offsets"
            offsets = state_dict.pop(key, None)  # from torch's own copy of the caller's dict
            if offsets is None:
                missing_keys.append(key)
            elif offsets.shape != self.offsets.shape:
                error_msgs.append(
                    f"{key} has shape {tuple(offsets.shape)}, not {self.offsets.shape}."
                )
            else:
                self.offsets[:] = offsets.cpu().numpy()
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )


def _require_matching(saved: dict[str, Any], config: Config, state: SeedState) -> None:
    """Raise if carrying on from `saved` would mix two experiments."""
    old_config = saved["config"]
    new_config = config.as_dict()
    for key in ("seeds", "eval_interval", "preserve_response", "env_options"):
        _require_equal(key, old_config[key], new_config[key])

    fields = type(config.algorithm).model_fields
    for key, new in new_config["algorithm"].items():
        # A setting that the checkpoint lacks was added since, and its default is the old behaviour.
        old = old_config["algorithm"].get(key, fields[key].default)
        if key == "name" and _class_name(old) == _class_name(new):
            continue  # the file that holds a user's algorithm may have moved
        _require_equal(f"algorithm.{key}", old, new)

    sizes = {name: tensor.numel() for name, tensor in state.tensors.items()}
    for name in saved["state"].keys() - {"metrics"}:
        _require_equal(f"the size of {name}", saved["state"][name].size, sizes.get(name))


def _class_name(algorithm: str) -> str:
    """Return "AVG" for "examples/avg.py:AVG", and a built-in name as it is."""
    return algorithm.rpartition(":")[2]


def _require_equal(what: str, old: Any, new: Any) -> None:
    if old != new:
        raise RainError(
            f"{what} is {new}, which no longer matches the checkpoint's {old}. Undo the "
            "change, or begin a new run from this one's policy with --start_from."
        )
