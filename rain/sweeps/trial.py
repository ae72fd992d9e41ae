"""One trial, as a Ray worker runs it. Its results travel back in its reports."""

import contextlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from ray import tune
from ray.tune.integration.pytorch_lightning import TuneReportCheckpointCallback

from rain.algorithms.common import checkpoint_form
from rain.algorithms.common.history import History
from rain.config.loading import load_config
from rain.runs import checkpoint
from rain.runs.trainer import build_algorithm, fit


def _objective(history: History, kind: str) -> float:
    """Return the number that a sweep maximises.

    For the kind "paper", that is the first seed's last training return. Otherwise it is the
    latest noise-free return, averaged over the seeds.
    """
    if kind == "paper":
        return float(history.last_training_returns[0])
    return float(history.final_returns.mean())


def _curves(history: History) -> dict[str, list[tuple[int, float]]]:
    """Return the returns and the metrics as (step, value) points, averaged over the seeds."""
    steps, training_returns = history.training_curves()
    curves = {
        "train_return": list(zip(steps.tolist(), training_returns.mean(0).tolist(), strict=True)),
        "eval_return": [
            (step, float(np.mean(returns))) for step, returns in history.evaluations.items()
        ],
    }
    for name in history.metric_names:
        curves[name] = [
            (step, float(np.mean(metrics[name]))) for step, metrics in history.metrics.items()
        ]
    return curves


class _TrialFailedError(Exception):
    """Ends a trial as soon as one of its seeds has failed."""


class _ReportToTune(TuneReportCheckpointCallback):
    """Reports after each evaluation but the last, so that a scheduler can stop a weak trial."""

    def __init__(self, objective_kind: str, first_rung: float, last_step: float) -> None:
        super().__init__(["objective", "eval_return", "steps"], save_checkpoints=False)
        self.objective_kind = objective_kind
        self.first_rung = first_rung
        self.last_step = last_step

    def on_validation_end(self, trainer: Trainer, algorithm: Any) -> None:
        history = algorithm.history
        if history.failures:
            raise _TrialFailedError
        objective = _objective(history, self.objective_kind)
        if history.steps >= min(self.last_step, algorithm.config.steps):
            trainer.should_stop = True
        elif history.steps < self.first_rung or not math.isfinite(objective):
            tune.report({"steps": history.steps, "eval_return": history.final_returns.mean()})
        else:
            # Tune's callback reads these from Lightning. Only float64 keeps them exact.
            trainer.callback_metrics["objective"] = torch.tensor(objective, dtype=torch.float64)
            trainer.callback_metrics["steps"] = torch.tensor(history.steps, dtype=torch.float64)
            super().on_validation_end(trainer, algorithm)


def train_trial(request: dict[str, Any]) -> dict[str, Any]:
    """Train one trial, and return its last report.

    Args:
        request: The trial's "config" as a dict, the kind of "objective", the step of the
            "first_rung" at which it may be pruned, and the number of "threads". A member of a
            population has a "stage": the checkpoints it goes "from" and "to", and "until" when.

    Returns:
        The "steps" taken, the "curves" as JSON, and either the "objective" or a "failure".
    """
    stage = request.get("stage") or {"from": None, "to": None, "until": math.inf}
    saved = checkpoint.load(Path(stage["from"]), "Start a new sweep.") if stage["from"] else None
    algorithm = build_algorithm(load_config(request["config"]), saved, unaltered=True)
    history = algorithm.history
    reporter = _ReportToTune(request["objective"], request["first_rung"], stage["until"])
    with contextlib.closing(algorithm), contextlib.suppress(_TrialFailedError):
        fit(algorithm, [reporter], request["threads"])
        if stage["to"]:
            checkpoint.save(Path(stage["to"]), checkpoint_form.latest(algorithm))
    report = {"steps": history.steps, "curves": json.dumps(_curves(history))}
    report["warning"] = algorithm.runner.notice
    if history.failures:
        seed = next(iter(history.failures))
        step, reason = history.failures[seed]
        return report | {"failure": f"Seed {seed} failed at step {step}: {reason}."}
    objective = _objective(history, request["objective"])
    if not math.isfinite(objective):
        return report | {"failure": "No training episode finished. Raise --steps."}
    return report | {"objective": objective, "goes_on": not algorithm.finished}
