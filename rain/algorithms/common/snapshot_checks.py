"""Check that a snapshot belongs to the run that is about to be restored from it."""

from typing import Any

from rain.config.run import Config
from rain.engine.state import SeedState
from rain.support.errors import RainError


def require_matching(saved: dict[str, Any], config: Config, state: SeedState) -> None:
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
