"""Outlast Slurm's time limit: save on its warning, go back into the queue, and carry on."""

import logging
import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rain.config.run import Config
from rain.support.errors import Interrupted
from rain.support.files import digest

logger = logging.getLogger(__name__)

#: What `#SBATCH --signal=B:USR1@SECONDS` sends. Windows has no such signal, and no Slurm.
WARNING = getattr(signal, "SIGUSR1", None)


def job_key(config: Config, is_sweep: bool = False) -> str | None:
    """Return what marks the run that this Slurm job makes of a config, if there is a job."""
    job = os.environ.get("SLURM_JOB_ID")
    if not job:
        return None
    return digest(os.environ.get("SLURM_CLUSTER_NAME"), job, config.as_dict(with_tune=is_sweep))


def is_requeued() -> bool:
    """Whether this is a Slurm job that has run before."""
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def _stop_at_once(number: int, _: Any) -> None:
    raise Interrupted("Stopped, since the job's time is nearly up.", number)


def is_awaiting_warning() -> bool:
    """Whether Slurm's warning is RAIN's to answer."""
    return WARNING is not None and signal.getsignal(WARNING) is _stop_at_once


def _requeue() -> None:
    job = os.environ["SLURM_JOB_ID"]
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):  # one of its tasks has the whole array's id
        job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    logger.warning("The job's time is nearly up. It is saved, and goes back into the queue.")
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = str(getattr(error, "stderr", None) or error).strip()
        logger.warning("Slurm did not requeue it (%s). Submit it with #SBATCH --requeue.", reason)


@contextmanager
def requeued_when_warned() -> Iterator[None]:
    """A context that, in a Slurm job, stops on the warning and asks for the job to run again."""
    is_main = threading.current_thread() is threading.main_thread()
    is_free = WARNING is not None and signal.getsignal(WARNING) == signal.SIG_DFL
    if not (WARNING and is_free and is_main and "SLURM_JOB_ID" in os.environ):
        yield
        return
    signal.signal(WARNING, _stop_at_once)
    try:
        yield
    except Interrupted as stop:
        if stop.signal == WARNING:
            _requeue()
        raise
    finally:
        signal.signal(WARNING, signal.SIG_DFL)
