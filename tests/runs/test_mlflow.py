import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rain
from tests.helpers import SCBC, mlflow_runs, small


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
