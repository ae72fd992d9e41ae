"""RAIN: reinforcement learning of climate-model parameters."""

import importlib
import sys
from types import ModuleType
from typing import Any

from rain.envs.registry import register_with_gymnasium
from rain.support.errors import RainError
from rain.support.version import __version__

# Loaded on first use, so that `--help` and mistakes in a config do not wait for torch.
_LAZY = {
    "build": "rain.api",
    "calibrate": "rain.api",
    "Calibration": "rain.workflow.calibration",
    "Check": "rain.workflow.checking",
    "train": "rain.api",
    "resume": "rain.api",
    "make_env": "rain.api",
    "load_policy": "rain.api",
    "load_run": "rain.api",
    "Run": "rain.workflow.run",
    "Parameter": "rain.simulators.variables",
    "Quantity": "rain.simulators.variables",
    "Clock": "rain.coordinates.clock",
    "Observations": "rain.observations.matching.observations",
    "Hindcast": "rain.problems.starts",
    "match_target": "rain.api",
    "list_paths": "rain.api",
    "Problem": "rain.problems.problem",
    "Program": "rain.problems.program",
    "across_sites": "rain.problems.sites",
}
__all__ = ["RainError", "__version__", *_LAZY]  # noqa: PLE0604


class _Package(ModuleType):
    """Keeps `rain.calibrate` a function, which importing the command of that name would replace."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in _LAZY and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        """Go by name like any module, when Ray or Dask sends a function that uses it."""
        return importlib.import_module, (__name__,)


sys.modules[__name__].__class__ = _Package
register_with_gymnasium()


def __getattr__(name: str) -> Any:
    if name == "algorithms":
        return importlib.import_module("rain.algorithms")
    if name not in _LAZY:
        raise AttributeError(f"module 'rain' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
