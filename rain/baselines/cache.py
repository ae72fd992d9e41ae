"""Keep tuned baselines in the cache, under their problem's fingerprint."""

import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path

from rain.baselines.fingerprint import fingerprint_of
from rain.config.run import Config
from rain.support.files import digest, source_digest
from rain.support.store import Record, Store

logger = logging.getLogger(__name__)


@cache
def _search_code_digest() -> str:
    """Return a digest of the code that tunes baselines, so that editing it renews the cache."""
    package = Path(__file__).parents[1]
    folders = "baselines", "calibration", "scoring"
    return source_digest(file for each in folders for file in (package / each).rglob("*.py"))


def key_of(config: Config, *more: object) -> str:
    """Return a key that changes with a config's problem, and with anything `more`."""
    return digest(fingerprint_of(config), more, _search_code_digest())


def store() -> Store:
    """Return the part of the cache that holds the baselines."""
    return Store.in_cache("baselines")


def cached_search(config: Config, what: str, search: Callable[[], Record], *more: object) -> Record:
    """Return the result of a search from the cache, or else run the search and store its result.

    Args:
        config: The config that poses the problem.
        what: The baseline's name, for the log and the key.
        search: Returns the result.
        *more: Anything else that the result depends on, such as the search's budget.
    """

    def announced() -> Record:
        logger.info("Finding %s for %s.", what, config.env)
        return search()

    if not fingerprint_of(config).repeatable:  # so its answers cannot show that it is unchanged
        return announced()
    return store().get_or_make(key_of(config, what, *more), announced)
