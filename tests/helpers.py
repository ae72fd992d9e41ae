"""Ways to run RAIN as a user does, and small settings that keep tests quick."""

import csv
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from rain.baselines.constant import Baselines
from rain.config.algorithms import settings_class
from rain.config.loading import load_config
from rain.config.shipped import ALGORITHMS
from rain.runs.options import Options
from rain.scoring.accumulator import score
from rain.scoring.plans import settled_plan

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
SCBC = "SimpleClimateBiasCorrection-v0"
AVG = f"{ROOT}/examples/avg.py:AVG"
QUICK = Options(unaltered=True)
ONE_WORKER = "--max_concurrent 1"  # each of Ray's takes seconds to import its libraries

every_algorithm = pytest.mark.parametrize("name", list(ALGORITHMS))
# Gymnasium's checker advises spaces of [-1, 1]. RAIN's are in physical units on purpose.
physical_spaces = pytest.mark.filterwarnings("ignore:.*Box (action|observation) space")
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data are absent")

_SMALL = {
    "actor_critic_layer_size": 32,
    "batch_size": 32,
    "learning_starts": 50,
    "num_steps": 64,
    "num_minibatches": 4,
    "update_epochs": 3,
    "n_quantiles": 9,
}


def small(name, algorithm=(), **settings):
    """Return a config small enough to train in a moment."""
    sizes = {
        key: value for key, value in _SMALL.items() if key in settings_class(name).model_fields
    }
    chosen = {"name": name, **sizes, **dict(algorithm)}
    return load_config({"steps": 400, "seeds": "1-2", "algorithm": chosen, **settings})


def built(config):
    """Return a config's LightningModule. As in a command, known kernels are not traced again."""
    from rain.runs.trainer import build_algorithm

    return build_algorithm(config, unaltered=True)


def trained(config):
    """Return a config's LightningModule after training, with no folder."""
    from rain.runs.trainer import fit

    algorithm = built(config)
    fit(algorithm)
    return algorithm


def saved_run(config, out):
    """Train a config into a folder, without MLflow."""
    from rain.runs import launch

    return launch.start(config.model_copy(update={"out": str(out)}), QUICK)


def resume(folder, **changes):
    from rain.runs import launch

    return launch.resume(Path(folder), changes, QUICK)


def start(line, *more, prefix=(), **variables):
    """Start `python -m rain.<line>`, able to import the tests' environments."""
    name, *arguments = line.split()
    # MLflow and others behave differently when they see that they are under test.
    inherited = {
        k: v for k, v in os.environ.items() if not k.startswith(("PYTEST", "CI", "MLFLOW"))
    }
    return subprocess.Popen(
        [*prefix, sys.executable, "-m", f"rain.{name}", *arguments, *map(str, more)],
        env=inherited | {"PYTHONPATH": str(ROOT)} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process, code=0):
    """Wait for a command, check how it ended, and return what it printed."""
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == code, output
    assert "Traceback" not in output, output
    return output


def command(line, *more, code=0, **options):
    return finish(start(line, *more, **options), code)


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.02)


def read_csv(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _stands_alone(run):
    """Return whether an MLflow run is a seed, a calibration, a sweep or a finished trial."""
    is_shared = "log_gain" in run.data.metrics and "seed" not in run.data.params
    is_shared |= "mean_eval_return" in run.data.metrics
    return not is_shared and run.data.tags.get("status") not in ("running", "stopped")


def mlflow_runs(uri=None, whole=False):
    """Return a client, and a store's runs. Baselines and seeds' parents are only in the `whole`."""
    from rain.runs.mlflow_store import MlflowClient

    client = MlflowClient(uri or f"sqlite:///{Path('lightning_logs/mlflow.db').resolve()}")
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    return client, [x for x in client.search_runs(experiments) if whole or _stands_alone(x)]


def baselines_holding(*values):
    """Return baselines whose best constant is given, and is taken to be exactly tuned."""
    action = {f"parameter{number}": float(value) for number, value in enumerate(values)}
    return Baselines(0.0, 0.0, action, own_error=0.0)


def settled_errors(model, policy):
    """Return the error of each copy's settled climate."""
    scores = score(model, policy, settled_plan(model), in_full=False)
    return [math.sqrt(each.residuals["trained"].cost.mean) for each in scores]
