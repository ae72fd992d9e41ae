"""Sweeps offer samplers, schedulers and options, and MLflow can compare what they give."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rain
from rain.config.loading import load_config
from rain.runs.mlflow_records import Record
from rain.runs.mlflow_tracker import Tracker
from rain.sweeps.population import explored
from rain.sweeps.space import search_space
from tests.helpers import ONE_WORKER, ROOT, command, mlflow_runs, read_csv, start, wait_for
from tests.research.networks import Awkward


@pytest.mark.slow
def test_mlflow_has_a_parent_baselines_models_and_the_commit():
    git = "git init -q && git -c user.name=a -c user.email=a@example.org commit -qm a --allow-empty"
    subprocess.run(git, shell=True, check=True)
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    settings = {"actor": Awkward, "engine": "eager", "progress": False}
    run = rain.train("dpg_scbc", steps=5, seeds="1-2", out="mine", **settings)
    rain.resume(run.path, **settings)  # which adds nothing

    client, runs = mlflow_runs(whole=True)
    named = {each.info.run_name: each for each in runs}
    assert len(runs) == len(named)
    assert named.keys() == {
        "mine",
        "seed 1 mine",
        "seed 2 mine",
        "best constant",
        "default physics",
    }
    seed = named["seed 2 mine"].data
    assert seed.tags["mlflow.parentRunId"] == named["mine"].info.run_id
    assert seed.tags["mlflow.source.git.commit"] == commit
    gains = {name: each.data.metrics["log_gain"] for name, each in named.items()}
    assert gains["seed 2 mine"] == math.log10(run.baselines.constant_return / run.returns[2])
    assert gains["mine"] == pytest.approx((gains["seed 1 mine"] + gains["seed 2 mine"]) / 2)
    assert gains["default physics"] < gains["best constant"] == 0

    import mlflow

    models = client.search_logged_models([named["mine"].info.experiment_id])
    assert sorted(each.name for each in models) == ["seed 1 mine", "seed 2 mine"]
    (model,) = [each for each in models if each.params["seed"] == "2"]
    loaded = mlflow.pyfunc.load_model(model.artifact_location)
    assert loaded.predict(np.array([[0.4]])) == pytest.approx(run.policy(2)([[0.4]]))


def test_a_name_that_mlflow_forbids_is_mended():
    names = ["eval_return", "KL(old, new)", "KL[old, new]", "../up", "a//b/"]
    curves = {name: [(1, float(number))] for number, name in enumerate(names)}
    with Tracker().open(Path("lightning_logs")) as tracker:
        tracker.send([Record("key", "run", "toy", "FINISHED", {"+4K": 1}, curves=curves)])
    (run,) = mlflow_runs()[1]
    assert run.info.status == "FINISHED"
    assert sorted(run.data.metrics.values()) == [0, 1, 2, 3, 4]
    assert run.data.metrics["KL_old_ new_"] == 1


@given(st.integers(0, 10**6))
def test_a_population_explores_within_its_space_and_leaves_shapes_alone(seed):
    space = search_space(load_config("td3_scbc"))
    values = {name: x[0] if isinstance(x, list) else x.high for name, x in space.dimensions.items()}
    changed = explored(values, space, np.random.default_rng(seed))
    for name, distribution in space.distributions().items():
        assert distribution._contains(distribution.to_internal_repr(changed[name]))
    assert changed["batch_size"] == values["batch_size"]


def test_an_option_that_the_model_lacks_is_refused_before_ray_starts():
    from rain import tune

    with pytest.raises(rain.RainError, match="forcng"):
        tune.main(
            [
                "--env",
                "Lorenz96-v0",
                "--algorithm",
                "dpg",
                "--space",
                "{env_options.forcng: [1, 2]}",
            ]
        )


@pytest.mark.slow
def test_population_based_training_hands_checkpoints_on_and_ends_with_a_run():
    flags = "--steps 600 --scheduler pbt --trials 4 --generations 3 --sampler random"
    command(f"tune --config dpg_scbc {flags} --out sweep {ONE_WORKER}")
    rows = {row["trial"]: row for row in read_csv("sweep/trials.csv")}
    assert [row["status"] for row in rows.values()] == ["continued"] * 8 + ["complete"] * 4
    for generation in "12":
        now = [row for row in rows.values() if row["generation"] == generation]
        parents = [rows[row["parent"]] for row in now]
        before = [row for row in rows.values() if int(row["generation"]) == int(generation) - 1]
        worst, *_, best = sorted(before, key=lambda row: float(row["objective"]))
        assert worst not in parents
        assert parents.count(best) == 2
        pairs = zip(now, parents, strict=True)
        assert sum(x["learning_rate"] != y["learning_rate"] for x, y in pairs) == 1
    run = rain.load_run("sweep/best")
    assert run.returns[1] == max(float(row["objective"]) for row in list(rows.values())[8:])
    assert sorted(run.history.evaluations) == [0, 200, 400, 600]


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "scheduler"), [("sobol", "median"), ("cmaes", "asha")])
def test_a_sweep_searches_options_and_networks_and_shows_trials_as_they_run(sampler, scheduler):
    Path("nets.py").write_text("from tests.research.networks import sequential")
    option = "env_options.physics_temperature: {low: 370, high: 390, step: 5}"
    space = f"{{{option}, actor_critic_layer_size: 32}}"
    flags = f"--steps 4000 --trials 5 --sampler {sampler} --scheduler {scheduler} {ONE_WORKER}"
    line = f"tune --config dpg_scbc {flags} --algorithm.actor nets.py:sequential --out sweep"
    process = start(line, "--space", space)
    database = Path("lightning_logs/mlflow.db")

    def is_shown():
        return database.exists() and any(
            run.info.run_name == "trial running" for run in mlflow_runs(whole=True)[1]
        )

    wait_for(is_shown, process)
    output = process.communicate()[0]
    assert process.returncode == 0, output
    rows = read_csv("sweep/trials.csv")
    assert not any(row["error"] for row in rows)
    assert len({row["env_options.physics_temperature"] for row in rows}) > 1
    best = rain.train("sweep/best.yaml", progress=False)
    assert best.returns[1] == max(float(x["objective"]) for x in rows if x["status"] == "complete")
    groups = {run.data.params["algorithm"] for run in mlflow_runs()[1] if "status" in run.data.tags}
    assert groups == {"dpg sweep"}


@pytest.mark.slow
def test_the_example_of_ones_own_tuner_changes_settings_at_a_checkpoint():
    example = ROOT / "examples/research/own_tuner.py"
    script = (
        "import runpy\n"
        "from rain.config.tune import Tune\n"
        "from rain.sweeps.cluster import ray_session, ray_settings\n"
        "with ray_settings(None), ray_session(None, Tune()):\n"
        f"    found = runpy.run_path('{example}', run_name='__main__')\n"
        "    for each in found['results']:\n"
        "        path = each.checkpoint.path + '/last.ckpt'\n"
        "        module = type(found['module']).load_from_checkpoint(path)\n"
        "        print(module.history.remarks_on(1))\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "learning_rate changed from" in done.stdout


def test_a_trial_that_ended_just_before_a_crash_gets_its_number():
    for name, status in [("trial running", "RUNNING"), ("trial 9", "FINISHED")]:
        with Tracker().open(Path("lightning_logs")) as tracker:
            tracker.send([Record("key", name, "toy", status, {})])
    _, (run,) = mlflow_runs()
    assert run.info.run_name == "trial 9"
