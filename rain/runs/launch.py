"""Start or resume a run. Bad input is refused before torch's slow import."""

import logging
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from rain.baselines.definition import definition_of
from rain.baselines.fingerprint import cached_fingerprints
from rain.config.run import Config
from rain.runs import preflight, requeue, workspace
from rain.runs.folder import CONFIG, RunFolder
from rain.runs.options import QUIET, Options
from rain.runs.stored_fingerprint import record_problem, require_same_problem, stored_problem
from rain.runs.worker_processes import RunWorkers
from rain.simulators.program.run_storage import storing_in_run
from rain.support.errors import RainError
from rain.support.user_code import Live

logger = logging.getLogger(__name__)

#: The keys that resuming may change. `env` must still pose the same problem, and `algorithm`
#: must keep its `fixed_settings`.
_CHANGEABLE = {"steps", "device", "engine", "episode_budget", "retries", "env", "algorithm"}


@cached_fingerprints()
@requeue.requeued_when_warned()
def start(config: Config, options: Options = QUIET) -> RunFolder:
    """Train a config in a new folder. A Slurm job that is requeued goes on in its own."""
    job = requeue.job_key(config)
    if folder := workspace.begun_before(config, job, CONFIG):
        logger.info("This job was requeued, and goes on in %s.", folder)
        return resume(folder, {"env": config.env} | _live_algorithm(config), options)
    if config.out is not None:
        workspace.require_empty(Path(config.out).expanduser())
    config = preflight.check(config)
    _require_device(config)
    folder = workspace.new_folder(config)
    with workspace.held(folder):
        workspace.require_empty(folder)
        workspace.store_config(folder, CONFIG, config, job=job)
        with storing_in_run(folder):
            return _train(folder, config, options)


def _live_algorithm(config: Config) -> dict[str, Any]:
    """Return the settings that hold a user's objects, which a folder cannot keep."""
    live = {}
    for key, value in config.algorithm:
        reference = getattr(value, "module", value)
        if isinstance(reference, Live):
            live[f"algorithm.{key}"] = reference
    return live


def config_to_resume(folder: Path, overrides: Mapping[str, Any]) -> Config:
    """Return a run's config, under the overrides that resuming allows."""
    return workspace.config_to_resume(folder / CONFIG, overrides, _CHANGEABLE)


@cached_fingerprints()
@requeue.requeued_when_warned()
def resume(folder: Path, overrides: Mapping[str, Any], options: Options = QUIET) -> RunFolder:
    """Continue the run in a folder, or extend it."""
    config = config_to_resume(folder, overrides)
    with workspace.held(folder), storing_in_run(folder):
        preflight.check(config, resuming=True)
        run = RunFolder(folder)
        if config.env != run.config.env and stored_problem(folder) is None:
            raise RainError("'env' cannot change on resuming this run. Start afresh.")
        remedy = f"Undo that, or begin a new run from its policy with --start_from {folder}."
        require_same_problem(folder, config, remedy)
        stored = stored_problem(folder)
        if stored and stored.definition not in (None, definition_of(config)):
            logger.warning(
                "The model's code or files have been edited since this run began. It answers as it "
                "did in an episode, so the run goes on. If the edit changes anything later, the "
                "earlier steps were of another model."
            )
        if config.as_dict() != run.config.as_dict():
            _require_device(config)
            saved = run.load_training()
            done = saved["history"]["steps"] if saved else 0
            if config.steps < done:
                raise RainError(f"{folder} has taken {done:,} steps. Give --steps at least that.")
            workspace.store_config(folder, CONFIG, config)
        return _train(folder, config, options)


def _require_device(config: Config) -> None:
    if config.device not in ("auto", "cpu"):
        from rain.algorithms.common.device import choose_device

        choose_device(config)


def _train(folder: Path, config: Config, options: Options) -> RunFolder:
    # The folder's own copy of the target counts, but only this config holds a user's objects.
    config = RunFolder(folder).config.model_copy(
        update={"env": config.env, "algorithm": config.algorithm}
    )
    record_problem(folder, config)
    stored = stored_problem(folder)
    if stored and stored.with_held_out_sites:  # its replay has them, so it must go on as it began
        config = config.with_held_out_sites()
    logs = Path(workspace.provenance(folder / CONFIG)["logs"])
    tracking = options.tracker.open(logs) if options.tracker else nullcontext()
    with RunWorkers(config, options, folder) as workers, tracking:
        from rain.runs.training_loop import train_folder

        return train_folder(folder, config, options, workers)
