"""Cache arrays that are slow to make and never change, such as a built-in model's true record."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock

from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.support.files import atomic_write, cache_folder, digest, source_digest

logger = logging.getLogger(__name__)


def cached_array(make: Callable[..., Array], *arguments: object) -> Array:
    """Return `make(*arguments)` from the cache, unless the file that defines `make` has changed."""
    source = Path(make.__code__.co_filename)
    key = digest(make.__name__, arguments, source_digest([source]))
    path = cache_folder("arrays") / f"{key}.npz"
    with FileLock(path.with_suffix(".lock")):  # other processes wait, rather than make it too
        try:
            with np.load(path, allow_pickle=False) as stored:
                return stored["array"]
        except Exception:  # absent or damaged: the archive has a checksum
            logger.info("Generating the truth's data. This is done once.")
        with one_blas_thread():
            array = make(*arguments)
        with atomic_write(path) as scratch:
            np.savez(scratch, array=array)
    return array
