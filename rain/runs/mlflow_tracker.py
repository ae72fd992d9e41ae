"""Send runs to MLflow in the background, so that a slow or absent server never costs training."""

import logging
import os
import queue
import re
import shlex
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rain.runs import workspace
from rain.runs.mlflow_records import Record

logger = logging.getLogger(__name__)


def tracking_uri(logs: Path) -> str:
    """Return $MLFLOW_TRACKING_URI, or else the SQLite store in the run's lightning_logs/."""
    known = logs if (logs / "mlflow.db").exists() else workspace.LOGS.resolve()
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{known / 'mlflow.db'}"


def _without_password(text: str) -> str:
    return re.sub(r"//[^/@\s]+@", "//", text)


class Tracker:
    """Writes what it is sent on a thread."""

    def __init__(
        self,
    ) -> None:
        self.uri = ""
        self._queue: queue.Queue[list[Record] | None] = queue.Queue()
        self._thread: threading.Thread | None = None
        self._warned = False
        self._experiment: str | None = None  # the id of the one last written to

    def send(self, records: list[Record]) -> None:
        """Queue records. Parents must come before their children."""
        if self._thread is None:
            from rain.runs.mlflow_store import Store  # slow, so it waits until it is needed

            self._thread = threading.Thread(target=self._write, args=(Store,), daemon=True)
            self._thread.start()
        self._queue.put(records)

    def _write(self, open_store: Any) -> None:
        store, closing = None, False
        pending: dict[str, Record] = {}  # a newer record holds all of an older one
        while not closing:
            batches = [self._queue.get()]
            while not self._queue.empty():
                batches.append(self._queue.get())
            closing = None in batches
            pending |= {record.key: record for batch in batches for record in batch or ()}
            try:
                for key in list(pending):
                    store = store or open_store(self.uri)
                    self._experiment = store.write(pending[key])
                    del pending[key]
            except Exception as error:  # whatever MLflow raises, the results on disk are safe
                store = None  # what it knew may be what is wrong, as after a deletion in the UI
                self._warn(error)

    @property
    def hint(self) -> str:
        """How to see what was written."""
        uri = _without_password(self.uri)
        # MLflow's front page shows traces of language models, of which there are none.
        page = f"/#/experiments/{self._experiment}/runs?workflowType=machine_learning"
        if self._experiment is None:
            return f"nothing reached {uri}"
        if uri.startswith("http"):
            return uri.rstrip("/") + page
        return (
            f"MLFLOW_DISABLE_TELEMETRY=true mlflow ui --backend-store-uri {shlex.quote(uri)}\n"
            f"         then open http://127.0.0.1:5000{page}"
        )

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            self._warned = True
            logger.warning(
                "Cannot log to MLflow at %s (%.160s). The results are safe in their folder; "
                "--resume sends whatever is missing once MLflow is back.",
                _without_password(self.uri),
                _without_password(" ".join(str(error).split())),
            )

    @contextmanager
    def open(self, logs: Path) -> Iterator["Tracker"]:
        """Take records for the store that goes with `logs`, and finish writing on leaving."""
        self.uri = tracking_uri(logs)
        try:
            yield self
        finally:
            if self._thread:
                self._queue.put(None)
                self._thread.join()
