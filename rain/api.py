"""The functions that `import rain` offers. docs/api.md describes them."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rain.config.loading import load_config
from rain.envs.registry import make_model
from rain.policies.policy import Policy
from rain.reports.curves import save_learning_curve
from rain.runs import launch
from rain.runs.folder import Run
from rain.runs.options import Options
from rain.runs.tracking import Tracker

if TYPE_CHECKING:
    from rain.envs.torchrl_env import ClimateEnv


def _options(progress: bool) -> Options:
    return Options(progress, Tracker(), save_learning_curve)


def train(
    config: str | Path | Mapping[str, Any] | None = None, *, progress: bool = True, **settings: Any
) -> Run:
    """Do what `python -m rain.fit` does. Keywords override the config, as flags do."""
    return launch.start(load_config(config, settings), _options(progress))


def resume(folder: str | Path, *, progress: bool = True, **settings: Any) -> Run:
    """Continue a run, or extend it with a larger `steps`."""
    return launch.resume(Path(folder), settings, _options(progress))


def load_policy(folder: str | Path, seed: int | None = None, checkpoint: str = "last") -> Policy:
    """Return a callable from physical observations to physical actions."""
    return Run(folder).policy(seed, checkpoint)


def make_env(env: str, copies: int = 1, device: str = "cpu", **options: Any) -> "ClimateEnv":
    """Return a TorchRL environment of batch size `[copies]`, in physical units.

    `options` are the config keys `observations`, `latitude_band` and `allow_idle_parameters`.
    """
    from rain.envs.torchrl_env import ClimateEnv

    return ClimateEnv(make_model(env, copies, **options), device)
