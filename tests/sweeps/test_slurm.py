"""The SLURM script, on real Ray nodes."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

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
shift 3
echo $$ >> nodes.pids
extra=(--object-store-memory=100000000)
[[ $* == *--head* ]] && extra+=(--temp-dir="$RAY_FOLDER") || extra+=(--node-ip-address="$node")
exec "$@" "${extra[@]}"
"""


@needs_namespace
def test_the_slurm_script_on_two_nodes_one_of_which_dies(tmp_path):
    # A real cluster listens on every address and looks up names, so it gets a network of its own.
    code = f"from {__name__} import two_node_sweep; two_node_sweep()"
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run([*ISOLATED, sys.executable, "-c", code], env=variables, check=False)
    assert result.returncode == 0, Path("servers.log").read_text()[-3000:]


def two_node_sweep():
    for name, text in {
        "srun": SRUN,
        "scontrol": "#!/bin/sh\necho 127.0.0.2; echo 127.0.0.3\n",
    }.items():
        Path(name).write_text(text)
        Path(name).chmod(0o755)
    sweep = f"rain.tune {QUICK} --steps 16000 --trials 30 --objective paper --prune false"
    with mlflow_server() as uri, tempfile.TemporaryDirectory(dir="/tmp") as ray_folder:
        variables = {
            "PATH": os.pathsep.join([str(Path.cwd()), str(BIN), os.environ["PATH"]]),
            "RAY_worker_niceness": "0",
            "RAY_FOLDER": ray_folder,
            "RAIN_RAY_PORT": str(free_port()),
            "RAIN_GPUS_PER_NODE": "1",
            "SLURM_CPUS_PER_TASK": "1",
            "SLURM_JOB_NODELIST": "both",
            "MLFLOW_TRACKING_URI": uri,
        }
        script = ["bash", ROOT / "examples/paper_cluster.sbatch", *sweep.split(), "--out", "sweep"]
        with background(script, **variables) as job:
            wait_for(
                lambda: len({json.loads(p.read_text())["node"] for p in finished_trials()}) == 2,
                job,
            )
            worker = psutil.Process(int(Path("nodes.pids").read_text().split()[1]))
            kill_tree(worker)
            assert job.wait(timeout=300) == 0, Path("servers.log").read_text()
        rows = read_csv("sweep/trials.csv")
        assert [row["status"] for row in rows] == ["complete"] * 30
        assert any(row["retries"] != "0" for row in rows)
        assert len(mlflow_runs(uri)[1]) == 31
    assert not Path("lightning_logs").exists()
    best = trained(load_config("sweep/best.yaml")).history.episodes[0][-1][1]
    assert best == max(float(row["objective"]) for row in rows)
