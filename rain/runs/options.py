"""How a run is carried out. Its config says what is trained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from rain.runs.folder import RunFolder
from rain.runs.mlflow_tracker import Tracker


@dataclass(frozen=True)
class Options:
    """The defaults train quietly, and leave only the run's own records."""

    progress: bool = False
    tracker: Tracker | None = None
    draw: Callable[[RunFolder], None] | None = None  # adds pictures to a finished run's folder
    threads: int | None = None
    device: str | None = None  # in place of the config's, for this process alone
    unaltered: bool = False  # see `build_algorithm`
    callbacks: Sequence[Any] = ()  # Lightning's
    logger: Any = None


QUIET = Options()
