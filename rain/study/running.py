"""Run a study's sweeps and final runs on Ray, skipping whatever is already finished."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rain.config.tune import Tune
from rain.runs import launch as run_launch
from rain.runs import preflight, workspace
from rain.runs.folder import CONFIG, CURVE, RunFolder
from rain.runs.mlflow_records import finished_records
from rain.runs.mlflow_tracker import Tracker
from rain.runs.options import Options
from rain.runs.signals import StopRequest
from rain.study.cost import run_seconds
from rain.study.experiments import MARKER, MARKER_FORMAT
from rain.study.jobs import Job
from rain.support.cli import progress_bar
from rain.support.errors import Interrupted, RainError
from rain.support.files import read_record, write_record
from rain.sweeps import launch as sweep_launch
from rain.sweeps import sweep as sweeps
from rain.sweeps.cluster import ray_session, restore_home
from rain.sweeps.devices import warn_of_unused_gpus, worker_device
from rain.sweeps.space import search_space

logger = logging.getLogger(__name__)

_RETRIES = 2  # of a run whose worker dies; it resumes from its checkpoint


@dataclass(frozen=True)
class Pictures:
    """Functions that draw a finished run or sweep, and save the figures in its folder."""

    of_run: Callable[[RunFolder], None]
    of_sweep: Callable[[sweeps.Sweep], None]


def _record_scale(job: Job) -> None:
    """Store an experiment's steps, seeds and search, or raise if its folder holds other ones."""
    scale: dict[str, Any] = {"id": job.experiment.id}
    scale |= job.final.model_dump(mode="json", include={"steps", "seeds"})
    if job.sweep:
        scale |= job.final.tune.model_dump(include={"trials", "objective", "prune", "space"})
    else:
        scale["trials"] = 0
    marker = job.folder.parent / MARKER
    if not marker.exists():
        write_record(marker, MARKER_FORMAT, scale)
    stored = read_record(marker, MARKER_FORMAT)
    for key in scale:
        if stored.get(key) != scale[key]:
            raise RainError(
                f"{marker.parent} was started with {key} {stored.get(key)}, not {scale[key]}. "
                "Repeat the first command to carry on, or choose another --out."
            )


def _open_sweep(job: Job) -> sweeps.Sweep:
    assert job.sweep is not None
    folder = job.folder / "sweep"
    workspace.store_config(folder, sweeps.CONFIG, job.sweep, with_tune=True)
    return sweeps.Sweep(folder, job.name)


def _train_in_worker(folder: str, options: Options, gpus: float) -> tuple[str, str]:
    """Train the run whose config is in a folder. Return its error and its warning, or ""."""
    restore_home()
    device, warning = worker_device(RunFolder(folder).config.device, gpus)
    try:
        run_launch.resume(Path(folder), {}, replace(options, device=device))
    except Exception as error:
        return f"{type(error).__name__}: {error}", warning
    return "", warning


def _collect(job: Job, task: Any) -> str:
    """Return why a job's ended Ray task failed, or "" if it did not. Show any warning from it."""
    import ray

    try:
        failure, warning = ray.get(task)
    except ray.exceptions.RayError as error:
        return f"its worker died ({type(error).__name__})"
    if warning:
        logger.warning("%s: %s", job.name, warning)
    return failure


def _train_final_runs(
    jobs: Sequence[Job], resources: Tune, tracker: Tracker, stop: StopRequest, pictures: Pictures
) -> dict[str, str]:
    """Train the jobs' final runs on Ray's workers, and return why any failed, by job name."""
    import ray

    gpus = resources.gpus_per_trial
    as_task = ray.remote(num_cpus=resources.cpus_per_trial, num_gpus=gpus, max_retries=_RETRIES)
    train = as_task(_train_in_worker)
    threads = max(1, int(resources.cpus_per_trial))
    options = Options(draw=pictures.of_run, unaltered=True, threads=threads)
    most_at_once = resources.max_concurrent or len(jobs)
    # The costliest are popped first, so that no core is left waiting for one of them at the end.
    waiting = sorted(jobs, key=lambda job: run_seconds(RunFolder(job.run_folder).config))
    running: dict[Any, Job] = {}  # by Ray's task
    failures = {}
    with progress_bar("Final runs", len(jobs), 0, unit="run") as bar:
        while (waiting or running) and not stop.signal:
            while waiting and len(running) < most_at_once:
                job = waiting.pop()
                task = train.remote(str(job.run_folder.resolve()), options, gpus)
                running[task] = job
            bar.update(0)  # keeps the bar's clock going through long runs
            ended, _ = ray.wait(list(running), timeout=0.5)
            for task in ended:
                job = running.pop(task)
                failure = _collect(job, task)
                if failure:
                    failures[job.name] = failure
                else:
                    _send_to_mlflow(job, tracker)
                bar.set_postfix_str(job.name, refresh=False)
                bar.update()
    return failures


def _send_to_mlflow(job: Job, tracker: Tracker) -> None:
    tracker.send(finished_records(RunFolder(job.run_folder), job.name))


def _has_final_config(job: Job) -> bool:
    return (job.run_folder / CONFIG).exists()


def _store_final_config(job: Job, sweep: sweeps.Sweep | None) -> None:
    """Store the final run's config, with the hyperparameters of the sweep's best trial."""
    config = job.final
    if sweep and sweep.best_config:
        config = config.model_copy(update={"algorithm": sweep.best_config.algorithm})
    workspace.store_config(job.run_folder, CONFIG, config)


def is_finished(job: Job) -> bool:
    """Return whether a job has nothing left to do."""
    return (job.run_folder / CURVE).exists()  # the last file that a run writes


def _tune_and_train(
    jobs: Sequence[Job], out: Path, tracker: Tracker, stop: StopRequest, pictures: Pictures
) -> dict[str, str]:
    """Run all the jobs' sweeps and then all their final runs. Return why any failed, by name."""
    # Once its final run has begun, a job's search is over, whatever the budget is now.
    to_tune = [job for job in jobs if job.sweep and not _has_final_config(job)]
    sweep_of = {job.name: _open_sweep(job) for job in to_tune}
    sweep_launch.search(list(sweep_of.values()), tracker, stop, out / sweep_launch.SCRATCH)
    if stop.signal:
        return {}

    failures = {}
    for name, sweep in sweep_of.items():
        sweep_launch.conclude(sweep, tracker)
        if sweep.best:
            pictures.of_sweep(sweep)
        else:
            failures[name] = sweep.why_no_best

    to_train = [job for job in jobs if job.name not in failures]
    for job in to_train:
        if not _has_final_config(job):
            _store_final_config(job, sweep_of.get(job.name))
    return failures | _train_final_runs(to_train, jobs[0].final.tune, tracker, stop, pictures)


def run_study(
    jobs: Sequence[Job], out: Path, address: str | None, pictures: Pictures
) -> dict[str, str]:
    """Tune and train whatever is unfinished.

    Args:
        jobs: All of the study's jobs, finished or not.
        out: The study's folder.
        address: The address of a Ray cluster to join, or None to start a private one.
        pictures: The functions that draw each finished run and sweep.

    Returns:
        Why each failed job failed, by the job's name.
    """
    is_new_study = not any(out.glob(f"*/{MARKER}"))
    if is_new_study:
        workspace.require_empty(out, resumable=False)
    failures: dict[str, str] = {}
    stop = StopRequest()
    with workspace.held(out), Tracker().open(workspace.LOGS.resolve()) as tracker:
        unfinished = [job for job in jobs if not is_finished(job)]
        for job in unfinished:
            largest = search_space(job.sweep).largest() if job.sweep else job.final
            preflight.check(largest, remarks=False)
        for job in jobs:
            _record_scale(job)
            if job not in unfinished:
                _send_to_mlflow(job, tracker)
        if unfinished:
            warn_of_unused_gpus(jobs[0].final)
            with ray_session(address, jobs[0].final.tune), stop:
                failures = _tune_and_train(unfinished, out, tracker, stop, pictures)
    if stop.signal:
        raise Interrupted("Stopped. Run the same command again to carry on.", stop.signal)
    return failures
