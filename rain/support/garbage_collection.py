"""Keep Python's cycle collector from walking the libraries' million objects again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # Python's own figure is 700


@contextmanager
def rare_collections() -> Iterator[None]:
    """A context for work that makes many lasting objects, as importing and tracing do."""
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
