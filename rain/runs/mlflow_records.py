"""Describe a training run as plain records, which the tracker then writes to MLflow.

Nothing here imports MLflow, so making a record is cheap enough for the training loop.
"""

import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from rain.algorithms.common.history import History
from rain.baselines.constant import BASELINES
from rain.config.run import Config
from rain.policies.policy import Policy
from rain.runs import workspace
from rain.runs.folder import CONFIG, CURVE, RunFolder
from rain.runs.stored_verification import OUTPUTS, Verification, verification_of

Curve = Sequence[tuple[int, float]]  # (step, value)


@dataclass(frozen=True)
class Record:
    """Everything that is known so far of one MLflow run, such as a seed or a trial.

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


def source_tags(provenance: Mapping[str, Any]) -> dict[str, str]:
    """Return the tags that MLflow shows as a run's source and version."""
    source = provenance.get("source", {})
    commit = source.get("commit") or source.get("rain_commit", "")
    tags = {
        "mlflow.source.name": source.get("program"),
        "mlflow.source.type": "LOCAL",
        "mlflow.source.git.commit": commit.removesuffix("-dirty"),
        "mlflow.source.git.dirty": commit and str(commit.endswith("-dirty")).lower(),
        "rain.version": provenance.get("versions", {}).get("rain"),
        "rain.commit": source.get("rain_commit"),
    }
    return {key: value for key, value in tags.items() if value}


def log_gains(returns: Curve, constant_return: float) -> Curve:
    """Return log10 of the best constant's cost over each return's, where both are costs."""
    costs = [(step, value) for step, value in returns if value < 0 and constant_return < 0]
    return finite((step, math.log10(constant_return / value)) for step, value in costs)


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
        name: The run's name. The default is the folder's name.
    """
    config = run.config
    folder = run.path.resolve()
    provenance = workspace.provenance(run.path / CONFIG)
    run_id = provenance["id"]
    has_parent = len(history.seeds) > 1
    records = []
    for index, seed in enumerate(history.seeds):
        tags = {"folder": folder, "steps": config.steps, **source_tags(provenance)}
        if history.changes:  # which the parameters cannot show
            tags["changes"] = "; ".join(
                f"step {x.step}: {x.setting}={x.new}" for x in history.changes
            )
        failure = history.failures.get(seed)
        if failure:
            step, reason = failure
            tags["failure"] = f"step {step}: {reason}"
        record = Record(
            key=f"{run_id}-{seed}",
            name=f"seed {seed} {name or folder.name}" if has_parent else name or folder.name,
            experiment=workspace.short_name(config.env),
            status="FAILED" if failure else status,
            params=parameters(config) | {"seed": seed},
            tags=tags,
            curves=_seed_curves(history, index),
            parent=run_id if has_parent else None,
            clock=dict(history.clock),
        )
        records.append(record)
    return records


def _mean_curve(curves: list[Curve]) -> Curve:
    """Return the mean of some curves, at the steps that they all have."""
    by_step = [dict(curve) for curve in curves]
    shared = [step for step in by_step[0] if all(step in each for each in by_step)]
    return [(step, fmean(each[step] for each in by_step)) for step in shared]


def with_parent(seeds: list[Record]) -> list[Record]:
    """Return the records of a run's seeds, after that of the whole run if there are several."""
    first = seeds[0]
    if first.parent is None:
        return seeds
    alive = [each for each in seeds if each.status != "FAILED"] or seeds
    means = {"eval_return": "mean_eval_return", "log_gain": "log_gain"}
    parent = Record(
        key=first.parent,
        name=first.name.split(" ", 2)[2],
        experiment=first.experiment,
        status=alive[0].status,
        params={key: value for key, value in first.params.items() if key != "seed"},
        tags={key: x for key, x in first.tags.items() if not key.startswith(("fail", "verif"))},
        curves={
            new: _mean_curve([x.curves.get(old, ()) for x in alive]) for old, new in means.items()
        },
        clock=first.clock,
    )
    return [parent, *seeds]


def _baseline_records(run: RunFolder, like: Record) -> list[Record]:
    """Return a run for each baseline, which all runs on the problem share, to draw as a line."""
    baselines = run.baselines
    returns = {
        "default physics": baselines.default_return,
        "best constant": baselines.constant_return,
    }
    problem = zlib.crc32(repr((run.config.env, *returns.values())).encode())
    ends = sorted({0, run.history.steps})
    return [
        Record(
            key=f"{problem}-{name}",
            name=name,
            experiment=like.experiment,
            status="FINISHED",
            params={"algorithm": name, "env": run.config.env},
            tags={"folder": like.tags["folder"]},
            curves={"log_gain": gains},
            clock=like.clock,
        )
        for name, value in returns.items()
        if (gains := log_gains([(step, value) for step in ends], baselines.constant_return))
    ]


def _existing_files(run: RunFolder, *names: str) -> tuple[Path, ...]:
    return tuple(run.path / name for name in names if (run.path / name).exists())


def finished_records(run: RunFolder, name: str = "") -> list[Record]:
    """Return a run's whole records, with the baselines, files, policies and any verification."""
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
        gains = log_gains(training.curves["eval_return"], baselines.constant_return)
        record = replace(
            training,
            curves={**training.curves, **baseline_curves, "log_gain": gains},
            files=files,
            policy=policies.select(index) if history.active[index] else None,
        )
        records.append(_with_verification(record, run, verification))
    return [*with_parent(records), *_baseline_records(run, records[0])]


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
    files = record.files + _existing_files(run, *OUTPUTS)
    return replace(record, tags=tags, curves=curves, files=files)
