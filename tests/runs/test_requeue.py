"""Slurm's warning requeues the right job, in a fit and in a sweep."""

import os
import signal
from pathlib import Path

import pytest

from rain.runs import requeue
from rain.support.errors import Interrupted
from tests.helpers import ONE_WORKER, command, finish, read_csv, start, wait_for


@pytest.fixture
def slurm(monkeypatch):
    """Be in a job, whose scontrol only writes down what it is asked."""
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >> asked\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    return monkeypatch


def test_only_the_warned_task_of_an_array_is_requeued(slurm):
    slurm.setenv("SLURM_ARRAY_JOB_ID", "7")
    slurm.setenv("SLURM_ARRAY_TASK_ID", "2")
    with pytest.raises(Interrupted), requeue.requeued_when_warned():
        signal.raise_signal(signal.SIGUSR1)
    assert Path("asked").read_text() == "requeue 7_2\n"


@pytest.mark.slow
def test_a_warned_sweep_is_requeued_and_goes_on_in_its_folder(slurm):
    line = f"tune --config dpg_scbc --steps 4000 --trials 12 --prune false {ONE_WORKER}"
    process = start(line)
    wait_for(lambda: any(Path("lightning_logs").glob("*/trials/*.json")), process)
    process.send_signal(signal.SIGUSR1)
    assert "Stopped after" in finish(process, 128 + signal.SIGUSR1)
    assert Path("asked").read_text() == "requeue 7\n"
    command(line, SLURM_RESTART_COUNT="1")
    (table,) = Path("lightning_logs").glob("*/trials.csv")
    assert len(read_csv(table)) == 12
