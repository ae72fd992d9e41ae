"""Keep what is slow to find about a problem, under its fingerprint."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock

from rain.config.run import Config
from rain.support.errors import RainError
from rain.support.files import cache_folder, digest, read_record, source_digest, write_record
from rain.verification.fingerprint import identity_of

logger = logging.getLogger(__name__)

_FORMAT = 1


@cache
def _methods() -> str:
    here = Path(__file__).parent
    names = "baselines", "least_squares", "linear_feedback", "response"
    own = [here / f"{name}.py" for name in names]
    return source_digest([*own, here.parent / "rollouts/settled_climate.py"])


def memory_file(identity: object, what: str, *more_key: object) -> Path:
    """Return where a finding is kept."""
    return cache_folder("baselines") / f"{digest(what, identity, more_key, _methods())}.json"


def remembered(
    config: Config, what: str, find: Callable[[bool], dict[str, Any]], *more_key: object
) -> dict[str, Any]:
    """Return the plain values that `find` gives. It is told whether the model repeats itself."""
    identity = identity_of(config)
    if not identity.repeatable:  # nothing shows it unchanged, and its draws are this process's own
        logger.info("Finding %s for %s.", what, config.env)
        return find(False)
    path = memory_file(identity, what, *more_key)
    with FileLock(path.with_suffix(".lock")):
        with suppress(RainError):
            return read_record(path, _FORMAT)
        logger.info("Finding %s for %s. This is done once.", what, config.env)
        write_record(path, _FORMAT, found := find(True))
    return found
