"""Do a command's work from a run's recordings, and start its program only if they fall short."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from rain.baselines.fingerprint import cached_fingerprints
from rain.problems.examination import forget_programs
from rain.simulators.program.run_storage import RECORDINGS, NotRecorded, Trust, storing_in_run

Result = TypeVar("Result")


def has_recordings(folder: Path) -> bool:
    """Whether a run's model is a program whose episodes were kept."""
    return (folder / RECORDINGS).is_dir()


@contextmanager
def running(folder: Path) -> Iterator[None]:
    """A context in which a run's program is checked once, and its new episodes are kept."""
    with cached_fingerprints(), storing_in_run(folder):
        yield


@contextmanager
def replaying(folder: Path) -> Iterator[None]:
    """A context that raises `NotRecorded` rather than start a run's program."""
    try:
        with cached_fingerprints(), storing_in_run(folder, Trust.REPLAY_ONLY):
            yield
    finally:
        forget_programs()  # what was only replayed must not pass for a check


def replayed_or_run(folder: Path, work: Callable[[], Result]) -> Result:
    """Return the result of some work, which must do no harm if it is begun twice."""
    if has_recordings(folder):
        with suppress(NotRecorded), replaying(folder):
            return work()
    with running(folder):
        return work()
