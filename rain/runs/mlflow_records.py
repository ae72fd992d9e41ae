"""Describe a training run as plain records, which the tracker then writes to MLflow.

Nothing here imports MLflow, so making a record is cheap enough for the training loop.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rain.algorithms.common.history import History
from rain.baselines.constant import BASELINES
from rain.config.run import Config
from rain.policies.policy import Policy
from rain.runs import workspace
from rain.runs.folder import CONFIG, CURVE, RunFolder
from rain.runs.stored_verification import FIGURE, TABLE, Verification, verification_of

Curve = Sequence[tuple[int, float]]  # (step, value)


@dataclass(frozen=True)
class Record:
    """Everything that is known so far of one MLflow run: a seed, a sweep or a trial.

    Attributes:
        key: Identifies the run, and stays the same when it is resumed.
        name: The name that MLflow shows.
        experiment: The name of the MLflow experiment that holds the run.
        status: RUNNING, FINISHED, FAILED or KILLED.
        params: Settings, which MLflow does not allow to change.
        tags: Facts that may change. "folder" is the path of the results on disk.
        curves: Each metric's points, from the start of the run.
        parent: The key of the run under which this one is nested.
        clock: The Unix time at which some of the steps were reached.
        files: Files to store as artifacts.
        policy: A policy to store as an MLflow model, along with `files`.
    """

    key: str
    name: str
    experiment: str
    status: str
    params: Mapping[str, Any]
    tags: Mapping[str, Any] = field(default_factory=dict)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    parent: str | None = None
    clock: Mapping[int, float] = field(default_factory=dict)
    files: tuple[Path, ...] = ()
    policy: Policy | None = field(default=None, compare=False)


def parameters(config: Config) -> dict[str, Any]:
    """Return the settings to compare runs by. The steps are left out, since resuming adds more."""
    settings = config.algorithm.model_dump()
    options = {f"env_options.{key}": value for key, value in config.env_options.items()}
    return {
        "algorithm": settings.pop("name"),
        "env": config.env,
        "preserve_response": config.preserve_response,
        **settings,
        **options,
    }


def finite(curve: Iterable[tuple[int, float]]) -> Curve:
    """Return a curve without the infinite and NaN points that a failed seed leaves."""
    return [(step, value) for step, value in curve if math.isfinite(value)]


def _seed_curves(history: History, index: int) -> dict[str, Curve]:
    """Return the returns and the metrics of the seed at position `index`."""
    evaluations = [(step, returns[index]) for step, returns in history.evaluations.items()]
    curves = {"train_return": finite(history.episodes[index]), "eval_return": finite(evaluations)}
    for name in history.metric_names:
        curves[name] = finite(
            (step, metrics[name][index])
            for step, metrics in history.metrics.items()
            if name in metrics
        )
    return curves


def seed_records(run: RunFolder, history: History, status: str, name: str = "") -> list[Record]:
    """Return a record of each seed's training so far.

    Args:
        run: The run's folder.
        history: The run's history, which may be newer than the one in the folder.
        status: The MLflow status of the seeds that have not failed.
        name: The start of each record's name. The default is the folder's name.
    """
    config = run.config
    folder = run.path.resolve()
    run_id = workspace.provenance(run.path / CONFIG)["id"]
    records = []
    for index, seed in enumerate(history.seeds):
        tags = {"folder": folder, "steps": config.steps}
        failure = history.failures.get(seed)
        if failure:
            step, reason = failure
            tags["failure"] = f"step {step}: {reason}"
        record = Record(
            key=f"{run_id}-{seed}",
            name=f"{name or folder.name} seed {seed}",
            experiment=workspace.short_name(config.env),
            status="FAILED" if failure else status,
            params=parameters(config) | {"seed": seed},
            tags=tags,
            curves=_seed_curves(history, index),
            clock=dict(history.clock),
        )
        records.append(record)
    return records


def _existing_files(run: RunFolder, *names: str) -> tuple[Path, ...]:
    return tuple(run.path / name for name in names if (run.path / name).exists())


def finished_records(run: RunFolder, name: str = "") -> list[Record]:
    """Return each seed's whole record, with the baselines, files, policy and any verification."""
    history = run.history
    policies = run.policies()
    baselines = run.baselines
    # Each baseline has a point at both ends, so that it draws as a line beside the learning curve.
    ends = sorted({0, history.steps})
    baseline_curves = {
        "default_return": finite((step, baselines.default_return) for step in ends),
        "constant_return": finite((step, baselines.constant_return) for step in ends),
    }
    files = _existing_files(run, CONFIG, BASELINES, CURVE)
    verification = verification_of(run)
    records = []
    for index, training in enumerate(seed_records(run, history, "FINISHED", name)):
        record = replace(
            training,
            curves={**training.curves, **baseline_curves},
            files=files,
            policy=policies.select(index) if history.active[index] else None,
        )
        records.append(_with_verification(record, run, verification))
    return records


def _with_verification(record: Record, run: RunFolder, verification: Verification | None) -> Record:
    """Return a seed's record with the verdict, values and files that `rain verify` produced."""
    seed = record.params["seed"]
    if verification is None or seed not in verification.seeds:
        # These overwrite any verdict from before the run trained further.
        unverified = {"verification": "unverified", "verification.findings": ""}
        return replace(record, tags={**record.tags, **unverified})

    fitness = verification.seeds[seed]
    tags = {
        **record.tags,
        "verification": fitness.verdict,
        "verification.findings": " ".join(fitness.sentences),
    }
    curves = dict(record.curves)
    checks = {row["check"] for row in verification.rows} - {"return"}
    for check in sorted(checks):
        value = verification.first("agent", check, seed)
        if value is not None:
            curves[check] = finite([(verification.steps, value)])
    files = record.files + _existing_files(run, TABLE, FIGURE)
    return replace(record, tags=tags, curves=curves, files=files)
