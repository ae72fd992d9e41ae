"""The run with which a program's recordings, and the folders of its failures, are being kept."""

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
    """A command that was only to replay needs the program. No failed copy may absorb this."""


class _Keeping(NamedTuple):
    run: Path
    trust: Trust


_KEEPING: ContextVar[_Keeping | None] = ContextVar("keeping", default=None)


@contextmanager
def kept_with(run: Path, trust: Trust = Trust.CHECK) -> Iterator[None]:
    """A context in which programs' episodes are kept in a run's folder, and found there."""
    before = _KEEPING.set(_Keeping(run.resolve(), trust))
    try:
        yield
    finally:
        _KEEPING.reset(before)


def is_replaying_only() -> bool:
    """Whether the program must not be started."""
    now = _KEEPING.get()
    return now is not None and now.trust is Trust.REPLAY_ONLY


def require_leave_to_start() -> None:
    """Raise if the program must not be started."""
    if is_replaying_only():
        raise NotRecorded


def recordings_folder(trusted_only: bool = False) -> Path | None:
    """Return where the run has its recordings, if there is a run."""
    now = _KEEPING.get()
    if now is None or (trusted_only and now.trust is Trust.CHECK):
        return None
    return now.run / RECORDINGS


def failures_folder() -> Path:
    """Return where the folder of a program that fails is to be kept."""
    if now := _KEEPING.get():
        return now.run / FAILURES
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
    """Give the run a recording that is in the cache. A run may be read-only, and then gets none."""
    home = recordings_folder()
    if home is None or recording.parent == home or is_replaying_only():
        return
    own = home / recording.name
    with suppress(OSError):
        if own.exists() and all(filecmp.cmp(file, own / file.name) for file in recording.iterdir()):
            return
    with suppress(OSError):
        home.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", dir=home) as scratch:
            for file in recording.iterdir():
                _link_or_copy(file, Path(scratch, file.name))
            shutil.rmtree(own, ignore_errors=True)
            Path(scratch).chmod(home.stat().st_mode)
            Path(scratch).rename(own)
