"""Run Python's garbage collector less often.

Importing torch and the other libraries makes about a million objects, and each full collection
visits them all.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # Python's own figure is 700


@contextmanager
def rare_collections() -> Iterator[None]:
    """Collect rarely within this context, which suits importing and tracing."""
    youngest, *older = gc.get_threshold()  # one threshold for each generation of objects
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *older)
    try:
        yield
    finally:
        gc.set_threshold(youngest, *older)
