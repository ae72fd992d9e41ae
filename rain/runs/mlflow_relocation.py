"""Keep a local MLflow store working after its folder has been moved or copied.

A local store is an SQLite file with a folder of artifacts beside it. MLflow records the artifacts'
absolute paths and has no call that changes them, so this module edits the database itself. RAIN
does so whenever it logs to a store. To do it without logging anything::

    python -m rain.runs.mlflow_relocation lightning_logs
"""

import argparse
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from rain.runs import workspace
from rain.support.cli import run_command
from rain.support.errors import RainError

DATABASE = "mlflow.db"
KEY_TAG = "rain.key"  # on a run: the key of the record that it was made from
PORTABLE_TAG = "rain.artifacts_beside_store"  # on an experiment whose artifacts move with the store

_ARTIFACTS = "artifacts"
# The tables and columns in which MLflow keeps the address of a run's or a model's own folder.
_ADDRESS_COLUMNS = (
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


def artifact_root(database: Path) -> Path:
    """Return the folder in which a local store keeps its artifacts."""
    return database.resolve().parent / _ARTIFACTS


def _connect(database: Path) -> sqlite3.Connection:
    """Open a database. Unlike a plain path, this address never creates a missing one."""
    return sqlite3.connect(f"{database.resolve().as_uri()}?mode=rw", uri=True)


def _holds_run(database: Path, key: str) -> bool:
    query = "SELECT 1 FROM tags WHERE key = ? AND value = ?"
    try:
        with closing(_connect(database)) as connection:
            return connection.execute(query, (KEY_TAG, key)).fetchone() is not None
    except (sqlite3.Error, OSError):
        return False


def nearest_store(folder: Path, key: str) -> Path | None:
    """Return the database nearest to a run's or a sweep's folder that already holds its record.

    A copied run still names the store that it began in. This finds the store that was copied with
    it, so that work on the copy leaves the original alone.
    """
    for parent in folder.resolve().parents:
        for database in (parent / DATABASE, parent / workspace.LOGS / DATABASE):
            if _holds_run(database, key):
                return database
    return None


def _is_portable(
    connection: sqlite3.Connection, experiment_id: int, location: str, root: Path
) -> bool:
    """Return whether RAIN chose an experiment's artifact location, and so may change it."""
    tag = connection.execute(
        "SELECT 1 FROM experiment_tags WHERE experiment_id = ? AND key = ?",
        (experiment_id, PORTABLE_TAG),
    ).fetchone()
    if tag is not None:
        return True
    # Stores from earlier releases lack the tag, and are recognised by their layout.
    if not (location.startswith("file:") and location.endswith(f"/{_ARTIFACTS}")):
        return False
    runs_from_rain = connection.execute(
        "SELECT run_uuid FROM runs JOIN tags USING (run_uuid) WHERE experiment_id = ? AND key = ?",
        (experiment_id, KEY_TAG),
    ).fetchall()
    if location.endswith(f"/{workspace.LOGS}/{_ARTIFACTS}"):
        return bool(runs_from_rain)
    return any((root / run_id).is_dir() for (run_id,) in runs_from_rain)


def _local_path(address: str) -> Path:
    return Path(url2pathname(urlsplit(address).path))


def _copy_if_left_behind(old: Path, new: Path) -> None:
    """Copy a folder of artifacts that exists only at its old place. The old one is untouched."""
    # Unlike Path.is_dir, this does not raise if the old place is another user's private folder.
    if new.exists() or not os.path.isdir(old):  # noqa: PTH112
        return
    new.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=new.parent) as scratch:
        copy = shutil.copytree(old, Path(scratch, new.name))
        copy.rename(new)


def _readdress(connection: sqlite3.Connection, old_root: str, new_root: str) -> None:
    """Move every run's and model's address from under one root address to under another."""
    for table, column in _ADDRESS_COLUMNS:
        rows = connection.execute(f"SELECT rowid, {column} FROM {table}").fetchall()
        for row, old in rows:
            if old and old.startswith(f"{old_root}/"):
                new = new_root + old.removeprefix(old_root)
                _copy_if_left_behind(_local_path(old), _local_path(new))
                connection.execute(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", (new, row))


def relocate_artifacts(database: Path) -> int:
    """Point a store at the artifacts beside it, and return how many experiments that changed.

    All the changes are made or none is. A store that has not moved is only read.
    """
    root = artifact_root(database)
    new_location = root.as_uri()
    with closing(_connect(database)) as connection, connection:
        elsewhere = connection.execute(
            "SELECT experiment_id, artifact_location FROM experiments WHERE artifact_location != ?",
            (new_location,),
        ).fetchall()
        moved = {
            experiment_id: location
            for experiment_id, location in elsewhere
            if _is_portable(connection, experiment_id, location, root)
        }
        for old_location in set(moved.values()):
            _readdress(connection, old_location, new_location)
        for experiment_id in moved:
            connection.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                (new_location, experiment_id),
            )
            connection.execute(
                "INSERT OR IGNORE INTO experiment_tags (experiment_id, key, value) "
                "VALUES (?, ?, 'true')",
                (experiment_id, PORTABLE_TAG),
            )
    return len(moved)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(
        prog="python -m rain.runs.mlflow_relocation",
        description="Let MLflow find its artifacts again after their folder was moved or copied.",
    )
    parser.add_argument("store", type=Path, help=f"the folder that holds {DATABASE}, or that file")
    store = parser.parse_args(argv).store
    database = store / DATABASE if store.is_dir() else store
    if not database.is_file():
        raise RainError(f"There is no MLflow store at {database}. Give the folder of {DATABASE}.")
    try:
        changed = relocate_artifacts(database)
    except sqlite3.Error as error:
        raise RainError(
            f"Cannot update {database}: {error}. "
            "Check that it is an MLflow store, and that you may write to it."
        ) from error
    if changed:
        print(f"MLflow now looks for the artifacts in {artifact_root(database)}.")
    else:
        print(f"{database} needed no change.")


if __name__ == "__main__":
    run_command(main)
