"""Start or resume a run. Everything that can be refused is, before torch is imported."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rain.config.run import Config
from rain.runs import preflight, workspace
from rain.runs.folder import CONFIG, Run
from rain.runs.options import QUIET, Options
from rain.support.errors import RainError


def start(config: Config, options: Options = QUIET) -> Run:
    """Train a config in a new folder."""
    if config.out is not None:
        workspace.require_empty(Path(config.out).expanduser())
    preflight.check(config)
    if config.device not in ("auto", "cpu"):
        from rain.runs.trainer import choose_device

        choose_device(config.device)
    folder = workspace.new_folder(config)
    with workspace.held(folder):
        workspace.require_empty(folder)
        workspace.store_config(folder, CONFIG, config)
        return _train(folder, options)


def config_to_resume(folder: Path, overrides: Mapping[str, Any]) -> Config:
    """Return a run's config, under the overrides that resuming allows."""
    return workspace.config_to_resume(folder / CONFIG, overrides, {"steps", "device", "engine"})


def resume(folder: Path, overrides: Mapping[str, Any], options: Options = QUIET) -> Run:
    """Continue the run in a folder, or extend it."""
    config = config_to_resume(folder, overrides)
    with workspace.held(folder):
        preflight.check(config)
        run = Run(folder)
        if config != run.config:
            from rain.runs.trainer import choose_device

            choose_device(config.device)
            saved = run.load_training()
            if saved and config.steps < (done := saved["history"]["steps"]):
                raise RainError(f"{folder} has taken {done:,} steps. Give --steps at least that.")
            workspace.store_config(folder, CONFIG, config)
        return _train(folder, options)


def _train(folder: Path, options: Options) -> Run:
    from rain.runs.session import train_folder

    if options.tracker is None:
        return train_folder(Run(folder), options)
    with options.tracker.open(Path(workspace.provenance(folder / CONFIG)["logs"])):
        return train_folder(Run(folder), options)
