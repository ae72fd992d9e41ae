"""A cache on disk for tuned baselines, which are slow to find, keyed by a problem's fingerprint."""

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
from rain.verification.fingerprint import fingerprint_of

logger = logging.getLogger(__name__)

_FORMAT = 1


@cache
def _search_code_digest() -> str:
    """Return a digest of the code that tunes baselines, so that editing it renews the cache."""
    here = Path(__file__).parent
    names = "baselines", "least_squares", "linear_feedback", "response"
    searches = [here / f"{name}.py" for name in names]
    return source_digest([*searches, here.parent / "rollouts/settled_climate.py"])


def cache_file(fingerprint: object, what: str, *more_key: object) -> Path:
    """Return the file that holds one baseline of the problem with this fingerprint."""
    key = digest(what, fingerprint, more_key, _search_code_digest())
    return cache_folder("baselines") / f"{key}.json"


def cached_search(
    config: Config, what: str, search: Callable[[bool], dict[str, Any]], *more_key: object
) -> dict[str, Any]:
    """Return the result of a search from the cache, or else run the search and store its result.

    Args:
        config: The config that poses the problem.
        what: The baseline's name, for the log and the cache key.
        search: Takes whether the model repeats itself from a seed, and returns values that JSON
            can hold.
        *more_key: Anything else that the result depends on, such as the search's budget.
    """
    fingerprint = fingerprint_of(config)
    if not fingerprint.repeatable:
        # Nothing can show that such a model is unchanged, so its results are never stored.
        logger.info("Finding %s for %s.", what, config.env)
        return search(False)
    path = cache_file(fingerprint, what, *more_key)
    with FileLock(path.with_suffix(".lock")):
        with suppress(RainError):  # the file is absent or damaged
            return read_record(path, _FORMAT)
        logger.info("Finding %s for %s. This is done once.", what, config.env)
        result = search(True)
        write_record(path, _FORMAT, result)
    return result
