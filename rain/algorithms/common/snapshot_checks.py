"""Whether a snapshot belongs to the run that is about to take it on."""

from typing import Any

from rain.config.run import Config
from rain.engine.state import SeedState
from rain.support.errors import RainError


def require_matching(saved: dict[str, Any], config: Config, state: SeedState) -> None:
    """Raise if carrying on from `saved` would mix two experiments."""
    before, now = saved["config"], config.as_dict()
    pairs = {
        key: (before[key], now[key])
        for key in ("seeds", "eval_interval", "preserve_response", "env_options")
    }
    # A setting that the checkpoint lacks was added since, and its default is the old behaviour.
    defaults = {key: field.default for key, field in type(config.algorithm).model_fields.items()}
    for key, value in now["algorithm"].items():
        pair = before["algorithm"].get(key, defaults[key]), value
        moved = key == "name" and len({name.rpartition(":")[2] for name in pair}) == 1
        pairs[f"algorithm.{key}"] = (value, value) if moved else pair
    sizes = {name: tensor.numel() for name, tensor in state.tensors.items()}
    for name in saved["state"].keys() - {"metrics"}:
        pairs[f"the size of {name}"] = saved["state"][name].size, sizes.get(name)
    for key, (old, new) in pairs.items():
        if old != new:
            raise RainError(
                f"{key} is {new}, which no longer matches the checkpoint's {old}. Undo the "
                "change, or begin a new run from this one's policy with --start_from."
            )
