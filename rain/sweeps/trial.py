"""One trial, as a Ray worker runs it. It writes no files: results travel back in its reports."""

import contextlib
import json
import math
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from ray.tune.integration.pytorch_lightning import TuneReportCheckpointCallback

from rain.algorithms.common.history import History
from rain.config.loading import load_config
from rain.runs.trainer import build_algorithm, fit


def _objective(history: History, kind: str) -> float:
    paper = kind == "paper"
    return float(history.last_training_returns[0] if paper else history.final_returns.mean())


def _curves(history: History) -> dict[str, list[tuple[int, float]]]:
    steps, returns = history.training_curves()
    return {
        "train_return": list(zip(steps.tolist(), returns.mean(0).tolist(), strict=True)),
        "eval_return": [(step, float(np.mean(each))) for step, each in history.evaluations.items()],
        **{
            name: [(step, float(np.mean(each[name]))) for step, each in history.metrics.items()]
            for name in history.metric_names
        },
    }


class _TrialFailedError(Exception):
    """Ends a trial as soon as one of its seeds has failed."""


class _Report(TuneReportCheckpointCallback):
    """Reports after each evaluation but the last, so that a scheduler can stop a weak trial."""

    def __init__(self, objective: str, after_steps: float) -> None:
        super().__init__(["objective", "eval_return", "steps"], save_checkpoints=False)
        self.objective, self.after_steps = objective, after_steps

    def on_validation_end(self, trainer: Trainer, algorithm: Any) -> None:
        history = algorithm.history
        if history.failures:
            raise _TrialFailedError
        measured = {"objective": _objective(history, self.objective), "steps": history.steps}
        # A report waits for the driver, so only those that could prune the trial are sent.
        wanted = self.after_steps <= history.steps < algorithm.config.steps
        if wanted and math.isfinite(measured["objective"]):
            exact = {key: torch.tensor(v, dtype=torch.float64) for key, v in measured.items()}
            trainer.callback_metrics.update(exact)
            super().on_validation_end(trainer, algorithm)


def train_trial(request: dict[str, Any]) -> dict[str, Any]:
    """Train, and return the last report."""
    algorithm = build_algorithm(load_config(request["config"]), unaltered=True)
    history = algorithm.history
    with contextlib.closing(algorithm), contextlib.suppress(_TrialFailedError):
        fit(algorithm, [_Report(request["objective"], request["first_rung"])], request["threads"])
    report = {"steps": history.steps, "curves": json.dumps(_curves(history))}
    for seed, (step, reason) in history.failures.items():
        return report | {"failure": f"Seed {seed} failed at step {step}: {reason}."}
    if not math.isfinite(objective := _objective(history, request["objective"])):
        return report | {"failure": "No training episode finished. Raise --steps."}
    return report | {"objective": objective}
