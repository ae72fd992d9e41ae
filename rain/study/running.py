"""Run a study on Ray. Run again, it carries on from whatever is finished."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rain.config.run import Tune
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
    """How to draw each finished run and sweep, in its own folder."""

    of_run: Callable[[RunFolder], None]
    of_sweep: Callable[[sweeps.Sweep], None]


def _claim(job: Job) -> None:
    """Record an experiment's scale, or refuse to mix another scale into its folder."""
    tune = job.final.tune
    search = tune.model_dump(include={"trials", "objective", "prune", "space"})
    scale = {
        "id": job.experiment.id,
        **job.final.model_dump(mode="json", include={"steps", "seeds"}),
        **(search if job.sweep else {"trials": 0}),
    }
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


def _train(folder: str, options: Options, gpus: float) -> tuple[str, str]:
    """In a worker: train a stored run. Return what went wrong, and any warning."""
    restore_home()
    device, warning = worker_device(RunFolder(folder).config.device, gpus)
    try:
        run_launch.resume(Path(folder), {}, replace(options, device=device))
    except Exception as error:
        return f"{type(error).__name__}: {error}", warning
    return "", warning


def _train_all(
    jobs: Sequence[Job], resources: Tune, tracker: Tracker, stop: StopRequest, pictures: Pictures
) -> dict[str, str]:
    import ray

    task = ray.remote(
        num_cpus=resources.cpus_per_trial, num_gpus=resources.gpus_per_trial, max_retries=_RETRIES
    )(_train)
    options = Options(
        draw=pictures.of_run, unaltered=True, threads=max(1, int(resources.cpus_per_trial))
    )
    # The costliest go first, so that no core is left waiting for one of them at the end.
    waiting = sorted(jobs, key=lambda job: run_seconds(RunFolder(job.folder / "run").config))
    running: dict[Any, Job] = {}
    problems = {}
    with progress_bar("Final runs", len(jobs), 0, unit="run") as bar:
        while (waiting or running) and not stop.signal:
            while waiting and len(running) < (resources.max_concurrent or len(jobs)):
                job = waiting.pop()
                running[
                    task.remote(
                        str((job.folder / "run").resolve()), options, resources.gpus_per_trial
                    )
                ] = job
            bar.update(0)  # keeps its clock going through long runs
            for reference in ray.wait(list(running), timeout=0.5)[0]:
                job = running.pop(reference)
                try:
                    problem, warning = ray.get(reference)
                    if warning:
                        logger.warning("%s: %s", job.name, warning)
                except ray.exceptions.RayError as error:
                    problem = f"its worker died ({type(error).__name__})"
                if problem:
                    problems[job.name] = problem
                else:
                    _log(job, tracker)
                bar.set_postfix_str(job.name, refresh=False)
                bar.update()
    return problems


def _log(job: Job, tracker: Tracker) -> None:
    tracker.send(finished_records(RunFolder(job.folder / "run"), job.name))


def _store_final(job: Job, sweep: sweeps.Sweep | None) -> None:
    config = job.final
    if sweep and sweep.best_config:
        config = config.model_copy(update={"algorithm": sweep.best_config.algorithm})
    if not (job.folder / "run" / CONFIG).exists():
        workspace.store_config(job.folder / "run", CONFIG, config)


def is_finished(job: Job) -> bool:
    """Whether a job has nothing left to do."""
    return (job.folder / "run" / CURVE).exists()  # a run's last file


def _work(
    jobs: Sequence[Job], out: Path, tracker: Tracker, stop: StopRequest, pictures: Pictures
) -> dict[str, str]:
    # Once its final run has begun, a job's search is over, whatever the budget is now.
    searching = [job for job in jobs if job.sweep and not (job.folder / "run" / CONFIG).exists()]
    opened = {job.name: _open_sweep(job) for job in searching}
    sweep_launch.search(list(opened.values()), tracker, stop, out / sweep_launch.SCRATCH)
    if stop.signal:
        return {}
    problems = {name: sweep.why_no_best for name, sweep in opened.items() if not sweep.best}
    for sweep in opened.values():
        sweep_launch.conclude(sweep, tracker)
        if sweep.best:
            pictures.of_sweep(sweep)
    ready = [job for job in jobs if job.name not in problems]
    for job in ready:
        _store_final(job, opened.get(job.name))
    return problems | _train_all(ready, jobs[0].final.tune, tracker, stop, pictures)


def run_study(
    jobs: Sequence[Job], out: Path, address: str | None, pictures: Pictures
) -> dict[str, str]:
    """Tune and train whatever is unfinished. Return the jobs that failed, with the reasons."""
    if not any(out.glob(f"*/{MARKER}")):
        workspace.require_empty(out, resumable=False)
    problems: dict[str, str] = {}
    stop = StopRequest()
    with workspace.held(out), Tracker().open(workspace.LOGS.resolve()) as tracker:
        unfinished = [job for job in jobs if not is_finished(job)]
        for job in unfinished:
            preflight.check(
                search_space(job.sweep).largest() if job.sweep else job.final, remarks=False
            )
        for job in jobs:
            _claim(job)
            if job not in unfinished:
                _log(job, tracker)
        if unfinished:
            warn_of_unused_gpus(jobs[0].final)
            with ray_session(address, jobs[0].final.tune), stop:
                problems = _work(unfinished, out, tracker, stop, pictures)
    if stop.signal:
        raise Interrupted("Stopped. Run the same command again to carry on.", stop.signal)
    return problems
