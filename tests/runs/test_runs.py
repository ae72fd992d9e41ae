"""`rain.fit`, `rain.evaluate` and the Python API, as a user meets them."""

import socket
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import rain
from rain import evaluate
from rain.config.yaml_file import read_yaml
from tests.helpers import SCBC, command, mlflow_runs, read_csv, saved_run, small

FLAGS = "--config tqc_scbc --steps 3000 --eval_interval 1000 --seeds 1,4"


def test_rain_fit_from_its_flags_to_its_folder():
    output = command(f"fit {FLAGS} --out first")
    for text in (
        "100%",
        "Default physics",
        "-1.118",
        "threshold",
        "-0.25",
        "Best constant",
        "mlflow ui",
        "/#/experiments/1/runs",
        "Device: cpu",
    ):
        assert text in output
    assert not any(noise in output for noise in ("Warning", "INFO", "GPU available"))
    files = {"config.yaml", "last.ckpt", "best.ckpt", "learning_curve.png", "episodes.csv"}
    assert files <= {path.name for path in Path("first").iterdir()}
    assert "torchrl" in read_yaml(Path("first/config.yaml"))["provenance"]["versions"]

    rows = [row for row in read_csv("first/episodes.csv") if row["seed"] == "4"]
    assert [int(row["step"]) for row in rows] == list(range(200, 3001, 200))
    assert [row["step"] for row in rows if row["eval_return"]] == ["1000", "2000", "3000"]
    assert float(rows[-1]["eval_return"]) > -0.25

    client, runs = mlflow_runs()
    assert sorted(run.data.params["seed"] for run in runs) == ["1", "4"]
    (logged,) = [run for run in runs if run.data.params["seed"] == "4"]
    assert (logged.info.status, logged.data.params["n_quantiles"]) == ("FINISHED", "25")
    curve = client.get_metric_history(logged.info.run_id, "train_return")
    assert [p.value for p in sorted(curve, key=lambda p: p.step)] == [
        float(r["train_return"]) for r in rows
    ]

    before = Path("first/episodes.csv").read_bytes()
    assert "never overwrites" in command(f"fit {FLAGS} --out first", code=2)
    again = rain.train("first/config.yaml", progress=False)
    assert (
        (again.path / "episodes.csv").read_bytes()
        == before
        == Path("first/episodes.csv").read_bytes()
    )
    assert again.path.parent == Path("lightning_logs")


def test_an_unreachable_mlflow_costs_nothing_and_is_caught_up_later(monkeypatch, caplog):
    monkeypatch.setattr("rain.runs.mlflow_tracker.PATIENCE_SECONDS", 0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv(
            "MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{closed.getsockname()[1]}"
        )
        run = rain.train(small("dpg").as_dict(), out="run", progress=False)
    assert "Cannot log to MLflow" in caplog.text
    assert "secret" not in caplog.text + Path("run/config.yaml").read_text()
    assert run.episodes["step"].max() == 400
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{Path.cwd()}/elsewhere.db")
    rain.resume("run", progress=False)
    logged = (each.data for each in mlflow_runs(uri)[1])
    assert {int(d.params["seed"]): d.metrics["eval_return"] for d in logged} == run.returns


def test_load_policy_gives_the_recorded_returns():
    import gymnasium

    run = saved_run(small("sac", steps=1000, eval_interval=200), "run")
    evaluations = run.episodes.groupby("seed")["eval_return"]
    for checkpoint, expected in (("last", evaluations.last()), ("best", evaluations.max())):
        policy, env = rain.load_policy("run", seed=2, checkpoint=checkpoint), gymnasium.make(SCBC)
        observation, total = env.reset()[0], 0.0
        for _ in range(200):
            observation, reward, *_ = env.step(policy(observation))
            total += reward
        assert total == pytest.approx(expected[2], rel=1e-4)
    assert policy(np.zeros((5, 3, 1))).shape == (5, 3, 1)
    with pytest.raises(rain.RainError, match="no seed 9; it has 1-2"):
        rain.load_policy("run", seed=9)
    with pytest.raises(rain.RainError, match="shape"):
        policy([1.0, 2.0])


def test_evaluate_writes_trajectories_with_units(capsys):
    run = saved_run(small("td3"), "run")
    evaluate.main(["run", "--animation", "agent.gif"])
    printed = capsys.readouterr().out
    assert f"{run.returns[2]:.10g}" in printed
    assert "Best constant action" in printed
    with xr.open_dataset("run/trajectory.nc") as data:
        assert data["heating"].units == "100 K/step"
        assert data["reward"].sel(seed=2).sum().item() == pytest.approx(run.returns[2])
        first_state = data["temperature"].sel(seed=2, episode=1, step=0).item()
        assert data["heating"].sel(seed=2, episode=1, step=1) == pytest.approx(
            run.policy(2)([first_state])[0]
        )
    rows = read_csv("run/trajectory.csv")
    total = sum(float(row["reward [(100 K)^2]"] or 0) for row in rows if row["seed"] == "2")
    assert total == pytest.approx(run.returns[2])
    assert Image.open("agent.gif").n_frames > 20


def test_episodes_that_end_early_are_counted_to_their_ends(capsys):
    run = saved_run(small("ppo", env="tests.probes:EndsEarly-v0", eval_episodes=3), "run")
    rows = run.episodes.query("seed == 1")
    assert len(set(rows["step"].diff())) > 3
    assert rows["eval_step"].dropna().tolist() == [400]
    evaluate.main(["run"])
    assert f"{run.returns[1]:.10g}" in capsys.readouterr().out


@pytest.mark.slow
def test_when_every_seed_fails_the_command_says_so():
    output = command(
        "fit --algorithm dpg --steps 400 --algorithm.reward_scale 1e38 --out run", code=2
    )
    assert "Seed 1 failed at step" in output
    assert [row["status"] for row in read_csv("run/episodes.csv")] == ["failed"]


def test_a_missing_device_is_refused_before_anything_is_written():
    with pytest.raises(rain.RainError, match="no device 'cuda:63'"):
        rain.train("tqc_scbc", device="cuda:63", out="run")
    assert not Path("run").exists()
