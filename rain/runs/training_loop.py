"""Train a run's folder to its end, with progress, checkpoints and a clean stop on signals."""

import contextlib
import shlex
import signal
import time
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from rain.algorithms.common.lightning_module import Algorithm
from rain.baselines.constant import BASELINES, write_baselines
from rain.config.run import Config
from rain.rollouts.model import Model
from rain.runs import requeue
from rain.runs.folder import RunFolder
from rain.runs.mlflow_records import finished_records, seed_records, with_parent
from rain.runs.mlflow_tracker import Tracker
from rain.runs.options import Options
from rain.runs.signals import StopRequest
from rain.runs.trainer import build_algorithm, fit
from rain.runs.worker_processes import RunWorkers
from rain.support.cli import number, progress_bar
from rain.support.errors import Interrupted

FIRST_CHECKPOINT_SECONDS = 5.0
CHECKPOINT_SECONDS = 30.0
MOST_SHARE_SAVING = 0.02  # of the time, so a large checkpoint is written less often


class _StopNowError(Exception):
    """Leaves Lightning's loop without its handling of a KeyboardInterrupt, which exits."""


def _model_date(model: Model, steps: int) -> str:
    """Return the date that training has reached, if the model has dates."""
    dates = model.description.dates
    if dates is None or model.hindcasting or not (dates.matter or model.continuing):
        return ""
    decisions = steps if model.continuing else steps % model.episode_steps
    return str(dates.clock.label_at(dates.first_step(0) + decisions * dates.substeps))


class _ProgressAndSaving(Callback):
    """Between batches: shows progress, saves now and then, and answers a request to stop."""

    def __init__(
        self, run: RunFolder, tracker: Tracker | None, stop: StopRequest, bar: Any
    ) -> None:
        self.run = run
        self.tracker = tracker
        self.stop = stop
        self.bar = bar
        self.next_save = time.monotonic() + FIRST_CHECKPOINT_SECONDS
        self.latest_return = ""
        self.failures_before_signal = 0

    def on_train_start(self, trainer: Trainer, algorithm: Any) -> None:
        self.failures_before_signal = len(algorithm.history.failures)

    def on_validation_end(self, trainer: Trainer, algorithm: Any) -> None:
        history = algorithm.history
        if history.active.any():
            latest = history.final_returns[history.active].mean()
            self.latest_return = f"eval_return {number(latest)}"
        self._show_status(algorithm)

    def _show_status(self, algorithm: Algorithm) -> None:
        status = _model_date(algorithm.env.model, algorithm.history.steps), self.latest_return
        self.bar.set_postfix_str(", ".join(filter(None, status)), refresh=False)

    def on_train_batch_end(self, trainer: Trainer, algorithm: Any, *_: Any) -> None:
        self._show_status(algorithm)
        self.bar.update(algorithm.history.steps - self.bar.n)
        if self.stop.signal:
            raise _StopNowError
        self.failures_before_signal = len(algorithm.history.failures)
        began = time.monotonic()
        if began >= self.next_save:
            self.save(algorithm, "RUNNING")
            seconds = time.monotonic() - began
            self.next_save = began + max(CHECKPOINT_SECONDS, seconds / MOST_SHARE_SAVING)

    def save(self, algorithm: Algorithm, status: str) -> None:
        self.run.save(algorithm)
        if self.tracker:
            self.tracker.send(with_parent(seed_records(self.run, algorithm.history, status)))


def _train(run: RunFolder, algorithm: Algorithm, options: Options) -> None:
    config = algorithm.config
    history = algorithm.history
    label = f"{config.algorithm.label} x {len(config.seeds)}"
    bar = progress_bar(label, config.steps, history.steps, options.progress)
    with StopRequest() as stop, bar:
        saving = _ProgressAndSaving(run, options.tracker, stop, bar)
        try:
            callbacks = [saving, *options.callbacks]
            fit(algorithm, callbacks, options.threads, options.logger, str(run.path))
            interrupted = False  # a callback may end a run early, and that is its end
        except (_StopNowError, SIGTERMException):
            interrupted = not algorithm.finished
        resume = f"Continue with: python -m rain.fit --resume {shlex.quote(str(run.path))}"
        if stop.signal and len(history.failures) > saving.failures_before_signal:
            # A queue signals the programs too. Their seeds have not failed, so that is not saved.
            raise Interrupted(f"Stopped, and the last save stands. {resume}", stop.signal)
        if not interrupted and not algorithm.finished and config.preserve_response:
            algorithm.calibrate()
            algorithm.evaluate()
        saving.save(algorithm, "KILLED" if interrupted else "FINISHED")
    # A signal that came as training ended must still stop the search for the baselines.
    if interrupted or stop.signal == requeue.WARNING:
        raise Interrupted(
            f"Stopped and saved at step {history.steps:,}. {resume}",
            stop.signal or signal.SIGTERM,
        )


def train_folder(folder: Path, config: Config, options: Options, workers: RunWorkers) -> RunFolder:
    """Train from the latest checkpoint, if there is one. The caller holds the folder."""
    run = RunFolder(folder)
    placed = config.model_copy(update={"device": options.device or config.device})
    algorithm = build_algorithm(
        placed, run.training_to_resume(config.steps), options.unaltered, workers.for_physics()
    )
    with contextlib.closing(algorithm):
        _train(run, algorithm, options)
    # Kept with the run, so that its report needs neither the model nor an optimiser.
    write_baselines(folder / BASELINES, algorithm.found_baselines or workers.baselines())
    finished = RunFolder(folder, config.env)
    if options.draw:
        options.draw(finished)
    if options.tracker:
        options.tracker.send(finished_records(finished))
    return finished
