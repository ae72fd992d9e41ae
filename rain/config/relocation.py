"""Find a run's model and algorithm again, after the project's folder has been copied or moved."""

import logging
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from rain.config.network_choice import ROLES
from rain.support.user_code import LIVE, is_reference

logger = logging.getLogger(__name__)


def _where_it_was(provenance: Mapping[str, Any], folder: Path, file: Path) -> Path:
    """Return where a run's folder was written. Releases before 0.4 noted only the working one."""
    if "folder" in provenance:
        return Path(provenance["folder"])
    project = Path(str(provenance.get("logs", ""))).parent
    if not (project.is_absolute() and file.is_relative_to(project)):
        return folder
    for parent in folder.parents:
        is_a_copy = (parent / file.relative_to(project)).is_file()
        if parent == project or (is_a_copy and not project.is_relative_to(parent)):
            return project / folder.relative_to(parent)
    return folder


@cache
def _say_once(message: str) -> None:
    logger.warning("%s", message)


def _beside_the_run(reference: str, provenance: Mapping[str, Any], folder: Path) -> str:
    """Return a reference to the file that lies where this one did, as seen from the run."""
    if reference.startswith(LIVE) or not is_reference(reference):
        return reference
    old_file, _, name = reference.rpartition(":")
    old_folder = _where_it_was(provenance, folder, Path(old_file))
    if old_folder == folder:
        return reference
    file = Path(os.path.normpath(folder / os.path.relpath(old_file, old_folder)))
    if file.is_file():
        return f"{file}:{name}"
    if Path(old_file).is_file():
        _say_once(f"{folder} has moved without its {file.name}, so it still uses {old_file}.")
    return reference


def follow_move(values: dict[str, Any], provenance: Mapping[str, Any], folder: Path) -> None:
    """Point a stored config's references at the files that moved with it, if it has moved."""
    if "env" in values:
        values["env"] = _beside_the_run(values["env"], provenance, folder)
    algorithm = values.get("algorithm", {})
    places = [(algorithm, "name"), (algorithm, "replay_buffer")]
    places += [(algorithm.get(role) or {}, "module") for role in ROLES]
    for section, key in places:
        if section.get(key):
            section[key] = _beside_the_run(section[key], provenance, folder)
