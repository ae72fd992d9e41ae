"""Save all that an agent's training depends on, and carry on from it."""

import time
from dataclasses import asdict
from typing import Any

import torch

from rain.algorithms.common.agent import SettingsT
from rain.algorithms.common.evaluated_agent import EvaluatedAgent
from rain.algorithms.common.history import Change
from rain.algorithms.common.optimisers import is_gradient
from rain.baselines.constant import Baselines
from rain.config.network_choice import ROLES
from rain.config.run import Config
from rain.engine.state import SeedState
from rain.support.errors import RainError


class RestorableAgent(EvaluatedAgent[SettingsT]):
    """An agent that can be saved whole, as a snapshot, or as its weights, with `state_dict`."""

    #: The state of any torch optimisers, while no Trainer has made them.
    saved_optimisers: dict[str, Any] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        is_built = "best_returns" in vars(self)
        if is_built and name in ("env", "config"):
            raise RainError(f"Its {name} cannot be replaced. Give that to rain.build.")
        if is_built and name == "settings":
            self._take_settings(value)
        super().__setattr__(name, value)

    def _take_settings(self, settings: Any) -> None:
        """Go on under other settings, as if resuming with them."""
        saved = self.snapshot() if self.history.evaluations else {"config": self.config.as_dict()}
        config = self.config.model_copy(update={"algorithm": settings})
        _changed_settings(saved, config)
        vars(self).update(config=config, settings=settings)
        self.collector.settings = settings
        self._replace({})
        for name, value in settings:
            if isinstance(value, float) and name in self.state.tensors:
                self.state.write(name, value)
        if "state" in saved:
            self.restore(saved)

    def snapshot(self) -> dict[str, Any]:
        """Return everything that training depends on, as arrays and plain values."""
        self.take_in_parameters()
        self.evaluate_if_due()
        self.history.clock.setdefault(self.history.steps, time.time())
        return {
            "config": self.config.as_dict(),
            "history": self.history.snapshot(),
            "state": {x: self.state.read(x) for x in self.state.tensors if not is_gradient(x)},
            "optimisers": self.optimisers.snapshot() if self.optimisers else self.saved_optimisers,
            "memory": dict(self.memory),
            "streams": self.streams.snapshot(),
            "collector": self.collector.snapshot(),
            "best": {
                **self.best_actor,
                "returns": self.best_returns,
                "offsets": self.best_offsets,
            },
            "offsets": self.offsets.copy(),
            "baselines": self.found_baselines and asdict(self.found_baselines),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Carry on from a snapshot, perhaps towards a larger number of steps."""
        changes = _changed_settings(saved, self.config)
        _require_same_sizes(saved, self.state, may_lack_some=bool(changes))
        self.take_in_parameters()
        history = self.history.restore(saved["history"])
        if saved.get("baselines"):
            self.found_baselines = Baselines(**saved["baselines"])
        history.changes += [Change(history.steps, key, *values) for key, values in changes.items()]
        self.saved_optimisers = saved.get("optimisers")
        for name in (saved["state"].keys() & self.state.tensors.keys()) - {"metrics", *changes}:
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
        self.best_actor = {key: saved["best"][key].copy() for key in self.best_actor}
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


def _changed_settings(saved: dict[str, Any], config: Config) -> dict[str, tuple[Any, Any]]:
    """Return the old and new value of each setting that differs. Raise if one may not."""
    old_config = saved["config"]
    new_config = config.as_dict()
    for key in ("seeds", "eval_interval", "preserve_response", "env_options"):
        _require_equal(key, old_config[key], new_config[key])

    settings = type(config.algorithm)
    changes = {}
    for key, new in new_config["algorithm"].items():
        # A setting that the checkpoint lacks was added since, and its default is the old behaviour.
        old = old_config["algorithm"].get(key, settings.model_fields[key].default)
        if key in ROLES or _without_file(old) == _without_file(new):
            continue  # a network is known by its tensors, and a user's file may have moved
        if key in settings.fixed_settings:
            _require_equal(f"algorithm.{key}", old, new)
        changes[key] = old, new
    return changes


def _require_same_sizes(saved: dict[str, Any], state: SeedState, may_lack_some: bool) -> None:
    sizes = {name: tensor.numel() for name, tensor in state.tensors.items()}
    for name in saved["state"].keys() - {"metrics"}:
        if name in sizes or not may_lack_some:
            _require_equal(f"the size of {name}", saved["state"][name].size, sizes.get(name))


def _without_file(value: Any) -> Any:
    """Return "AVG" for "examples/avg.py:AVG", and anything else as it is."""
    return value.rpartition(":")[2] if isinstance(value, str) else value


def _require_equal(what: str, old: Any, new: Any) -> None:
    if old != new:
        raise RainError(
            f"{what} is {new}, which no longer matches the checkpoint's {old}. Undo the "
            "change, or begin a new run from this one's policy with --start_from."
        )
