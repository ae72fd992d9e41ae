"""Send runs to MLflow from a background thread, so that training never waits for a server."""

import importlib
import logging
import os
import queue
import re
import shlex
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING

from rain.runs import workspace
from rain.runs.mlflow_records import Record
from rain.runs.mlflow_relocation import DATABASE, nearest_store

if TYPE_CHECKING:
    from rain.runs.mlflow_store import Store

logger = logging.getLogger(__name__)

# An outage shorter than this brings no warning, and a command that has finished waits it out.
PATIENCE_SECONDS = 10.0
_FIRST_PAUSE_SECONDS = 0.25  # before a retry. It doubles with each failure.
_LONGEST_PAUSE_SECONDS = 30.0
_LONGEST_ERROR = 1000  # characters. A proxy may answer with a whole web page.


def tracking_uri(logs: Path) -> str:
    """Return $MLFLOW_TRACKING_URI, or else the address of the SQLite store in the folder `logs`.

    If `logs` holds no store, the one in the working folder's lightning_logs/ is used.
    """
    if uri := os.environ.get("MLFLOW_TRACKING_URI"):
        return uri
    # Unlike Path.exists, this does not raise if the run came from another user's private folder.
    has_store = os.path.exists(logs / DATABASE)  # noqa: PTH110
    folder = logs if has_store else workspace.LOGS.resolve()
    return f"sqlite:///{folder / DATABASE}"


def _without_password(text: str) -> str:
    return re.sub(r"//[^/@\s]+@", "//", text)


def _describe(error: Exception) -> str:
    """Return an error on one line. A very long one loses its middle, since remedies come last."""
    text = _without_password(" ".join(str(error).split())) or type(error).__name__
    if len(text) <= _LONGEST_ERROR:
        return text
    half = _LONGEST_ERROR // 2
    return f"{text[:half]} ... {text[-half:]}"


def _import_ipython() -> None:
    """Import IPython now, if it is installed, so that the tracker's thread will not have to.

    MLflow imports it on its first request to a server. If Matplotlib draws during that import, it
    finds a half-made module and raises.
    """
    with suppress(ImportError):
        importlib.import_module("IPython")


class _Ending(Enum):
    """The last item in a tracker's queue, which says how the work ended."""

    FINISHED = auto()
    INTERRUPTED = auto()  # by a signal or an error, so nobody wants to wait for a server


class _Outage:
    """A spell in which every attempt to write has failed."""

    def __init__(self, began: float) -> None:
        self._began = began
        self._pause = _FIRST_PAUSE_SECONDS
        self.has_warned = False

    @property
    def patience_left(self) -> float:
        """The seconds until the outage stops counting as a brief one."""
        return max(0.0, self._began + PATIENCE_SECONDS - time.monotonic())

    def next_pause(self) -> float:
        """Return the seconds to wait before the next attempt."""
        pause = self._pause
        self._pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        if patience_left := self.patience_left:
            return min(pause, patience_left)
        return pause


class Tracker:
    """Takes records without waiting, and writes them to MLflow on a thread of its own.

    Use it as ``with Tracker().open(logs) as tracker: tracker.send(records)``. A record that cannot
    be written is kept and tried again. A failure is never raised, and at worst brings a warning.
    """

    def __init__(self) -> None:
        self.uri = ""
        self._queue: queue.Queue[list[Record] | _Ending] = queue.Queue()
        self._thread: threading.Thread | None = None
        self._experiment_id: str | None = None  # of the record that was written last

    @contextmanager
    def open(self, logs: Path) -> Iterator["Tracker"]:
        """Take records for the store that goes with the folder `logs`, and finish on leaving."""
        self.uri = tracking_uri(logs)
        ending = _Ending.INTERRUPTED
        try:
            yield self
            ending = _Ending.FINISHED
        finally:
            if self._thread:
                self._queue.put(ending)
                self._thread.join()
                self._thread = None

    def send(self, records: list[Record]) -> None:
        """Queue records for writing. Parents must come before their children."""
        if not records:
            return
        if self._thread is None:
            from rain.runs.mlflow_store import Store  # slow, so it waits until it is needed

            if not self.uri.startswith("sqlite:"):
                _import_ipython()
            self._thread = threading.Thread(
                target=self._write_until_closed, args=(Store, records[0]), daemon=True
            )
            self._thread.start()
        self._queue.put(records)

    @property
    def hint(self) -> str:
        """Instructions for seeing what was written, for a command to print as it ends."""
        uri = _without_password(self.uri)
        if self._experiment_id is None:
            return f"nothing reached {uri}"
        # MLflow's front page shows traces of language models, of which there are none.
        page = f"/#/experiments/{self._experiment_id}/runs?workflowType=machine_learning"
        if uri.startswith("http"):
            return uri.rstrip("/") + page
        return (
            f"MLFLOW_DISABLE_TELEMETRY=true mlflow ui --backend-store-uri {shlex.quote(uri)}\n"
            f"         then open http://127.0.0.1:5000{page}"
        )

    def _write_until_closed(self, open_store: Callable[[str], "Store"], first: Record) -> None:
        """On the thread: write records as they come, and try again after each failure."""
        self._follow_moved_store(first)
        pending: dict[str, Record] = {}
        store: Store | None = None
        outage: _Outage | None = None
        ending: _Ending | None = None
        while ending is None or pending:
            pause = outage.next_pause() if outage else None
            ending = self._receive(pending, pause) or ending
            began = time.monotonic()
            try:
                for key in list(pending):
                    store = store or open_store(self.uri)
                    self._experiment_id = store.write(pending[key])
                    del pending[key]
                    outage = None
                    began = time.monotonic()
            except Exception as error:  # whatever MLflow raises, the results on disk are safe
                store = None  # what it knew may be what is wrong, as after a deletion in the UI
                outage = outage or _Outage(began)
                if outage.patience_left and ending is not _Ending.INTERRUPTED:
                    continue
                if not outage.has_warned:
                    outage.has_warned = True
                    self._warn(error)
                if ending is not None:
                    return

    def _follow_moved_store(self, record: Record) -> None:
        """If a record's folder was moved or copied together with its store, use that store."""
        folder = record.tags.get("folder")
        if folder is None or os.environ.get("MLFLOW_TRACKING_URI"):
            return
        if database := nearest_store(Path(folder), record.key):
            self.uri = f"sqlite:///{database}"

    def _receive(self, pending: dict[str, Record], timeout: float | None) -> _Ending | None:
        """Wait for the queue, and move its records to `pending`. Return the ending, if it came."""
        with suppress(queue.Empty):
            item = self._queue.get(timeout=timeout)
            while not isinstance(item, _Ending):
                for record in item:
                    pending[record.key] = record  # a newer record holds all of an older one
                item = self._queue.get_nowait()
            return item
        return None

    def _warn(self, error: Exception) -> None:
        logger.warning(
            "Cannot log to MLflow at %s. The results are safe in their folder, and RAIN keeps "
            "trying for as long as it runs. After that, --resume sends whatever is missing.\n"
            "The cause: %s",
            _without_password(self.uri),
            _describe(error),
        )
