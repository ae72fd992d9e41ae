"""RAIN on a real Slurm cluster of two nodes, which two_nodes.sh makes out of namespaces."""

import os
import re
import shlex
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from lightning import Callback, Trainer

import rain
from rain.envs.factory import make_model
from rain.rollouts.rollout import training_seed
from tests.coupling import whole_job
from tests.coupling.points import MPIRUN, expected, program, sent_by
from tests.coupling.test_ranks import built_for_mpi
from tests.helpers import ROOT, built, read_csv, saved_run, small, trained
from tests.programs import build, needs_mpi
from tests.servers import BIN, call_command, isolated, processes_marked

CLUSTER = [Path(__file__).with_name("two_nodes.sh")]
CRAWLING = f"{Path(__file__).with_name('crawling.py')}:problem"
SRUN = ["srun", "--mpi=pmix", "-N2", "-n2"]


def why_no_cluster():
    missing = [name for name in ("slurmctld", "slurmd", "munged", "ip") if not shutil.which(name)]
    if missing:
        return f"not installed: {', '.join(missing)}"
    namespaces = ["unshare", "--pid", "--fork", "--mount-proc", "--net", "true"]
    if os.geteuid() or subprocess.run(namespaces, check=False).returncode:
        return "it takes root, and the right to make namespaces"
    return None


pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(bool(reason := why_no_cluster()), reason=f"no Slurm cluster: {reason}"),
]


def in_a_job_on(node):
    """Return what starts a command on a node, in a job that has both."""
    return [*CLUSTER, "on_node", node, "salloc", "-N2"]


def history_of(problem):
    algorithm = trained(small("sac", {"learning_starts": 5}, env=problem, steps=14, seeds=1))
    algorithm.close()
    assert not algorithm.history.failures
    return algorithm.history.episodes, algorithm.history.evaluations


def train_on_one_rank_and_on_two_nodes(executable):
    on_each_node = "sh", "-c", f'hostname >> {Path.cwd()}/hosts; exec "$0"', executable
    one = history_of(program(build("chunks.F90", "one"), points=23))
    for launcher in SRUN, [*MPIRUN, "2", "--map-by", "node"]:
        Path("hosts").write_text("")
        assert history_of(program(*launcher, *on_each_node, points=23)) == one
        assert set(Path("hosts").read_text().split()) == {"node1", "node2"}


@needs_mpi
def test_two_nodes_give_the_returns_of_one_rank():
    executable = str(built_for_mpi("mpi_f08"))
    isolated(train_on_one_rank_and_on_two_nodes, executable, prefix=in_a_job_on("node1"))


def trace_each_node(executable):
    traced = f'exec strace -f -e trace=open,openat -o {Path.cwd()}/opened.$(hostname) "$0"'
    problem = program(*SRUN, "sh", "-c", traced, executable)
    np.testing.assert_array_equal(sent_by(problem), expected(5))


@needs_mpi
@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
def test_only_the_rank_on_rains_node_opens_a_pipe_though_it_is_not_rank_0():
    isolated(trace_each_node, str(built_for_mpi("c")), prefix=in_a_job_on("node2"))
    assert "/hello" in Path("opened.node2").read_text()
    assert "/run/scratch/rain-" not in Path("opened.node1").read_text()


def expect_refusal(executable, message):
    with pytest.raises(rain.RainError, match=message):
        make_model(program(*SRUN, executable))


@needs_mpi
def test_where_no_rank_can_reach_rain_it_says_what_to_do():
    with_mpi = str(built_for_mpi("mpi"))
    plain = str(build("points.F90", "plain", "-DMPI", compiler="mpif90"))
    on_login_node = [*CLUSTER, "salloc", "-N2"]
    isolated(expect_refusal, with_mpi, "Start RAIN on one of their nodes", prefix=on_login_node)
    on_node1 = in_a_job_on("node1")
    isolated(expect_refusal, plain, "not on the node that runs RAIN.*--mpi", prefix=on_node1)


def train_through_a_fault(executable, fault):
    options = {"fault": fault, "bad_seed": training_seed(2, 0)}
    problem = program(*SRUN, executable, options=options, timeout=15)
    algorithm = trained(small("sac", env=problem, steps=8, retries=1))
    algorithm.close()
    assert list(algorithm.history.failures) == [2]
    assert ("crashed" if fault == 1 else "hung") in algorithm.history.failures[2][1]
    assert len(algorithm.history.episodes[0]) == 1
    # The job is still running, so Slurm has not cleared up in RAIN's place.
    Path("trained").touch()
    while not Path("looked").exists():
        time.sleep(0.1)


def watch_a_fault(executable, fault):
    os.environ["RAIN_TEST_MARK"] = "far"
    command = call_command(train_through_a_fault, executable, fault)
    job = subprocess.Popen(["on_node", "node1", "salloc", "-N2", *command])
    most_ranks = 0
    while not Path("trained").exists():
        assert job.poll() is None
        most_ranks = max(most_ranks, len(processes_marked("far", having="PMIX_RANK")))
        time.sleep(0.5)
    left = processes_marked("far", having="RAIN_COUPLER")
    Path("looked").touch()
    assert job.wait() == 0
    assert most_ranks >= 2
    assert not left


@needs_mpi
@pytest.mark.parametrize("fault", [1, 2], ids=["dies", "hangs"])
def test_a_fault_on_the_far_node_costs_one_seed_and_leaves_no_process(fault):
    isolated(watch_a_fault, str(built_for_mpi("mpi")), fault, prefix=CLUSTER)


def run_from_a_job_step(executable):
    np.testing.assert_array_equal(sent_by(program(*SRUN, executable, timeout=60)), expected(5))


@needs_mpi
def test_rain_may_be_a_rank_of_a_job_step_that_holds_every_cpu():
    step = ["salloc", "-N2", "--exclusive", "srun", "--mpi=pmix", "-N1", "-n1", "-c2"]
    isolated(run_from_a_job_step, str(built_for_mpi("mpi")), prefix=[*CLUSTER, *step])


def submit(*arguments):
    """Submit a batch job from the login node, and return its number."""
    os.environ["PATH"] = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    command = ["sbatch", "--parsable", "--output=job.log", "--open-mode=append", *arguments]
    return subprocess.check_output(command, text=True).strip()


def job_field(job, name):
    said = subprocess.check_output(["scontrol", "show", "job", job], text=True)
    return said.split(f" {name}=")[1].split()[0]


def wait_for_end(job):
    while (state := job_field(job, "JobState")) not in ("COMPLETED", "FAILED", "TIMEOUT"):
        if state == "PENDING":  # Slurm would hold a requeued job back for a while
            subprocess.run(["scontrol", "update", f"job={job}", "StartTime=now"], check=False)
        time.sleep(0.5)
    assert state == "COMPLETED", Path("job.log").read_text()


def submit_to_ray(line):
    os.environ |= {"RAIN_GPUS_PER_NODE": "0", "RAY_worker_niceness": "0"}
    small_cluster = ["--nodes=2", "--cpus-per-task=2", "--gpus-per-node=0"]
    script = ROOT / "examples/paper_cluster.sbatch"
    wait_for_end(submit(*small_cluster, script, *line.split()))
    log = Path("job.log").read_text()
    assert not re.search(r"(srun|slurmstepd): error|Traceback", log), log


TWO_PROBLEMS = """
import socket
from dataclasses import replace
import rain
from tests import toys

def build(forcing=0.0):
    with open("{folder}/python-hosts", "a") as hosts:
        print(socket.gethostname(), file=hosts)
    return toys.Slabs(forcing)

in_python = replace(toys.SLABS, build=build)
command = ["sh", "-c", 'hostname >> {folder}/program-hosts; exec "$0"', "{folder}/model"]
program = rain.Program(command, in_python.parameters, [2, 4], 40, scenarios=in_python.scenarios)
"""


def test_copies_spread_over_ray_give_the_results_of_one_machine():
    build("slabs.f90", ".")
    Path("slabs.py").write_text(TWO_PROBLEMS.format(folder=Path.cwd()))
    isolated(submit_to_ray, f"{whole_job.__name__} spread", prefix=CLUSTER)
    for hosts in "program-hosts", "python-hosts":
        assert set(Path(hosts).read_text().split()) == {"node1", "node2"}
    isolated(whole_job.main, "here")
    for name in whole_job.PROBLEMS:
        for file in "episodes.csv", "baselines.json", "verification.csv":
            assert Path("spread", name, file).read_text() == Path("here", name, file).read_text()


def test_a_sweep_ends_with_no_error_from_srun():
    line = "rain.tune --config dpg_scbc --steps 200 --trials 2 --max_concurrent 1 --out sweep"
    isolated(submit_to_ray, line, prefix=CLUSTER)
    assert len(read_csv("sweep/trials.csv")) == 2


def fit_past_the_time_limit():
    limit = ["--time=2", "--signal=B:USR1@45", "--requeue"]
    fit = f"rain fit --algorithm sac --env {CRAWLING} --steps 3000 --out run"
    job = submit(*limit, f"--wrap=exec {fit}")
    wait_for_end(job)
    assert job_field(job, "Restarts") == "1"


def test_a_fit_that_reaches_the_time_limit_is_requeued_and_ends_as_an_unbroken_one():
    isolated(fit_past_the_time_limit, prefix=CLUSTER)
    second_run = Path("job.log").read_text().partition("This job was requeued")[2]
    resumed_at = int(re.search(r"(\d+)/3000", second_run)[1])
    assert 0 < resumed_at < 3000
    unbroken = saved_run(rain.Run("run").config, "unbroken")
    assert rain.Run("run").returns == unbroken.returns
    assert read_csv("run/episodes.csv") == read_csv("unbroken/episodes.csv")


def fit_under_own_trainer(name):
    algorithm = built(small("sac", env=CRAWLING, seeds=1, eval_interval=150))

    class NoteProgress(Callback):
        def on_train_batch_end(self, *_):
            if algorithm.history.steps > 70:
                Path("learning").touch()

    Trainer(logger=False, enable_progress_bar=False, callbacks=NoteProgress()).fit(algorithm)
    history = algorithm.history
    Path(name).write_text(repr((history.episodes, history.evaluations)))


def warn_a_users_trainer():
    Path("run").mkdir()
    command = shlex.join(call_command(fit_under_own_trainer, "requeued"))
    job = submit("--requeue", "--ntasks-per-node=1", f"--wrap=srun {command}")
    while not Path("learning").exists():
        assert job_field(job, "JobState") != "FAILED", Path("job.log").read_text()
        time.sleep(0.1)
    subprocess.run(["scancel", "--signal=USR1", job], check=True)
    wait_for_end(job)
    assert job_field(job, "Restarts") == "1"


def test_so_does_one_under_a_users_own_trainer():
    isolated(warn_a_users_trainer, prefix=CLUSTER)
    assert list(Path().glob("hpc_ckpt_*.ckpt"))
    fit_under_own_trainer("unbroken")
    assert Path("requeued").read_text() == Path("unbroken").read_text()
