"""The functions that `import rain` offers."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rain.baselines.fingerprint import cached_fingerprints
from rain.config.loading import load_config
from rain.envs.factory import make_model, process_maker
from rain.envs.film import Film
from rain.envs.registry import resolve
from rain.policies.policy import Policy
from rain.problems.problem import Problem
from rain.problems.task import build_task
from rain.reports.curves import save_learning_curve
from rain.runs import launch, preflight
from rain.runs.folder import RunFolder
from rain.runs.mlflow_tracker import Tracker
from rain.runs.options import Options
from rain.simulators.python.path_listing import COLUMNS, list_path_effects
from rain.support.errors import RainError
from rain.workflow import calibration
from rain.workflow.calibration import Calibration
from rain.workflow.run import Run

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from rain.algorithms.common.lightning_module import Algorithm
    from rain.envs.torchrl_env import ClimateEnv

ConfigSource = str | Path | Mapping[str, Any] | None


def _options(progress: bool, callbacks: Any, logger: Any) -> Options:
    if callbacks is None:
        callbacks = []
    elif not isinstance(callbacks, Sequence):
        callbacks = [callbacks]
    return Options(progress, Tracker(), save_learning_curve, callbacks=callbacks, logger=logger)


@cached_fingerprints()
def build(config: ConfigSource = None, **settings: Any) -> "Algorithm":
    """Make an algorithm's LightningModule, to train under a Trainer of your own.

    Args:
        config: A YAML file's path, a shipped config's name such as `"tqc_scbc"`, or a mapping.
        **settings: Config keys that override it, as for `train`.

    Returns:
        The untrained module. It writes no run folder. Its `policy(seed)` is the current policy.

    Example:
        >>> module = rain.build("sac_scbc", steps=2000)
        >>> lightning.Trainer().fit(module)
    """
    checked = preflight.check(load_config(config, settings))
    from rain.runs.trainer import build_algorithm

    return build_algorithm(checked)


@cached_fingerprints()
def train(
    config: ConfigSource = None,
    *,
    progress: bool = True,
    callbacks: Any = None,
    logger: Any = None,
    **settings: Any,
) -> Run:
    """Train an agent, as `rain fit` does, and keep the results in a new folder.

    Args:
        config: A YAML file's path, a shipped config's name such as `"tqc_scbc"`, or a mapping.
        progress: Whether to show a progress bar.
        callbacks: A Lightning callback, or a list of them.
        logger: A Lightning logger, which gets the metrics as well as MLflow does.
        **settings: Config keys that override the config, such as `steps`, `seeds` and `out`.
            `env` may be a `Problem`, a `Program`, or a Gymnasium or TorchRL environment.
            `algorithm` may be a name, a class, or a dict of hyperparameters. `actor` and `critic`
            may be any `nn.Module`, or its class, and `start_from` a supervised one.

    Returns:
        The finished run.

    Example:
        >>> run = rain.train("tqc_scbc", steps=10_000, seeds="1-3", algorithm={"batch_size": 64})
    """
    folder = launch.start(load_config(config, settings), _options(progress, callbacks, logger))
    return Run(folder.path, folder.env)


def calibrate(
    env: Any = None,
    *,
    method: str | None = None,
    resume: str | Path | None = None,
    progress: bool = True,
    **settings: Any,
) -> Calibration:
    """Tune a problem's constants, as `rain calibrate` does, and keep the results in a new folder.

    A later `train` on the same problem takes the result as its best constant.

    Args:
        env: A `Problem`, a `Program`, or anything else that `train` takes as its `env`.
        method: `"gauss_newton"` or `"kalman"`, which work on squared errors; or `"quasi_newton"`
            or `"cma_es"`, which take any reward. By default RAIN chooses, and says why.
        resume: The folder of an earlier calibration to go on with. It makes no run twice.
        progress: Whether to show a progress bar.
        **settings: The config keys `episode_budget`, `out`, `env_options`, `scenarios`,
            `eval_episodes` and `allow_idle_parameters`, and those of the column's observations.

    Returns:
        The best constants, with their intervals and an ensemble.

    Example:
        >>> found = rain.calibrate(problem, episode_budget=30)
        >>> print(found)
        >>> found.constants
    """
    if env is not None:
        settings["env"] = env
    folder = None if resume is None else Path(resume)
    config = calibration.config_of(None, settings, folder)
    return calibration.calibrate(config, method, folder, progress, Tracker())


def resume(
    folder: str | Path,
    *,
    progress: bool = True,
    callbacks: Any = None,
    logger: Any = None,
    **settings: Any,
) -> Run:
    """Continue a run that was stopped, or train a finished one for longer.

    Args:
        folder: The run's folder.
        progress: Whether to show a progress bar.
        callbacks: A Lightning callback, or a list of them.
        logger: A Lightning logger, which gets the metrics as well as MLflow does.
        **settings: A larger `steps`; another `device`, `engine` or `episode_budget`; or settings of
            the `algorithm` that shape no tensor, such as a learning rate. Give `env`, `algorithm`,
            `actor` and `critic` again if they were passed as Python objects.

    Returns:
        The finished run. Its results are those of a run that was never stopped.

    Example:
        >>> run = rain.resume(run.path, steps=20_000)
    """
    finished = launch.resume(Path(folder), settings, _options(progress, callbacks, logger))
    return Run(finished.path, finished.env)


def load_run(path: str | Path, env: Any = None) -> Run:
    """Open a run that `train` or `rain fit` wrote.

    Args:
        path: The run's folder.
        env: The problem, if it was passed as a Python object or its file has moved. Without it,
            such a run can still be read and exported, but its model cannot be played.

    Returns:
        The run.

    Example:
        >>> rain.load_run("lightning_logs/my_run", env=problem).evaluate()
    """
    return Run(path, env)


def load_policy(folder: str | Path, seed: int | None = None, checkpoint: str = "last") -> Policy:
    """Load one seed's policy from a run's folder.

    Args:
        folder: The run's folder.
        seed: Whose policy to load. The default is the first seed's.
        checkpoint: `"last"`, or `"best"` for the policy at its best evaluation.

    Returns:
        A function from observations of shape `(..., n)` to a NumPy array of actions of shape
        `(..., m)`, both in physical units. Its `observations` and `actions` give the `name`,
        `units`, `low` and `high` of each.

    Example:
        >>> policy = rain.load_policy(run.path, seed=1)
        >>> policy([0.45])
    """
    return RunFolder(folder).policy(seed, checkpoint)


def make_env(
    env: Any, copies: int = 1, device: str = "cpu", render_mode: str | None = None, **options: Any
) -> "ClimateEnv":
    """Make a TorchRL environment, whose observations and actions are in physical units.

    Args:
        env: An environment's id, a `Problem` or a `Program`, or `"file.py:problem"`.
        copies: How many copies to step together.
        device: Where its tensors are.
        render_mode: `"rgb_array"` for `render()` to return a picture of the first copy, or
            `"human"` to show each step in a window.
        **options: The environment's own options, as under `env_options` in a config. The config
            keys `observations`, `latitude_band`, `observation_variable` and
            `allow_idle_parameters` are taken too. With `hindcasts=True`, the episodes are the
            short forecasts that training uses.

    Returns:
        An `EnvBase` whose batch size is `[copies]`.

    Example:
        >>> env = rain.make_env("SimpleClimateBiasCorrection-v0", copies=4)
        >>> env.rollout(200)["next", "reward"].sum(1)
    """
    from rain.envs.torchrl_env import ClimateEnv

    remake = partial(make_model, env, **options)
    film = Film(str(resolve(env)), remake, render_mode) if render_mode else None
    return ClimateEnv(remake(copies), device, remake, film)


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
    task = build_task(problem, {})
    task.simulator.close()
    return target_arrays(task)


def list_paths(model: Any, **env_options: Any) -> "pd.DataFrame":
    """List the attributes of a Python model that could be a `Parameter`.

    Args:
        model: A `Problem`, a function that builds a model, or `"file.py:name"`.
        **env_options: Keywords for building the model.

    Returns:
        A table with each attribute's `path`, mean `value` and `shape`. `acts` says whether
        changing it changes the model's state.

    Example:
        >>> rain.list_paths(climlab.EBM).query("acts")
    """
    import pandas as pd

    return pd.DataFrame(list_path_effects(process_maker(model, env_options)), columns=list(COLUMNS))
