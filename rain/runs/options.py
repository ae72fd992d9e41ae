"""How a run is carried out. Its config says what is trained."""

from collections.abc import Callable
from dataclasses import dataclass

from rain.runs.folder import Run
from rain.runs.tracking import Tracker


@dataclass(frozen=True)
class Options:
    """The defaults train quietly, and leave only the run's own records."""

    progress: bool = False
    tracker: Tracker | None = None
    draw: Callable[[Run], None] | None = None  # adds pictures to a finished run's folder
    threads: int | None = None


QUIET = Options()
