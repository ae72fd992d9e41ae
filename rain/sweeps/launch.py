"""Start or resume a sweep. Its settings are all checked before Ray starts, which is slow."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rain.config.loading import load_config
from rain.config.run import Config
from rain.runs import preflight, requeue, workspace
from rain.runs.mlflow_tracker import Tracker
from rain.runs.signals import StopRequest
from rain.runs.stored_fingerprint import record_problem, require_same_problem
from rain.support.errors import Interrupted
from rain.sweeps.cluster import ray_session, require_listening
from rain.sweeps.devices import warn_of_unused_gpus
from rain.sweeps.population import write_best_run
from rain.sweeps.space import require_models, search_space
from rain.sweeps.sweep import CONFIG, Sweep

SCRATCH = ".ray"  # Tune's working folder, which is removed when the search ends
_CHANGEABLE_ON_RESUMING = {
    "tune.trials",
    "tune.time_budget",
    "tune.max_concurrent",
    "tune.cpus_per_trial",
    "tune.gpus_per_trial",
}


def new_config(source: str | None, overrides: Mapping[str, Any]) -> Config:
    """Return a sweep's config, in which a hyperparameter given as a flag is held fixed."""
    config = load_config(source, overrides)
    flagged = {key.removeprefix("algorithm.") for key in overrides if key.startswith("algorithm.")}
    settings = config.algorithm.model_dump(mode="json")
    fixed = {name: settings[name] for name in sorted(flagged - {"name"})}
    tune = config.tune.model_copy(update={"space": config.tune.space | fixed})
    config = config.model_copy(update={"tune": tune})
    search_space(config)  # raises if the space has a mistake
    return config


def config_to_resume(folder: Path, overrides: Mapping[str, Any]) -> Config:
    """Return a sweep's config, under the overrides that resuming allows."""
    stored = workspace.config_to_resume(folder / CONFIG, {}, set())
    fixed = {"tune.trials"} if stored.tune.scheduler == "pbt" else set()  # its population
    return workspace.config_to_resume(folder / CONFIG, overrides, _CHANGEABLE_ON_RESUMING - fixed)


def search(sweeps: list[Sweep], tracker: Tracker, stop: StopRequest, scratch: Path) -> None:
    """Run the sweeps' remaining trials, and log them to MLflow. Call this in `ray_session`."""
    from rain.sweeps.driver import run_sweeps

    unfinished = [sweep for sweep in sweeps if sweep.remaining]
    if unfinished:
        run_sweeps(unfinished, tracker, stop, scratch)


def conclude(sweep: Sweep, tracker: Tracker) -> None:
    """Write a sweep's tables, and bring MLflow up to date."""
    sweep.save()
    if sweep.remaining:
        status = "KILLED"
    elif sweep.best:
        status = "FINISHED"
    else:
        status = "FAILED"
    children = [sweep.child_record(trial) for trial in sweep.trials]
    tracker.send([sweep.parent_record(status), *children])


@requeue.requeued_when_warned()
def run(config: Config, address: str | None, tracker: Tracker, resume: Path | None = None) -> Sweep:
    """Run a sweep until its trials or its time are used up, and return it.

    Args:
        config: The run to tune, with the search's settings in `config.tune`.
        address: The address of a Ray cluster to join, or None to start a private one.
        tracker: Sends the sweep and its trials to MLflow.
        resume: The folder of a sweep to continue, or None to start a new one.

    Raises:
        Interrupted: If a signal stopped the sweep with trials still to run.
    """
    job = None if resume else requeue.job_key(config, is_sweep=True)
    resume = resume or workspace.begun_before(config, job, CONFIG)
    if resume is None and config.out is not None:
        workspace.require_empty(Path(config.out).expanduser())
    config = preflight.with_model_defaults(config)
    preflight.check(search_space(config).largest(), runs=config.tune.trials)
    require_models(search_space(config))
    if resume is not None:
        require_same_problem(resume, config, "Start a new sweep.")
    warn_of_unused_gpus(config)
    if address is not None:
        require_listening(address)
    folder = resume or workspace.new_folder(config, prefix="sweep_")
    with workspace.held(folder):
        if resume is None:
            workspace.require_empty(folder)
        workspace.store_config(folder, CONFIG, config, with_tune=True, job=job)
        record_problem(folder, config)
        sweep = Sweep(folder)
        stop = StopRequest()
        with tracker.open(Path(sweep.provenance["logs"])):
            if sweep.remaining:
                with ray_session(address, config.tune), stop:
                    search([sweep], tracker, stop, folder / SCRATCH)
            conclude(sweep, tracker)
    if sweep.is_population and sweep.best:
        write_best_run(sweep)
    if stop.signal and sweep.remaining:
        raise Interrupted(
            f"Stopped after {len(sweep.trials)} trials. "
            f"Continue with: python -m rain.tune --resume {shlex.quote(str(folder))}",
            stop.signal,
        )
    return sweep
