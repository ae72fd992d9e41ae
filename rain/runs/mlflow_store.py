"""Write records to MLflow so that writing them again adds nothing. Import MLflow only from here."""

import logging
import os
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from filelock import FileLock

from rain.runs.tracking import Record
from rain.support.files import replacing

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # read at import
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
# MLflow's defaults retry an absent server for minutes.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "15")

with warnings.catch_warnings(action="ignore"):
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param, RunInfo, RunTag
    from mlflow.exceptions import MlflowException

logging.getLogger("mlflow").setLevel(logging.ERROR)
logging.getLogger("alembic").setLevel(logging.ERROR)

_BATCH = 800  # MLflow takes at most 1,000 items in one call
_TRAINING_VIEW = {"mlflow.experimentKind": "custom_model_development"}
_SQLITE = "sqlite:///"


class Store:
    """One tracking store. A record is found again by its key, so a resumed run continues it."""

    def __init__(self, uri: str) -> None:
        self._file = Path(uri.removeprefix(_SQLITE)) if uri.startswith(_SQLITE) else None
        if self._file:
            self._file.parent.mkdir(parents=True, exist_ok=True)
        with self._exclusive():
            if self._file and not self._file.exists():
                # Built aside, since a half-made schema could never be opened again.
                with replacing(self._file) as scratch:
                    MlflowClient(f"{_SQLITE}{scratch}").search_experiments()
            self._client = MlflowClient(uri)
        self._experiments: dict[str, str] = {}
        self._runs: dict[str, RunInfo] = {}
        self._written: dict[str, Record] = {}
        self._logged: dict[str, dict[str, set[int]]] = {}

    def _exclusive(self) -> AbstractContextManager[Any]:
        return FileLock(f"{self._file}.lock", timeout=120) if self._file else nullcontext()

    def _experiment(self, name: str) -> str:
        if name not in self._experiments:
            found = self._client.get_experiment_by_name(name)
            if found is None:
                artifacts = self._file and (self._file.resolve().parent / "artifacts").as_uri()
                try:
                    self._client.create_experiment(name, artifacts, _TRAINING_VIEW)
                except MlflowException as error:  # another process may have got there first
                    if error.error_code != "RESOURCE_ALREADY_EXISTS":
                        raise
                found = self._client.get_experiment_by_name(name)
            self._experiments[name] = found.experiment_id
        return self._experiments[name]

    def _open(self, record: Record) -> None:
        """Find or create a record's run, and learn which of its points are already there."""
        client, experiment = self._client, self._experiment(record.experiment)
        found = client.search_runs([experiment], f"tags.`rain.key` = '{record.key}'")
        if found:
            run = found[0]
        else:
            tags = {"rain.key": record.key}
            if record.parent in self._runs:
                tags["mlflow.parentRunId"] = self._runs[record.parent].run_id
            run = client.create_run(experiment, None, tags, record.name)
        self._runs[record.key] = run.info
        self._logged[record.key] = {
            name: {point.step for point in client.get_metric_history(run.info.run_id, name)}
            for name in run.data.metrics
        }

    def write(self, record: Record) -> None:
        """Bring a record's run up to date."""
        if self._written.get(record.key) == record:
            return
        first = record.key not in self._logged
        if first:
            self._open(record)
        # Taken out while writing: after a failure, the store is asked again what it holds.
        run, logged = self._runs[record.key], self._logged.pop(record.key)
        run_id = run.run_id
        # Points arrive in batches, and MLflow's plots open on a time axis. A millisecond for
        # each step keeps a curve from collapsing onto the moment of its batch.
        points = [
            Metric(name, value, run.start_time + step, step)
            for name, curve in record.curves.items()
            for step, value in curve
            if step not in logged.setdefault(name, set())
        ]
        params = [Param(key, str(value)) for key, value in record.params.items() if first]
        tags = [RunTag(key, str(value)[:5000]) for key, value in record.tags.items()]
        self._client.log_batch(run_id, points[:_BATCH], params, tags)
        for start in range(_BATCH, len(points), _BATCH):
            self._client.log_batch(run_id, points[start : start + _BATCH])
        if record.status != "RUNNING":
            self._client.set_terminated(run_id, record.status)
        elif first:
            self._client.update_run(run_id, "RUNNING")
        for point in points:
            logged[point.key].add(point.step)
        self._logged[record.key], self._written[record.key] = logged, record
