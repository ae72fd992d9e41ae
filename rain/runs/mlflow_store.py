"""Write records to MLflow, in such a way that writing them again adds nothing.

Import MLflow only through this module, which first turns its telemetry off.
"""

import logging
import os
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from rain.policies.network import Network
from rain.policies.pyfunc import write_model
from rain.runs.mlflow_environment import add_environment
from rain.runs.mlflow_records import Record
from rain.runs.mlflow_relocation import KEY_TAG, PORTABLE_TAG, artifact_root, relocate_artifacts
from rain.support.files import atomic_write, cache_folder

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # MLflow reads this as it is imported
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
# RAIN does its own retrying. MLflow's goes on for minutes, and can create one run twice.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "15")

with warnings.catch_warnings(action="ignore"):
    from mlflow import MlflowClient
    from mlflow import __version__ as mlflow_version
    from mlflow.entities import Experiment, LoggedModelOutput, Metric, Param, Run, RunInfo, RunTag
    from mlflow.exceptions import MlflowException
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

logging.getLogger("mlflow").setLevel(logging.ERROR)
logging.getLogger("alembic").setLevel(logging.ERROR)
# This one would print a traceback at every retry, for an error that it also raises.
logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)

_POINTS_PER_REQUEST = 800  # MLflow takes at most 1,000 points, parameters and tags in one request
_LONGEST_TAG = 5000  # characters
_LONGEST_NAME = 200  # likewise
#: Other characters than MLflow allows, and whatever would make a name an unusual path.
_REFUSED_IN_NAMES = re.compile(r"[^\w\-. /]|^[./]|/(?=[./]|$)")
_LOCK_TIMEOUT_SECONDS = 120
_REPEATS = 2  # of a request that fails at once
_PROMPT_FAILURE_SECONDS = 1.0
_REPEAT_PAUSE_SECONDS = 0.05
# Makes MLflow's pages open on training runs, rather than on traces of language models.
_TRAINING_VIEW = {"mlflow.experimentKind": "custom_model_development"}
_SQLITE = "sqlite:///"


def _empty_database() -> Path:
    """Return an empty SQLite store. Making one takes seconds, so it is kept in the cache."""
    path = cache_folder("mlflow") / f"{mlflow_version}.db"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            # Built aside, since a half-made schema could never be opened again.
            with atomic_write(path) as scratch:
                MlflowClient(f"{_SQLITE}{scratch}").search_experiments()
    return path


def _open_database(uri: str, database: Path) -> MlflowClient:
    """Return a client for an SQLite store, after creating the store or mending a moved one."""
    database.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{database}.lock", timeout=_LOCK_TIMEOUT_SECONDS):
        if not database.exists():
            with atomic_write(database) as scratch:
                shutil.copy(_empty_database(), scratch)
        client = MlflowClient(uri)
        # MLflow keeps its connections for the life of the process, so in a notebook they may lead
        # to a file that has since been moved or deleted. It has no public call that closes them.
        with suppress(AttributeError):
            client._tracking_client.store.engine.dispose()
        relocate_artifacts(database)
    return client


def _with_repeats(request: Callable[..., Any], *arguments: Any) -> Any:
    """Make a request that does no harm if it arrives twice, and repeat it if it fails at once.

    This gets past a server that drops some of its requests. A timeout or a longer outage is left to
    the tracker, which waits and then starts the record again.
    """
    for _ in range(_REPEATS):
        began = time.monotonic()
        try:
            return request(*arguments)
        except (MlflowException, OSError):
            if time.monotonic() - began > _PROMPT_FAILURE_SECONDS:
                raise
            time.sleep(_REPEAT_PAUSE_SECONDS)
    return request(*arguments)


def _timestamps(record: Record, steps: Sequence[float]) -> list[int]:
    """Return when a run reached some steps, in Unix milliseconds. With no clock, that is now."""
    clock = record.clock or {0: time.time()}
    known_steps = sorted(clock)
    seconds = np.interp(steps, known_steps, [clock[step] for step in known_steps])
    return [int(milliseconds) for milliseconds in 1000 * seconds]


def _with_valid_names(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return values under names that MLflow takes, and that still differ."""
    renamed: dict[str, Any] = {}
    for name, value in values.items():
        valid = _REFUSED_IN_NAMES.sub("_", name)[:_LONGEST_NAME] or "_"
        while valid in renamed or (valid != name and valid in values):
            valid += "_"
        renamed[valid] = value
    return renamed


def _new_points(record: Record, logged_steps: dict[str, set[int]]) -> list[Metric]:
    """Return the points of a record's curves that are not among the steps already logged."""
    points = []
    for name, curve in _with_valid_names(record.curves).items():
        logged = logged_steps.get(name, ())
        missing = [(step, value) for step, value in curve if step not in logged]
        timestamps = _timestamps(record, [step for step, _ in missing])
        for (step, value), timestamp in zip(missing, timestamps, strict=True):
            points.append(Metric(name, value, timestamp, step))
    return points


class Store:
    """A tracking server or an SQLite file, to which records are written.

    Each MLflow run is tagged with its record's key. A resumed run therefore finds its MLflow run
    again, and adds only the points that are missing. After an error, open a new `Store`, which asks
    MLflow afresh what has arrived.
    """

    def __init__(self, uri: str) -> None:
        self._database = Path(uri.removeprefix(_SQLITE)) if uri.startswith(_SQLITE) else None
        self._client = _open_database(uri, self._database) if self._database else MlflowClient(uri)
        self._experiment_ids: dict[str, str] = {}  # by name
        # The rest are by a record's key.
        self._runs: dict[str, RunInfo] = {}
        self._logged_params: dict[str, set[str]] = {}  # MLflow refuses a new value for these
        self._logged_steps: dict[str, dict[str, set[int]]] = {}  # of each metric
        self._last_written: dict[str, Record] = {}

    def write(self, record: Record) -> str:
        """Bring a record's MLflow run up to date, and return the id of its experiment."""
        if self._last_written.get(record.key) != record:
            self._update(record)
        return self._runs[record.key].experiment_id

    def _update(self, record: Record) -> None:
        client = self._client
        is_first_write = record.key not in self._last_written
        if is_first_write:
            self._open_run(record)
        run = self._runs[record.key]
        self._log_values(run.run_id, record)
        if record.status != "RUNNING":
            (end_time,) = _timestamps(record, [np.inf])
            _with_repeats(client.set_terminated, run.run_id, record.status, end_time)
        elif is_first_write:
            _with_repeats(client.update_run, run.run_id, "RUNNING")
        if record.files:
            self._log_artifacts(run, record)
        self._last_written[record.key] = record

    def _log_values(self, run_id: str, record: Record) -> None:
        """Log a record's tags, and those of its parameters and points that are new."""
        logged_steps = self._logged_steps[record.key]
        points = _new_points(record, logged_steps)
        settings = _with_valid_names(record.params)
        new_params = settings.keys() - self._logged_params[record.key]
        params = [Param(key, str(settings[key])[:_LONGEST_TAG]) for key in new_params]
        tags = [RunTag(key, str(value)[:_LONGEST_TAG]) for key, value in record.tags.items()]
        # A trial is numbered as it ends, perhaps after a crash. Otherwise a user's name is kept.
        earlier = self._last_written.get(record.key)
        was_cut_off = self._runs[record.key].status == "RUNNING"
        is_renamed = (earlier.name != record.name) if earlier else was_cut_off
        if is_renamed:
            tags.append(RunTag("mlflow.runName", record.name))

        # A repeat is safe, since MLflow keeps one copy of points that are alike in every field.
        log_batch = self._client.log_batch
        _with_repeats(log_batch, run_id, points[:_POINTS_PER_REQUEST], params, tags)
        for start in range(_POINTS_PER_REQUEST, len(points), _POINTS_PER_REQUEST):
            _with_repeats(log_batch, run_id, points[start : start + _POINTS_PER_REQUEST])

        self._logged_params[record.key] |= new_params
        for point in points:
            logged_steps.setdefault(point.key, set()).add(point.step)

    def _log_artifacts(self, run: RunInfo, record: Record) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for file in record.files:
                shutil.copy(file, folder)
            if record.policy:
                model_folder = Path(folder, "policy")
                write_model(record.policy, model_folder)
                add_environment(model_folder, not isinstance(record.policy.network, Network))
                self._log_model(run, record, model_folder)
            if self._database:
                # The client would go by where it first saw this run's artifacts, before any move.
                get_artifact_repository(run.artifact_uri).log_artifacts(folder)
            else:
                _with_repeats(self._client.log_artifacts, run.run_id, folder)

    def _log_model(self, run: RunInfo, record: Record, folder: Path) -> None:
        """Show a policy under Models, once for each length of training."""
        client = self._client
        step, final_return = record.curves["eval_return"][-1]
        key = f"{record.key}-{step}"
        try:
            condition = f"tags.`{KEY_TAG}` = '{key}'"
            found = _with_repeats(client.search_logged_models, [run.experiment_id], condition)
        except MlflowException as error:
            if "404" in error.message or error.error_code == "ENDPOINT_NOT_FOUND":
                return  # the server is older than MLflow 3
            raise
        if found and found[0].status == "READY":
            return
        params = {name: str(record.params[name]) for name in ("algorithm", "env", "seed")}
        name = re.sub(r"[^\w\- ]", "_", record.name)
        model = (
            found[0]
            if found
            else client.create_logged_model(
                run.experiment_id, name, run.run_id, {KEY_TAG: key}, params
            )
        )
        if self._database:
            get_artifact_repository(model.artifact_location).log_artifacts(str(folder))
        else:
            _with_repeats(client.log_model_artifacts, model.model_id, str(folder))
        (timestamp,) = _timestamps(record, [step])
        point = Metric("final_return", final_return, timestamp, step, model_id=model.model_id)
        _with_repeats(client.log_batch, run.run_id, [point])
        client.log_outputs(run.run_id, [LoggedModelOutput(model.model_id, step)])
        _with_repeats(client.finalize_logged_model, model.model_id, "READY")

    def _open_run(self, record: Record) -> None:
        """Find or create a record's MLflow run, and learn what it already holds."""
        experiment_id = self._experiment_id(record.experiment)
        run = self._find_run(experiment_id, record.key)
        if run is None:
            run = self._create_run(experiment_id, record)
        logged_steps = {}
        for name in run.data.metrics:
            history = _with_repeats(self._client.get_metric_history, run.info.run_id, name)
            logged_steps[name] = {point.step for point in history}
        self._runs[record.key] = run.info
        self._logged_params[record.key] = set(run.data.params)
        self._logged_steps[record.key] = logged_steps

    def _find_run(self, experiment_id: str, key: str) -> Run | None:
        condition = f"tags.`{KEY_TAG}` = '{key}'"
        runs = _with_repeats(self._client.search_runs, [experiment_id], condition)
        return runs[0] if runs else None

    def _create_run(self, experiment_id: str, record: Record) -> Run:
        tags = {KEY_TAG: record.key}
        if record.parent and record.parent not in self._runs:
            parent = self._find_run(experiment_id, record.parent)
            if parent is not None:
                self._runs[record.parent] = parent.info
        if record.parent in self._runs:
            tags["mlflow.parentRunId"] = self._runs[record.parent].run_id
        (start_time,) = _timestamps(record, [0])
        # Never repeated: if only the answer was lost, a second request would make a second run.
        return self._client.create_run(experiment_id, start_time, tags, record.name)

    def _experiment_id(self, name: str) -> str:
        """Return the id of the experiment `name`, or of "name (2)" and so on if it was deleted."""
        # A deleted experiment keeps its name, and restoring it would undo the user's deletion.
        numbers = count(1)
        while name not in self._experiment_ids:
            number = next(numbers)
            candidate = name if number == 1 else f"{name} ({number})"
            experiment = self._find_or_create_experiment(candidate)
            if experiment.lifecycle_stage == "active":
                self._experiment_ids[name] = experiment.experiment_id
        return self._experiment_ids[name]

    def _find_or_create_experiment(self, name: str) -> Experiment:
        experiment = _with_repeats(self._client.get_experiment_by_name, name)
        if experiment is not None:
            return experiment
        location = None  # a server chooses its own
        tags = dict(_TRAINING_VIEW)
        if self._database:
            location = artifact_root(self._database).as_uri()
            tags[PORTABLE_TAG] = "true"
        try:
            _with_repeats(self._client.create_experiment, name, location, tags)
        except MlflowException as error:  # another process may have got there first
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        return _with_repeats(self._client.get_experiment_by_name, name)
