"""Write records to MLflow so that writing them again adds nothing. Import MLflow only from here."""

import logging
import os
import shutil
import tempfile
import time
import warnings
from contextlib import AbstractContextManager, nullcontext
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from rain.policies.pyfunc import write_model
from rain.runs.mlflow_records import Record
from rain.support.files import cache_folder, replacing

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # read at import
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
# MLflow's defaults retry an absent server for minutes.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "15")

with warnings.catch_warnings(action="ignore"):
    from mlflow import MlflowClient
    from mlflow import __version__ as mlflow_version
    from mlflow.entities import Metric, Param, RunInfo, RunTag
    from mlflow.exceptions import MlflowException

logging.getLogger("mlflow").setLevel(logging.ERROR)
logging.getLogger("alembic").setLevel(logging.ERROR)

_BATCH = 800  # MLflow takes at most 1,000 items in one call
_TRAINING_VIEW = {"mlflow.experimentKind": "custom_model_development"}
_SQLITE = "sqlite:///"


def _empty_store() -> Path:
    """Return an empty SQLite store. Making one takes seconds, so it is kept in the cache."""
    path = cache_folder("mlflow") / f"{mlflow_version}.db"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            # Built aside, since a half-made schema could never be opened again.
            with replacing(path) as scratch:
                MlflowClient(f"{_SQLITE}{scratch}").search_experiments()
    return path


def _milliseconds(record: Record, steps: Any) -> Any:
    """Return when a run reached some steps. Without a clock, that is taken to be now."""
    known, seconds = zip(*sorted(record.clock.items()) or [(0, time.time())], strict=True)
    return 1000 * np.interp(steps, known, seconds)


class Store:
    """One tracking store. A record is found again by its key, so a resumed run continues it."""

    def __init__(self, uri: str) -> None:
        self._file = Path(uri.removeprefix(_SQLITE)) if uri.startswith(_SQLITE) else None
        if self._file:
            self._file.parent.mkdir(parents=True, exist_ok=True)
        with self._exclusive():
            if self._file and not self._file.exists():
                with replacing(self._file) as scratch:
                    shutil.copy(_empty_store(), scratch)
            self._client = MlflowClient(uri)
        self._experiments: dict[str, str] = {}
        self._runs: dict[str, RunInfo] = {}
        self._params: dict[str, set[str]] = {}  # MLflow refuses a new value for one of these
        self._written: dict[str, Record] = {}
        self._logged: dict[str, dict[str, set[int]]] = {}

    def _exclusive(self) -> AbstractContextManager[Any]:
        return FileLock(f"{self._file}.lock", timeout=120) if self._file else nullcontext()

    def _find_or_create(self, name: str) -> Any:
        if (found := self._client.get_experiment_by_name(name)) is not None:
            return found
        artifacts = self._file and (self._file.resolve().parent / "artifacts").as_uri()
        try:
            self._client.create_experiment(name, artifacts, _TRAINING_VIEW)
        except MlflowException as error:  # another process may have got there first
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        return self._client.get_experiment_by_name(name)

    def _experiment(self, name: str) -> str:
        # A deleted experiment keeps its name, and restoring it would undo the user's deletion.
        names = (name if number == 1 else f"{name} ({number})" for number in count(1))
        while name not in self._experiments:
            found = self._find_or_create(next(names))
            if found.lifecycle_stage == "active":
                self._experiments[name] = found.experiment_id
        return self._experiments[name]

    def _find(self, experiment: str, key: str) -> Any:
        return next(
            iter(self._client.search_runs([experiment], f"tags.`rain.key` = '{key}'")), None
        )

    def _open(self, record: Record) -> None:
        """Find or create a record's run, and learn which of its points are already there."""
        client, experiment = self._client, self._experiment(record.experiment)
        run = self._find(experiment, record.key)
        if run is None:
            tags = {"rain.key": record.key}
            if (
                record.parent
                and record.parent not in self._runs
                and (found := self._find(experiment, record.parent))
            ):
                self._runs[record.parent] = found.info
            if record.parent in self._runs:
                tags["mlflow.parentRunId"] = self._runs[record.parent].run_id
            run = client.create_run(experiment, int(_milliseconds(record, 0)), tags, record.name)
        self._runs[record.key], self._params[record.key] = run.info, set(run.data.params)
        self._logged[record.key] = {
            name: {point.step for point in client.get_metric_history(run.info.run_id, name)}
            for name in run.data.metrics
        }

    def _attach(self, run_id: str, record: Record) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for file in record.files:
                shutil.copy(file, folder)
            if record.policy:
                write_model(record.policy, Path(folder, "policy"))
            self._client.log_artifacts(run_id, folder)

    def write(self, record: Record) -> str:
        """Bring a record's run up to date, and return its experiment's id."""
        if self._written.get(record.key) != record:
            self._update(record)
        return self._runs[record.key].experiment_id

    def _update(self, record: Record) -> None:
        first = record.key not in self._logged
        if first:
            self._open(record)
        # Taken out while writing: after a failure, the store is asked again what it holds.
        run_id, logged = self._runs[record.key].run_id, self._logged.pop(record.key)
        points = [
            Metric(name, value, int(moment), step)
            for name, curve in record.curves.items()
            for (step, value), moment in zip(
                curve, _milliseconds(record, [s for s, _ in curve]), strict=True
            )
            if step not in logged.setdefault(name, set())
        ]
        new = record.params.keys() - self._params[record.key] if first else ()
        params = [Param(key, str(record.params[key])) for key in new]
        tags = [RunTag(key, str(value)[:5000]) for key, value in record.tags.items()]
        self._client.log_batch(run_id, points[:_BATCH], params, tags)
        for start in range(_BATCH, len(points), _BATCH):
            self._client.log_batch(run_id, points[start : start + _BATCH])
        if record.status != "RUNNING":
            self._client.set_terminated(run_id, record.status, int(_milliseconds(record, np.inf)))
        elif first:
            self._client.update_run(run_id, "RUNNING")
        if record.files:
            self._attach(run_id, record)
        for point in points:
            logged[point.key].add(point.step)
        self._logged[record.key], self._written[record.key] = logged, record
