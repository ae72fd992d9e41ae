"""Keep a program's recordings, and the folders of its failures, in the current run's folder.

Here a "run" is a training run. A command names its folder with `storing_in_run`. Outside that
context, only the cache is used.
"""

import filecmp
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from rain.support.files import cache_folder

RECORDINGS = "recordings"
FAILURES = "failures"
_MOST_FAILURES = 20  # in the cache; a run keeps all of its own


class Trust(Enum):
    """How a command comes to know that a run's recordings are still those of its program."""

    CHECK = "It runs the program once, and compares."
    VOUCHED = "Another process of the same command has checked."
    REPLAY_ONLY = "It sees that no known file has changed, and never starts the program."


class NotRecorded(BaseException):
    """Raised when a command that may only replay recordings needs to start the program.

    This is not an `Exception`, so that it cannot be mistaken for the failure of one copy.
    """


class _Storage(NamedTuple):
    run: Path
    trust: Trust


_CURRENT: ContextVar[_Storage | None] = ContextVar("run_storage", default=None)


@contextmanager
def storing_in_run(run: Path, trust: Trust = Trust.CHECK) -> Iterator[None]:
    """Within this context, save programs' recordings in the folder `run`, and look there."""
    token = _CURRENT.set(_Storage(run.resolve(), trust))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def is_replaying_only() -> bool:
    """Whether the program must not be started."""
    storage = _CURRENT.get()
    return storage is not None and storage.trust is Trust.REPLAY_ONLY


def require_start_allowed() -> None:
    """Raise `NotRecorded` if the program must not be started."""
    if is_replaying_only():
        raise NotRecorded


def recordings_folder(trusted_only: bool = False) -> Path | None:
    """Return the current run's folder of recordings, or None if there is no current run.

    With `trusted_only`, also return None if the command has yet to check those recordings.
    """
    storage = _CURRENT.get()
    if storage is None or (trusted_only and storage.trust is Trust.CHECK):
        return None
    return storage.run / RECORDINGS


def failures_folder() -> Path:
    """Return where the folder of a program that fails is to be kept."""
    storage = _CURRENT.get()
    if storage:
        return storage.run / FAILURES
    folder = cache_folder(FAILURES)
    for old in sorted(folder.iterdir())[:-_MOST_FAILURES]:
        shutil.rmtree(old, ignore_errors=True)
    return folder


def _link_or_copy(source: Path, destination: Path) -> None:
    try:
        os.link(source, destination)
    except OSError:
        shutil.copy2(source, destination)


def keep(recording: Path) -> None:
    """Link or copy a cached recording into the current run's folder, if that can be written."""
    home = recordings_folder()
    if home is None or recording.parent == home or is_replaying_only():
        return
    destination = home / recording.name
    with suppress(OSError):
        if destination.exists() and all(
            filecmp.cmp(file, destination / file.name) for file in recording.iterdir()
        ):
            return
    with suppress(OSError):
        home.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", dir=home) as scratch:
            for file in recording.iterdir():
                _link_or_copy(file, Path(scratch, file.name))
            shutil.rmtree(destination, ignore_errors=True)
            Path(scratch).chmod(home.stat().st_mode)
            Path(scratch).rename(destination)
