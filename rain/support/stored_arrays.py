"""Arrays that are slow to make and never change, kept in the cache."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock

from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.support.files import cache_folder, digest, replacing, source_digest

logger = logging.getLogger(__name__)


def cached_array(make: Callable[..., Array], *arguments: object) -> Array:
    """Return `make(*arguments)`, which is called again only if its file has changed."""
    key = digest(make.__name__, arguments, source_digest([Path(make.__code__.co_filename)]))
    path = cache_folder("arrays") / f"{key}.npz"
    with FileLock(path.with_suffix(".lock")):
        try:
            with np.load(path, allow_pickle=False) as stored:
                return stored["array"]
        except Exception:  # absent or damaged: the archive has a checksum
            logger.info("Generating the truth's data. This is done once.")
        with one_blas_thread():
            array = make(*arguments)
        with replacing(path) as scratch:
            np.savez(scratch, array=array)
    return array
