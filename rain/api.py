"""The functions that `import rain` offers. docs/reference/api.md describes them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rain.config.loading import load_config
from rain.envs.factory import make_model, process_maker
from rain.policies.policy import Policy
from rain.problems.problem import Problem
from rain.problems.task import pose
from rain.reports.curves import save_learning_curve
from rain.runs import launch, preflight
from rain.runs.folder import RunFolder
from rain.runs.mlflow_tracker import Tracker
from rain.runs.options import Options
from rain.simulators.python.path_listing import COLUMNS, survey
from rain.support.errors import RainError
from rain.verification.fingerprint import problems_unchanging

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from rain.algorithms.common.lightning_module import Algorithm
    from rain.envs.torchrl_env import ClimateEnv

ConfigSource = str | Path | Mapping[str, Any] | None
Run = RunFolder


def _options(progress: bool, callbacks: Any, logger: Any) -> Options:
    several = (
        callbacks if isinstance(callbacks, Sequence) else [callbacks] * (callbacks is not None)
    )
    return Options(progress, Tracker(), save_learning_curve, callbacks=several, logger=logger)


@problems_unchanging()
def build(config: ConfigSource = None, **settings: Any) -> "Algorithm":
    """Return the algorithm's LightningModule, ready for a Trainer of your own."""
    checked = preflight.check(load_config(config, settings))
    from rain.runs.trainer import build_algorithm

    return build_algorithm(checked)


@problems_unchanging()
def train(
    config: ConfigSource = None,
    *,
    progress: bool = True,
    callbacks: Any = None,
    logger: Any = None,
    **settings: Any,
) -> RunFolder:
    """Do what `rain fit` does. `callbacks` and `logger` are Lightning's; the rest are as flags."""
    return launch.start(load_config(config, settings), _options(progress, callbacks, logger))


def resume(
    folder: str | Path,
    *,
    progress: bool = True,
    callbacks: Any = None,
    logger: Any = None,
    **settings: Any,
) -> RunFolder:
    """Continue a run, or extend it with a larger `steps`."""
    return launch.resume(Path(folder), settings, _options(progress, callbacks, logger))


def load_policy(folder: str | Path, seed: int | None = None, checkpoint: str = "last") -> Policy:
    """Return a callable from physical observations to physical actions."""
    return RunFolder(folder).policy(seed, checkpoint)


def make_env(env: Any, copies: int = 1, device: str = "cpu", **options: Any) -> "ClimateEnv":
    """Return a TorchRL environment of batch size `[copies]`, in physical units.

    `options` are the config's keys for observations and idle parameters, and any `env_options`.
    """
    from rain.envs.torchrl_env import ClimateEnv

    return ClimateEnv(make_model(env, copies, **options), device)


def match_target(problem: Problem) -> dict[str, "xr.DataArray"]:
    """Return a problem's observations as RAIN scores them: on the model's grid, in its units.

    Args:
        problem: A `Problem` or a `Program`.

    Returns:
        An array for each scored quantity that has observations, by name. Its first axis is `part`,
        with "trained" and any "held_out". Periods have a `time`, which is their middle.

    Example:
        >>> rain.match_target(problem)["clt"].sel(part="trained").mean("time").plot()
    """
    from rain.problems.matching.as_arrays import target_arrays

    if not isinstance(problem, Problem):
        raise RainError("rain.match_target takes a rain.Problem or a rain.Program.")
    task = pose(problem, {})
    task.simulator.close()
    return target_arrays(task)


def list_paths(model: Any, **env_options: Any) -> "pd.DataFrame":
    """Return each path of a `Problem`'s or a `build` function's model, and whether it acts."""
    import pandas as pd

    return pd.DataFrame(survey(process_maker(model, env_options)), columns=list(COLUMNS))
