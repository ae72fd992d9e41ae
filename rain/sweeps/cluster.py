"""Start a private Ray, or join a cluster, without contacting any outside address."""

import logging
import os
import secrets
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rain.config.tune import Tune
from rain.support.cores import core_count
from rain.support.errors import RainError

_REAL_HOME = "RAIN_REAL_HOME"
_PRIVATE = "RAIN_PRIVATE_RAY"  # the process whose Ray was imported with loopback settings
_OBJECT_STORE_BYTES = 200_000_000  # trials exchange only small messages
_LONGEST_TEMPORARY_PATH = 30  # Ray's sockets go below it, and their paths may have 107 bytes

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_DISABLE_IMPORT_WARNING": "1",
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",  # a failed trial has no objective
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",  # a sweep keeps its own records
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}
_LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # it acts on Linux too


@contextmanager
def _environment(changes: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def restore_home() -> None:
    """In a worker of a private Ray, bring back the user's real home folder."""
    if _REAL_HOME in os.environ:
        os.environ["HOME"] = os.environ[_REAL_HOME]


def require_listening(address: str) -> None:
    """Raise if nothing answers at an address, which Ray would retry for minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal() or int(port) > 65_535:
        raise RainError(f"--address must be host:port or auto, not {address!r}.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise RainError(
            f"No Ray cluster answers at {address} ({error}). Start one, or leave out --address."
        ) from error


def start_private(stack: ExitStack) -> None:
    """Start a Ray of this process's own, which `stack` ends."""
    short = len(tempfile.gettempdir()) <= _LONGEST_TEMPORARY_PATH
    folder = stack.enter_context(
        tempfile.TemporaryDirectory(None, "rain", None if short else "/tmp", True)
    )
    # Without this file in its home folder, Ray asks cloud metadata addresses where it is running.
    (Path(folder) / "ray_bootstrap_config.yaml").write_text("{}\n")
    import ray

    stack.callback(ray.shutdown)
    with _environment({"HOME": folder, _REAL_HOME: str(Path.home())}):
        ray.init(
            address="local",
            num_cpus=core_count(),
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            logging_level=logging.CRITICAL,
            log_to_driver=False,
            _temp_dir=folder,
        )


def _join(stack: ExitStack, address: str) -> None:
    require_listening(address)
    import ray

    stack.callback(ray.shutdown)
    try:
        ray.init(address=address, logging_level=logging.CRITICAL, log_to_driver=False)
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise RainError(
            f"Cannot join the Ray cluster at {address}: {str(error).splitlines()[0]} Check the "
            "address, and that RAY_AUTH_MODE and RAY_AUTH_TOKEN are those of the cluster."
        ) from error


def _require_room(tune: Tune) -> None:
    import ray

    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    if not any(
        node.get("CPU", 0) >= tune.cpus_per_trial and node.get("GPU", 0) >= tune.gpus_per_trial
        for node in nodes
    ):
        raise RainError(
            f"No node has {tune.cpus_per_trial:g} CPUs and {tune.gpus_per_trial:g} GPUs, so no "
            "trial could start. Lower --cpus_per_trial or --gpus_per_trial."
        )


@contextmanager
def ray_settings(address: str | None) -> Iterator[None]:
    """Set what Ray reads as it is imported. TorchRL imports it, and so may a user's file."""
    settings = dict(_QUIET)
    if address is None and "ray" not in sys.modules:
        token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        settings |= (
            _LOOPBACK_ONLY | token | {"RAY_worker_niceness": "0", _PRIVATE: str(os.getpid())}
        )
    elif address and address.startswith(("127.0.0.1:", "localhost:")):
        settings |= _LOOPBACK_ONLY
    with _environment(settings):
        yield


@contextmanager
def ray_session(address: str | None, tune: Tune | None = None) -> Iterator[None]:
    """Connect to Ray for the length of a block. Ray may be imported only under `ray_settings`."""
    if address is None and "ray" in sys.modules and os.environ.get(_PRIVATE) != str(os.getpid()):
        raise RainError(
            "Ray is already imported, so it cannot be kept to loopback. Use a new process."
        )
    with ExitStack() as stack:
        stack.enter_context(ray_settings(address))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        if address is None:
            start_private(stack)
        else:
            _join(stack, address)
        if tune:
            _require_room(tune)
        yield
