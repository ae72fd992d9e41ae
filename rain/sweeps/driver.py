"""Run sweeps to their end under Ray Tune. Import this only inside `ray_session`."""

import json
import logging
import shutil
import socket
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import ray
from ray import tune

from rain.runs.mlflow_tracker import Tracker
from rain.runs.signals import StopRequest
from rain.support.cli import number, progress_bar
from rain.support.garbage_collection import rare_collections
from rain.sweeps.cluster import restore_home
from rain.sweeps.devices import worker_device
from rain.sweeps.population import discard_old_checkpoints
from rain.sweeps.searching import RunningTrial, SweepsScheduler, SweepsSearcher
from rain.sweeps.sweep import Sweep

logger = logging.getLogger(__name__)

RETRIES = 2  # of a trial whose worker dies


def _trainable(config: dict[str, Any]) -> None:
    """Run one trial in a Ray worker, and report its result or its error to the driver."""
    restore_home()
    request = json.loads(config["request"])
    device, warning = worker_device(request["config"]["device"], request["gpus"])
    request["config"]["device"] = device
    node = ray.get_runtime_context().get_node_id()[:6]
    tune.report({"node": f"{socket.gethostname()}/{node}", "warning": warning})
    try:
        with rare_collections():
            from rain.sweeps.trial import train_trial  # so that only workers import torch

            report = train_trial(request)
    except Exception as error:
        report = {"failure": f"{type(error).__name__}: {error}"}
    tune.report(report | {"done": True})


class _Recorder(tune.Callback, tune.Stopper):
    """Runs on the driver, where it stores finished trials, shows progress and ends the search."""

    def __init__(self, searcher: SweepsSearcher, tracker: Tracker, stop: StopRequest) -> None:
        self.searcher = searcher
        self.tracker = tracker
        self.stop = stop
        self.sweeps = searcher.sweeps
        self.last_tick = time.monotonic()
        self.has_logged_sweeps = False
        self.has_warned = False
        total = sum(sweep.planned for sweep in self.sweeps)
        finished = sum(len(sweep.trials) for sweep in self.sweeps)
        self.bar = progress_bar("Trials", total, finished, unit="trial")

    def __reduce__(self) -> tuple[Any, ...]:
        return tune.Callback, ()  # Tune pickles its settings, for a restore that we never use

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        """Tell Tune not to stop this trial. Pruning is the scheduler's job."""
        return False

    def stop_all(self) -> bool:
        """Charge the time that has passed to each sweep, and tell Tune whether to end them all."""
        now = time.monotonic()
        for sweep in self.sweeps:
            sweep.seconds += now - self.last_tick
        self.last_tick = now
        self.bar.update(0)  # keeps the bar's clock going through long trials
        return bool(self.stop.signal) or all(sweep.out_of_time for sweep in self.sweeps)

    def on_trial_result(
        self, iteration: int, trials: Any, trial: Any, result: Any, **_: Any
    ) -> None:
        self.searcher.add_report(trial.trial_id, result)
        if result.get("warning") and not self.has_warned:
            self.has_warned = True
            logger.warning("%s", result["warning"])
        if result["done"]:
            self._finish(trial, result)
        else:
            self.log_running([self.searcher.running[trial.trial_id]], "running")

    def log_running(self, trials: Iterable[RunningTrial], status: str) -> None:
        """Show unfinished trials in MLflow."""
        self._log_sweeps()
        self.tracker.send(
            [self.sweeps[x.sweep_index].child_record(x.so_far(status)) for x in trials]
        )

    def on_step_begin(self, iteration: int, trials: Any, **_: Any) -> None:
        self.stop.take_back_warning()

    def on_step_end(self, iteration: int, trials: Any, **_: Any) -> None:
        self._log_sweeps()

    def _log_sweeps(self) -> None:
        if not self.has_logged_sweeps:  # not sooner, so that MLflow loads while the workers do
            self.has_logged_sweeps = True
            self.tracker.send([sweep.parent_record("RUNNING") for sweep in self.sweeps])

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **_: Any) -> None:
        """Retry a trial whose worker died. An exception in a trial is a result, and not this."""
        running = self.searcher.running.get(trial.trial_id)
        if running is None or self.stop.signal:  # a batch queue's SIGTERM reaches the workers too
            return
        if running.retries < RETRIES:
            self.searcher.retry(trial.trial_id)
        else:
            crash = (
                f"Its worker died {RETRIES + 1} times: a crash in the model, or too little memory."
            )
            self._finish(trial, {}, crash)

    def _finish(self, trial: Any, last_report: dict[str, Any], error: str = "") -> None:
        running = self.searcher.running.pop(trial.trial_id)
        sweep = self.sweeps[running.sweep_index]
        last_number = max((earlier.number for earlier in sweep.trials), default=0)
        finished = running.as_finished(last_number + 1, last_report, error)
        sweep.add(finished)
        if sweep.is_population:
            discard_old_checkpoints(sweep)
        self.searcher.tell(running, finished)
        self.tracker.send([sweep.child_record(finished)])
        if sweep.best:
            label = f"best {sweep.config.algorithm.name}" if len(self.sweeps) > 1 else "best"
            self.bar.set_postfix_str(f"{label} {number(sweep.best.objective)}", refresh=False)
        self.bar.update()


def run_sweeps(sweeps: list[Sweep], tracker: Tracker, stop: StopRequest, scratch: Path) -> None:
    """Run the sweeps' remaining trials. Every node must see `scratch`, which Tune works in."""
    settings = sweeps[0].config.tune
    searcher = SweepsSearcher(sweeps)
    recorder = _Recorder(searcher, tracker, stop)
    resources = {"cpu": settings.cpus_per_trial, "gpu": settings.gpus_per_trial}
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        tune.Tuner(
            tune.with_resources(_trainable, resources),
            tune_config=tune.TuneConfig(
                search_alg=searcher,
                scheduler=SweepsScheduler(sweeps),
                num_samples=-1,  # as many as the searcher suggests
                max_concurrent_trials=settings.max_concurrent or None,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name="tune",
                storage_path=str(scratch.resolve()),
                callbacks=[recorder],
                stop=recorder,
                verbose=0,
            ),
        ).fit()
    finally:
        recorder.bar.close()
        recorder.log_running(searcher.running.values(), "stopped")
        shutil.rmtree(scratch, ignore_errors=True)
    for sweep in sweeps:
        sweep.save()
