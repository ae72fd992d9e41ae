"""Cache arrays that are slow to make and never change, such as a built-in model's true record."""

import logging
from collections.abc import Callable
from pathlib import Path

from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.support.files import digest, source_digest
from rain.support.store import Record, Store

logger = logging.getLogger(__name__)


def cached_array(make: Callable[..., Array], *arguments: object) -> Array:
    """Return `make(*arguments)` from the cache, unless the file that defines `make` has changed."""

    def generate() -> Record:
        logger.info("Generating the truth's data. This is done once.")
        with one_blas_thread():
            return {"array": make(*arguments)}

    source = Path(make.__code__.co_filename)
    key = digest(make.__name__, arguments, source_digest([source]))
    return Store.in_cache("arrays").get_or_make(key, generate)["array"]
