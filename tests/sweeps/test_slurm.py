"""Test examples/paper_cluster.sbatch, with stand-ins for Slurm's commands and real Ray nodes."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from rain.config.loading import load_config
from tests.helpers import ROOT, mlflow_runs, read_csv, trained, wait_for
from tests.servers import (
    BIN,
    ISOLATED,
    background,
    free_port,
    kill_tree,
    mlflow_server,
    needs_namespace,
)
from tests.sweeps.test_sweeps import QUICK, finished_trials

# Stand-ins for SLURM's commands, which run every "node" here and note its process.
SRUN = """#!/bin/bash
node=${3#--nodelist=}
shift 4
echo $$ >> nodes.pids
extra=(--object-store-memory=100000000)
[[ $* == *--head* ]] && extra+=(--temp-dir="$RAY_FOLDER") || extra+=(--node-ip-address="$node")
exec "$@" "${extra[@]}"
"""
SCONTROL = "#!/bin/sh\necho 127.0.0.2; echo 127.0.0.3\n"
# These start nothing, and note their arguments. The driver ends once both nodes are asked for.
NOTING_SRUN = """#!/bin/bash
echo "${*//[[:space:]]/ }" >> srun.calls
"""
NOTING_PYTHON = """#!/bin/bash
[[ $1 == -c ]] && exec echo 127.0.0.2
printf '%s\\n' "$@" > driver.call
until [[ $(grep -sc "" srun.calls) == 2 ]]; do sleep 0.01; done
"""
PAPERS = {"cpus_per_trial": "1", "gpus_per_trial": "0.25", "max_concurrent": "32"}


def write_programs(**programs):
    for name, text in programs.items():
        Path(name).write_text(text)
        Path(name).chmod(0o755)


def submit(*arguments, **variables):
    """Run the script, and return the arguments that it gave to `python -m rain.tune`."""
    write_programs(srun=NOTING_SRUN, scontrol=SCONTROL, python=NOTING_PYTHON)
    path = os.pathsep.join([str(Path.cwd()), os.environ["PATH"]])
    subprocess.run(
        ["bash", ROOT / "examples/paper_cluster.sbatch", "rain.tune", *arguments],
        env={"PATH": path, "HOME": str(Path.cwd()), "SLURM_JOB_NODELIST": "both", **variables},
        check=True,
        timeout=60,
    )
    given = Path("driver.call").read_text().splitlines()
    assert given[:2] == ["-m", "rain.tune"]
    return given[2:]


def resource_flags(arguments):
    """Return the resources that flags set. As in RAIN, the last of a repeated flag counts."""
    parser = argparse.ArgumentParser(argument_default=argparse.SUPPRESS)
    for name in PAPERS:
        parser.add_argument(f"--{name}")
    return vars(parser.parse_known_args(arguments)[0])


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--config tqc_scbc", PAPERS),
        ("--gpus_per_trial 0", PAPERS | {"gpus_per_trial": "0"}),
        ("--gpus_per_trial=0.5", PAPERS | {"gpus_per_trial": "0.5"}),
        (
            "--cpus_per_trial 4 --max_concurrent 3",
            PAPERS | {"cpus_per_trial": "4", "max_concurrent": "3"},
        ),
        ("--config mine.yaml", {"cpus_per_trial": "1", "max_concurrent": "32"}),
        ("--resume sweep", {}),
    ],
)
def test_the_papers_resources_fill_in_only_what_the_user_left_open(flags, expected):
    Path("mine.yaml").write_text("tune:\n  gpus_per_trial: 1\n  # max_concurrent: 2\n")
    given = submit(*flags.split(), "--space", "{n_critics: 2}", SLURM_GPUS_ON_NODE="2")
    assert resource_flags(given) == expected
    assert given[given.index("--space") + 1] == "{n_critics: 2}"


def test_each_node_gets_the_jobs_cpus_and_gpus():
    given = submit(SLURM_CPUS_PER_TASK="6")
    assert "gpus_per_trial" not in resource_flags(given)
    head, worker = Path("srun.calls").read_text().splitlines()
    for call in (head, worker):
        for_srun, for_ray = call.split(" env ")
        assert "--cpus-per-task=6" in for_srun.split()
        assert "--num-cpus=6 --num-gpus=0" in for_ray


@needs_namespace
@pytest.mark.slow
def test_the_slurm_script_on_two_nodes_one_of_which_dies(tmp_path):
    # A real cluster listens on every address and looks up names, so it gets a network of its own.
    code = f"from {__name__} import two_node_sweep; two_node_sweep()"
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run([*ISOLATED, sys.executable, "-c", code], env=variables, check=False)
    assert result.returncode == 0, Path("servers.log").read_text()[-3000:]


def nodes_that_finished_trials():
    return {json.loads(path.read_text())["node"] for path in finished_trials()}


def two_node_sweep():
    write_programs(srun=SRUN, scontrol=SCONTROL)
    sweep = f"rain.tune {QUICK} --steps 6000 --trials 20 --objective paper --prune false"
    with mlflow_server() as uri, tempfile.TemporaryDirectory(dir="/tmp") as ray_folder:
        variables = {
            "PATH": os.pathsep.join([str(Path.cwd()), str(BIN), os.environ["PATH"]]),
            "RAY_worker_niceness": "0",
            "RAY_health_check_period_ms": "1000",  # so that a dead node is missed sooner
            "RAY_FOLDER": ray_folder,
            "RAIN_RAY_PORT": str(free_port()),
            "RAIN_GPUS_PER_NODE": "1",
            "SLURM_CPUS_PER_TASK": "1",
            "SLURM_JOB_NODELIST": "both",
            "MLFLOW_TRACKING_URI": uri,
        }
        script = ["bash", ROOT / "examples/paper_cluster.sbatch", *sweep.split(), "--out", "sweep"]
        with background(script, **variables) as job:
            wait_for(lambda: len(nodes_that_finished_trials()) == 2, job)
            worker = psutil.Process(int(Path("nodes.pids").read_text().split()[1]))
            kill_tree(worker)
            assert job.wait(timeout=300) == 0, Path("servers.log").read_text()
        rows = read_csv("sweep/trials.csv")
        assert [row["status"] for row in rows] == ["complete"] * 20
        assert any(row["retries"] != "0" for row in rows)
        assert len(mlflow_runs(uri)[1]) == 21
    assert not Path("lightning_logs").exists()
    first_seeds_episodes = trained(load_config("sweep/best.yaml")).history.episodes[0]
    _, last_return = first_seeds_episodes[-1]
    assert last_return == max(float(row["objective"]) for row in rows)
