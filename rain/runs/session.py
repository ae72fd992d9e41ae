"""Train a run's folder to its end, with progress, checkpoints and a clean stop on signals."""

import contextlib
import shlex
import signal
import time
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from rain.algorithms.common.base import Algorithm
from rain.runs.folder import Run
from rain.runs.options import Options
from rain.runs.signals import StopRequest
from rain.runs.tracking import Tracker, seed_records
from rain.runs.trainer import build_algorithm, fit
from rain.support.cli import number, progress_bar
from rain.support.errors import Interrupted, RainError

FIRST_CHECKPOINT_SECONDS = 5.0
CHECKPOINT_SECONDS = 30.0


class _StopNowError(Exception):
    """Leaves Lightning's loop without its handling of a KeyboardInterrupt, which exits."""


class _Keeper(Callback):
    """Between batches: shows progress, saves now and then, and answers a request to stop."""

    def __init__(self, run: Run, tracker: Tracker | None, stop: StopRequest, bar: Any) -> None:
        self.run, self.tracker, self.stop, self.bar = run, tracker, stop, bar
        self.next_save = time.monotonic() + FIRST_CHECKPOINT_SECONDS

    def on_validation_end(self, trainer: Trainer, algorithm: Any) -> None:
        history = algorithm.history
        if history.active.any():
            latest = history.final_returns[history.active].mean()
            self.bar.set_postfix_str(f"eval_return {number(latest)}", refresh=False)

    def on_train_batch_end(self, trainer: Trainer, algorithm: Any, *_: Any) -> None:
        self.bar.update(algorithm.history.steps - self.bar.n)
        if self.stop.signal:
            raise _StopNowError
        if time.monotonic() >= self.next_save:
            self.next_save = time.monotonic() + CHECKPOINT_SECONDS
            self.save(algorithm, "RUNNING")

    def save(self, algorithm: Algorithm, status: str) -> None:
        self.run.save(algorithm)
        if self.tracker:
            self.tracker.send(seed_records(self.run, algorithm.history, status))


def _restored(run: Run) -> Algorithm:
    saved, algorithm = run.load_training(), build_algorithm(run.config)
    if saved is None:
        return algorithm
    now = run.config.as_dict()
    for key in ("algorithm", "seeds", "eval_interval"):
        if saved["config"][key] != now[key]:
            raise RainError(
                f"'{key}' in {run.path / 'config.yaml'} no longer matches the checkpoint. "
                "Undo the edit, or start a new run from that file with --config."
            )
    algorithm.restore(saved)
    return algorithm


def train_folder(run: Run, options: Options) -> Run:
    """Train from the latest checkpoint, if there is one. The caller holds the folder."""
    algorithm, config = _restored(run), run.config
    history = algorithm.history
    label = f"{config.algorithm.name.upper()} x {len(config.seeds)}"
    with (
        StopRequest() as stop,
        progress_bar(label, config.steps, history.steps, options.progress) as bar,
    ):
        keeper = _Keeper(run, options.tracker, stop, bar)
        with contextlib.suppress(_StopNowError, SIGTERMException):
            fit(algorithm, [keeper], options.threads)
        unfinished = history.steps < config.steps and history.active.any()
        keeper.save(algorithm, "KILLED" if unfinished else "FINISHED")
    if unfinished:
        raise Interrupted(
            f"Stopped and saved at step {history.steps:,}. "
            f"Continue with: python -m rain.fit --resume {shlex.quote(str(run.path))}",
            stop.signal or signal.SIGTERM,
        )
    finished = Run(run.path)
    finished.save_baselines()
    if options.draw:
        options.draw(finished)
    return finished
