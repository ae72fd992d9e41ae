"""Put off importing what a library loads at once, and RAIN does not use."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType
from typing import Any


@contextmanager
def deferred(name: str, **attributes: Any) -> Iterator[None]:
    """A context in which a module has only these attributes, until it is asked for another."""
    stand_in = ModuleType(name)

    def withdraw() -> None:
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]

    def real(attribute: str) -> Any:
        if attribute.startswith("__"):  # as tools ask of every loaded module
            raise AttributeError(attribute)
        withdraw()
        return getattr(importlib.import_module(name), attribute)

    vars(stand_in).update(attributes, __getattr__=real)
    sys.modules.setdefault(name, stand_in)
    try:
        yield
    finally:
        withdraw()


def quick_lightning() -> AbstractContextManager[None]:
    """A context to import Lightning in. torchmetrics takes a second to ask for `hamming` alone."""
    return deferred("scipy.signal", hamming=None)
