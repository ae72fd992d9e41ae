"""Send runs to MLflow in the background, so that a slow or absent server never costs training."""

import logging
import math
import os
import queue
import re
import shlex
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rain.algorithms.common.history import History
from rain.config.run import Config
from rain.runs import workspace
from rain.runs.folder import CONFIG, Run

logger = logging.getLogger(__name__)

Curve = Sequence[tuple[int, float]]  # (step, value)


@dataclass(frozen=True)
class Record:
    """All that is known so far of one MLflow run."""

    key: str
    name: str
    experiment: str
    status: str  # RUNNING, FINISHED, FAILED or KILLED
    params: Mapping[str, Any]
    tags: Mapping[str, Any] = field(default_factory=dict)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    parent: str | None = None


def tracking_uri(logs: Path) -> str:
    """Return $MLFLOW_TRACKING_URI, or else the SQLite store in the run's lightning_logs/."""
    known = logs if (logs / "mlflow.db").exists() else workspace.LOGS.resolve()
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{known / 'mlflow.db'}"


def _without_password(text: str) -> str:
    return re.sub(r"//[^/@\s]+@", "//", text)


def viewing_hint(stored_config: Path) -> str:
    """Return how to look at the store that a folder's work went to."""
    uri = _without_password(tracking_uri(Path(workspace.provenance(stored_config)["logs"])))
    if uri.startswith("http"):
        return uri
    return f"MLFLOW_DISABLE_TELEMETRY=true mlflow ui --backend-store-uri {shlex.quote(uri)}"


def parameters(config: Config) -> dict[str, Any]:
    """Return the settings to compare runs by. Steps can grow, so they go in the tags."""
    settings = config.algorithm.model_dump()
    return {"algorithm": settings.pop("name"), "env": config.env, **settings}


def finite(curve: Iterable[tuple[int, float]]) -> Curve:
    """Leave out the points that a failure made meaningless."""
    return [(step, value) for step, value in curve if math.isfinite(value)]


def seed_records(run: Run, history: History, status: str, name: str = "") -> list[Record]:
    """Return an MLflow run for each seed."""
    config, identity = run.config, workspace.provenance(run.path / CONFIG)["id"]
    records = []
    for index, seed in enumerate(history.seeds):
        tags = {"folder": run.path.resolve(), "steps": config.steps}
        if failure := history.failures.get(seed):
            tags["failure"] = f"step {failure[0]}: {failure[1]}"
        evaluations = ((step, returns[index]) for step, returns in history.evaluations.items())
        records.append(
            Record(
                key=f"{identity}-{seed}",
                name=f"{name or run.path.resolve().name} seed {seed}",
                experiment=workspace.short_name(config.env),
                status="FAILED" if failure else status,
                params=parameters(config) | {"seed": seed},
                tags=tags,
                curves={
                    "train_return": finite(history.episodes[index]),
                    "eval_return": finite(evaluations),
                },
            )
        )
    return records


class Tracker:
    """Writes what it is sent on a thread."""

    def __init__(
        self,
    ) -> None:
        self.uri = ""
        self._queue: queue.Queue[list[Record] | None] = queue.Queue()
        self._thread: threading.Thread | None = None
        self._warned = False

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
                    store.write(pending[key])
                    del pending[key]
            except Exception as error:  # whatever MLflow raises, the results on disk are safe
                self._warn(error)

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
