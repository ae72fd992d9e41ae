"""What RAIN logs to MLflow, and how that survives moved folders and failing servers."""

import importlib
import platform
import re
import shutil
import sqlite3
import sys
import threading
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import yaml

import rain
from rain.runs import mlflow_tracker
from rain.runs.mlflow_records import Record
from rain.runs.mlflow_store import MlflowClient, MlflowException
from rain.runs.mlflow_tracker import Tracker
from tests.helpers import ROOT, SCBC, mlflow_runs, small

LOGS = Path("lightning_logs")


def record(key="first", points=3, status="FINISHED"):
    """Return a record with one curve, and one artifact if it is finished."""
    note = Path(f"{key}.txt").resolve()
    note.write_text(key)
    curve = [(step, step / 2) for step in range(points)]
    files = (note,) if status == "FINISHED" else ()
    return Record(key, key, "ocean", status, {"seed": 1}, curves={"loss": curve}, files=files)


def log(logs, *records):
    with Tracker().open(logs.resolve()) as tracker:
        tracker.send(list(records))


def uri_of(logs):
    return f"sqlite:///{logs.resolve()}/mlflow.db"


def artifact_folders(logs):
    """Return where a store says that each run's artifacts are, by the run's name."""
    runs = mlflow_runs(uri_of(logs))[1]
    return {run.info.run_name: run.info.artifact_uri for run in runs}


def assert_artifacts_are_within(logs, names):
    from mlflow.artifacts import load_text

    folders = artifact_folders(logs)
    assert set(folders) == set(names)
    for name, folder in folders.items():
        assert folder.startswith(logs.resolve().as_uri() + "/")
        assert load_text(f"{folder}/{name}.txt") == name


def execute(logs, statement):
    with closing(sqlite3.connect(logs / "mlflow.db")) as database, database:
        database.execute(statement)


def files_under(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def logged_steps():
    """Return the steps of the curve of the store's only run."""
    client, (run,) = mlflow_runs()
    return sorted(point.step for point in client.get_metric_history(run.info.run_id, "loss"))


@pytest.mark.slow
def test_a_run_has_its_metrics_files_policy_and_true_times():
    began = 1000 * time.time()
    run = rain.train(small("dpg", log_interval=100).as_dict(), out="run")
    client, runs = mlflow_runs()
    (logged,) = [each for each in runs if each.data.params["seed"] == "2"]
    info, clock = logged.info, run.history.clock
    assert began < info.start_time < info.end_time < 1000 * time.time()
    assert info.end_time - info.start_time == pytest.approx(1000 * (clock[400] - clock[0]), abs=2)
    points = sorted(client.get_metric_history(info.run_id, "critic_loss"), key=lambda p: p.step)
    assert [p.value for p in points] == run.metrics.query("seed == 2")["critic_loss"].tolist()
    assert all(info.start_time <= p.timestamp <= info.end_time for p in points)
    assert logged.data.metrics["constant_return"] == run.baselines.constant_return
    files = {each.path for each in client.list_artifacts(info.run_id)}
    assert files == {"config.yaml", "baselines.json", "learning_curve.png", "policy"}

    import mlflow.pyfunc

    longer = rain.resume("run", steps=600)
    mlflow.set_tracking_uri(client.tracking_uri)
    try:
        model = mlflow.pyfunc.load_model(f"runs:/{info.run_id}/policy")
    finally:
        mlflow.set_tracking_uri(None)
    seen = np.array([[0.3], [0.6]])
    for given in (seen, pd.DataFrame({"site": [1, 2], "temperature": seen[:, 0]})):
        np.testing.assert_array_equal(model.predict(given), longer.policy(2)(seen))


def test_a_deleted_experiment_stays_deleted_and_logging_goes_on(caplog):
    rain.train(small("dpg", seeds=1).as_dict(), out="first")
    client, (first,) = mlflow_runs()
    client.delete_experiment(first.info.experiment_id)
    rain.train(small("dpg", seeds=5).as_dict(), out="second")
    (second,) = mlflow_runs()[1]
    assert second.data.params["seed"] == "5"
    assert client.get_experiment(second.info.experiment_id).name == f"{SCBC} (2)"
    assert "Cannot log" not in caplog.text
    assert Path("second/metrics.csv").exists()


def test_the_logged_policy_records_its_environment():
    import mlflow.pyfunc

    rain.train(small("dpg", seeds=1).as_dict(), out="run")
    (run,) = mlflow_runs()[1]
    model = f"{run.info.artifact_uri}/policy"
    requirements = Path(mlflow.pyfunc.get_model_dependencies(model)).read_text().split()
    assert {f"rain-climate=={rain.__version__}", f"numpy=={np.__version__}"} <= set(requirements)

    conda_file = Path(mlflow.pyfunc.get_model_dependencies(model, "conda"))
    dependencies = yaml.safe_load(conda_file.read_text())["dependencies"]
    assert f"python={platform.python_version()}" in dependencies
    assert {"pip": requirements} in dependencies

    flavour = mlflow.models.Model.load(str(conda_file.parent)).flavors["python_function"]
    virtualenv = yaml.safe_load(conda_file.with_name(flavour["env"]["virtualenv"]).read_text())
    assert virtualenv["python"] == platform.python_version()
    assert virtualenv["dependencies"] == ["-r requirements.txt"]


@pytest.mark.parametrize("is_from_earlier_release", [False, True])
@pytest.mark.parametrize("transfer", [shutil.move, shutil.copytree])
@pytest.mark.slow
def test_artifacts_follow_a_moved_or_copied_store(transfer, is_from_earlier_release):
    log(LOGS, record("first"), record("unfinished", status="KILLED"))
    if is_from_earlier_release:
        execute(LOGS, "DELETE FROM experiment_tags WHERE key LIKE 'rain.%'")
    destination = Path("my 100% archive/logs")
    transfer(LOGS, destination)
    original = files_under(LOGS)

    log(destination, record("unfinished"), record("later"))

    assert_artifacts_are_within(destination, ["first", "unfinished", "later"])
    assert files_under(LOGS) == original


@pytest.mark.slow
def test_a_run_resumed_in_a_copy_logs_to_the_copy():
    run = rain.train(small("dpg", seeds=1).as_dict())
    shutil.copytree(LOGS, "copy")
    original = files_under(LOGS)

    rain.resume(Path("copy", run.path.name), steps=600)

    assert files_under(LOGS) == original
    (logged,) = mlflow_runs(uri_of(Path("copy")))[1]
    assert logged.data.tags["steps"] == "600"


@pytest.mark.slow
def test_a_new_store_can_take_the_place_of_a_moved_one(caplog):
    log(LOGS, record("first"))
    LOGS.rename("archive")
    log(LOGS, record("second"))
    assert not caplog.text
    assert_artifacts_are_within(LOGS, ["second"])


@pytest.mark.slow
def test_the_command_mends_a_store_whose_artifacts_were_left_behind(capsys):
    from rain.runs import mlflow_relocation

    log(LOGS, record())
    client, (run,) = mlflow_runs()
    client.create_registered_model("best")
    client.create_model_version("best", run.info.artifact_uri)
    archive = Path("archive")
    archive.mkdir()
    shutil.copy(LOGS / "mlflow.db", archive)

    mlflow_relocation.main(["archive"])
    shutil.rmtree(LOGS)

    assert "archive" in capsys.readouterr().out
    assert_artifacts_are_within(archive, ["first"])
    registered = MlflowClient(uri_of(archive)).get_model_version_download_uri("best", "1")
    assert registered == artifact_folders(archive)["first"]
    with pytest.raises(rain.RainError, match="no MLflow store"):
        mlflow_relocation.main(["nowhere"])
    Path("mlflow.db").write_text("This is not a database.")
    with pytest.raises(rain.RainError, match="Cannot update"):
        mlflow_relocation.main(["."])


@pytest.mark.slow
def test_an_artifact_location_that_the_user_chose_is_kept():
    log(LOGS, replace(record("other"), experiment="land"))
    chosen = Path("scratch/artifacts").resolve().as_uri()
    mlflow_runs()[0].create_experiment("ocean", chosen)
    log(LOGS, record("first"))
    log(LOGS, record("second"))
    folders = artifact_folders(LOGS)
    assert folders["first"].startswith(chosen)
    assert folders["second"].startswith(chosen)


def fail_when(monkeypatch, is_failing, methods, after_acting=False):
    """Make some of the client's requests fail whenever `is_failing()` is true.

    With `after_acting`, the store does what it was asked, and only its answer is lost.
    """

    def unreliable(request):
        def attempt(*arguments, **keywords):
            if not is_failing():
                return request(*arguments, **keywords)
            if after_acting:
                request(*arguments, **keywords)
            raise MlflowException("The server is restarting.")

        return attempt

    for name in methods:
        monkeypatch.setattr(MlflowClient, name, unreliable(getattr(MlflowClient, name)))


def first_calls(count):
    """Return a function that is true for its first `count` calls."""
    answers = iter([True] * count)
    return lambda: next(answers, False)


@pytest.mark.parametrize("after_acting", [False, True])
@pytest.mark.parametrize(("method", "failures"), [("create_run", 1), ("log_batch", 4)])
@pytest.mark.slow
def test_a_brief_failure_at_the_end_loses_nothing_and_logs_nothing_twice(
    method, failures, after_acting, monkeypatch, caplog
):
    fail_when(monkeypatch, first_calls(failures), [method], after_acting)
    log(LOGS, record(points=1000))
    assert logged_steps() == list(range(1000))
    assert_artifacts_are_within(LOGS, ["first"])
    assert not caplog.text


@pytest.mark.slow
def test_a_server_that_fails_every_other_request_gets_everything(monkeypatch):
    answers = iter([True, False] * 100)
    methods = ["get_experiment_by_name", "search_runs", "log_batch", "set_terminated"]
    with monkeypatch.context() as patch:
        fail_when(patch, lambda: next(answers), methods)
        log(LOGS, record())
    assert logged_steps() == [0, 1, 2]


def test_sending_never_waits_and_is_retried_during_training(monkeypatch):
    is_released = threading.Event()
    is_written = threading.Event()
    is_failing = first_calls(4)
    log_batch = MlflowClient.log_batch

    def hang_then_fail(*arguments):
        assert is_released.wait(60)
        if is_failing():
            raise MlflowException("The request timed out.")
        log_batch(*arguments)
        is_written.set()

    monkeypatch.setattr(MlflowClient, "log_batch", hang_then_fail)
    with Tracker().open(LOGS.resolve()) as tracker:
        for points in (1, 2, 3):
            tracker.send([record(points=points, status="RUNNING")])
        is_released.set()
        assert is_written.wait(15)
    assert logged_steps() == [0, 1, 2]


def test_an_interrupted_command_does_not_wait_for_a_failing_server(monkeypatch, caplog):
    monkeypatch.setattr(mlflow_tracker, "PATIENCE_SECONDS", 3600, raising=False)
    fail_when(monkeypatch, lambda: True, ["create_run"])
    with pytest.raises(KeyboardInterrupt), Tracker().open(LOGS.resolve()) as tracker:
        tracker.send([record()])
        raise KeyboardInterrupt
    assert len(caplog.messages) == 1


def test_ipython_is_imported_before_the_thread_talks_to_a_server(monkeypatch):
    # Matplotlib fails if it draws while another thread is part of the way through that import.
    Path("IPython.py").write_text("import threading\nimporter = threading.current_thread()\n")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:1")  # never contacted
    store = mock.Mock(write=lambda _: importlib.import_module("IPython"))
    monkeypatch.setattr("rain.runs.mlflow_store.Store", lambda _: store)
    with mock.patch.dict(sys.modules):
        sys.modules.pop("IPython", None)
        log(LOGS, record())
        assert sys.modules["IPython"].importer is threading.current_thread()


def test_the_warning_keeps_the_remedy_that_mlflow_gives(monkeypatch, caplog):
    monkeypatch.setattr(mlflow_tracker, "PATIENCE_SECONDS", 0, raising=False)
    log(LOGS, record())
    outdated = shutil.copytree(LOGS, Path("outdated"))
    execute(outdated, "UPDATE alembic_version SET version_num = '451aebb31d03'")
    log(outdated, record())
    (message,) = caplog.messages
    assert "run 'mlflow db upgrade <database_uri>' to migrate" in message
    assert "--resume" in message


@pytest.mark.slow
def test_the_examples_in_the_manual_run():
    rain.train(small("dpg").as_dict())
    page = (ROOT / "docs/how-to/mlflow.md").read_text()
    names = {}
    try:
        for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
            exec(example, names)
    finally:
        names["mlflow"].set_tracking_uri(None)
    assert names["actions"].shape == (2, 1)
