"""Test `rain tune` from end to end, on real Ray."""

import os
import re
import shutil
import signal
from pathlib import Path

import psutil
import pytest

from rain.config.loading import load_config
from rain.sweeps.optuna_study import study_of
from rain.sweeps.sweep import Sweep
from tests.helpers import (
    ONE_WORKER,
    ROOT,
    command,
    finish,
    mlflow_runs,
    read_csv,
    start,
    trained,
    wait_for,
)
from tests.servers import (
    ISOLATED,
    free_port,
    needs_namespace,
    processes_marked,
)

QUICK = "--algorithm dpg --algorithm.actor_critic_layer_size 32 --steps 800 --seeds 1-2"


def finished_trials(folder="sweep"):
    return sorted(Path(folder, "trials").glob("0*.json"))


def assert_no_process_left(mark):
    _, still_alive = psutil.wait_procs(processes_marked(mark), timeout=60)
    assert not still_alive


@needs_namespace
@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
@pytest.mark.slow
def test_a_sweep_and_a_run_touch_only_loopback(tmp_path):
    strace = "strace -f -qq --seccomp-bpf -e trace=connect,bind,sendto -A -o calls"
    home = tmp_path / "home"
    home.mkdir()
    options = {"prefix": [*ISOLATED, *strace.split()], "HOME": str(home)}
    command(f"tune {QUICK} --trials 2 {ONE_WORKER} --out sweep", **options)
    column = "--env RadiativeConvectiveModel-v0 --steps 20 --episode_budget 8"
    command(f"fit --config sweep/best.yaml {column}", **options)
    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', Path("calls").read_text()))
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert "htons(53)" not in Path("calls").read_text()
    assert not [path for path in home.iterdir() if "ray" in path.name]


@pytest.mark.slow
def test_a_sweep_survives_interruptions_and_its_best_trial_reproduces(tmp_path):
    mark = {"RAIN_TEST_MARK": str(tmp_path)}
    # A reward scale of 1e38 overflows, so those trials fail.
    space = "{reward_scale: [1, 2, 3, 1e38]}"
    process = start(f"tune {QUICK} --trials 1000 --out sweep --space", space, **mark)
    wait_for(lambda: len(finished_trials()) >= 6, process)
    os.killpg(process.pid, signal.SIGINT)
    assert "--resume sweep" in finish(process, 130)
    assert_no_process_left(str(tmp_path))

    count = len(finished_trials())
    process = start(f"tune --resume sweep {ONE_WORKER}", **mark)
    wait_for(lambda: len(finished_trials()) >= count + 3, process)
    process.kill()
    process.wait()
    assert_no_process_left(str(tmp_path))

    kept = {path: path.read_bytes() for path in finished_trials()}
    total = max(30, len(kept) + 3)
    output = command(f"tune --resume sweep --trials {total} {ONE_WORKER}", **mark)
    assert "Best constant action" in output
    assert_no_process_left(str(tmp_path))
    assert all(path.read_bytes() == text for path, text in kept.items())
    rows = read_csv("sweep/trials.csv")
    assert len({row["learning_rate"] for row in rows}) == len(rows) == total
    assert {row["status"] for row in rows} == {"complete", "pruned", "failed"}
    assert len(study_of(Sweep(Path("sweep"))).trials) == total
    assert all(Path("sweep", name).exists() for name in ("history.png", "importance.png"))

    best = max(float(row["objective"]) for row in rows if row["status"] == "complete")
    assert trained(load_config("sweep/best.yaml")).history.final_returns.mean() == best

    _, runs = mlflow_runs()
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    assert (parent.info.status, parent.data.metrics["best_objective"]) == ("FINISHED", best)
    ended = [run for run in runs if run.data.tags.get("status") in {"complete", "pruned", "failed"}]
    children = {run.info.run_name: run for run in ended}
    assert len(children) == len(ended) == total
    for row in rows:
        child = children[f"trial {row['trial']}"].data
        assert child.tags["mlflow.parentRunId"] == parent.info.run_id
        assert child.tags["status"] == row["status"]
        assert child.params["learning_rate"] == row["learning_rate"]


@pytest.mark.slow
def test_when_every_trial_crashes_or_raises_the_command_says_why():
    Path("doomed.py").write_text(
        "import os, sys, climlab, rain\n"
        "def build():\n"
        "    if 'rain.sweeps.trial' in sys.modules:\n"
        "        if not os.path.exists(__file__ + '.crashed'):\n"
        "            open(__file__ + '.crashed', 'w').close()\n"
        "            os._exit(1)\n"
        "        raise OSError('no licence here')\n"
        "    return climlab.EBM(num_lat=4)\n"
        "problem = rain.Problem(build, [rain.Parameter('LW.A', 200, 220, 210)], 'Ts', 0, 5)\n"
    )
    output = command(
        f"tune {QUICK} --env doomed.py:problem --trials 2 {ONE_WORKER} --out sweep", code=2
    )
    assert "2 failed" in output
    assert "no licence here" in output
    assert sorted(row["retries"] for row in read_csv("sweep/trials.csv")) == ["0", "1"]


def test_an_absent_cluster_is_reported_at_once():
    output = command(f"tune {QUICK} --address 127.0.0.1:{free_port()} --out sweep", code=2)
    assert "No Ray cluster answers" in output
    assert not Path("sweep").exists()


def test_a_sweep_stored_in_format_1_opens():
    shutil.copytree(ROOT / "tests/stored/format-1/sweep", "sweep")
    recorded = read_csv("sweep/trials.csv")
    sweep = Sweep(Path("sweep"))
    sweep.save()
    assert read_csv("sweep/trials.csv") == recorded
    written = load_config("sweep/best.yaml")
    assert written == sweep.best_config.model_copy(update={"tune": written.tune})
    assert study_of(sweep).best_value == sweep.best.objective
