"""What MLflow is told of a run, as plain records."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rain.algorithms.common.history import History
from rain.config.run import Config
from rain.policies.policy import Policy
from rain.runs import workspace
from rain.runs.folder import CONFIG, CURVE, RunFolder
from rain.runs.stored_verification import FIGURE, TABLE, Verification, verification_of
from rain.verification.baselines import BASELINES

Curve = Sequence[tuple[int, float]]  # (step, value)


@dataclass(frozen=True)
class Record:
    """All that is known so far of one MLflow run."""

    key: str
    name: str
    experiment: str
    status: str  # RUNNING, FINISHED, FAILED or KILLED
    params: Mapping[str, Any]
    tags: Mapping[str, Any] = field(default_factory=dict)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    parent: str | None = None
    clock: Mapping[int, float] = field(default_factory=dict)  # Unix times, by step
    files: tuple[Path, ...] = ()
    policy: Policy | None = field(default=None, compare=False)


def parameters(config: Config) -> dict[str, Any]:
    """Return the settings to compare runs by. Steps can grow, so they go in the tags."""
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
    """Leave out the points that a failure made meaningless."""
    return [(step, value) for step, value in curve if math.isfinite(value)]


def seed_records(run: RunFolder, history: History, status: str, name: str = "") -> list[Record]:
    """Return an MLflow run for each seed."""
    config, identity = run.config, workspace.provenance(run.path / CONFIG)["id"]
    records, measured = [], history.metrics.items()
    for index, seed in enumerate(history.seeds):
        tags = {"folder": run.path.resolve(), "steps": config.steps}
        if failure := history.failures.get(seed):
            tags["failure"] = f"step {failure[0]}: {failure[1]}"
        evaluations = ((step, returns[index]) for step, returns in history.evaluations.items())
        records.append(
            Record(
                key=f"{identity}-{seed}",
                name=f"{name or run.path.resolve().name} seed {seed}",
                experiment=workspace.short_name(config.env),
                status="FAILED" if failure else status,
                params=parameters(config) | {"seed": seed},
                tags=tags,
                curves={
                    "train_return": finite(history.episodes[index]),
                    "eval_return": finite(evaluations),
                    **{
                        name: finite(
                            (step, each[name][index]) for step, each in measured if name in each
                        )
                        for name in history.metric_names
                    },
                },
                clock=dict(history.clock),
            )
        )
    return records


def finished_records(run: RunFolder, name: str = "") -> list[Record]:
    """Return `seed_records`, with the baselines, the run's files and each seed's policy."""
    history, policies, baselines = run.history, run.policies(), run.baselines
    levels = {
        "default_return": baselines.default_return,
        "constant_return": baselines.constant_return,
    }
    # Two points each, so that they draw as lines beside the learning curve.
    lines = {
        key: finite((step, v) for step in sorted({0, history.steps})) for key, v in levels.items()
    }
    files = tuple(path for each in (CONFIG, BASELINES, CURVE) if (path := run.path / each).exists())
    records = [
        replace(
            record,
            curves={**record.curves, **lines},
            files=files,
            policy=policies.select(index) if history.active[index] else None,
        )
        for index, record in enumerate(seed_records(run, history, "FINISHED", name))
    ]
    verified = verification_of(run)
    return [_with_verification(each, run, verified) for each in records]


def _with_verification(record: Record, run: RunFolder, verified: Verification | None) -> Record:
    seed = record.params["seed"]
    if verified is None or seed not in verified.seeds:
        return replace(
            record, tags={**record.tags, "verification": "unverified", "verification.findings": ""}
        )
    fitness, checks = verified.seeds[seed], {row["check"] for row in verified.rows} - {"return"}
    values = {check: verified.first("agent", check, seed) for check in sorted(checks)}
    return replace(
        record,
        tags={
            **record.tags,
            "verification": fitness.verdict,
            "verification.findings": " ".join(fitness.sentences),
        },
        curves={
            **record.curves,
            **{name: finite([(verified.steps, v)]) for name, v in values.items() if v is not None},
        },
        files=(
            *record.files,
            *(path for name in (TABLE, FIGURE) if (path := run.path / name).exists()),
        ),
    )
