"""The ways to choose which controller is tried next.

Each module is one method, whose name is the module's. It has `search(evaluator)`, which returns a
`Fit`; `fewest_tries(numbers)`; and `NEEDS_RESIDUALS`, which is true if it cannot work from a cost.
"""

import importlib
import pkgutil
from typing import Any

from rain.support.errors import unknown_name_error

AUTO = "auto"


def names() -> list[str]:
    """Return the name of every method."""
    return [module.name for module in pkgutil.iter_modules(__path__)]


def named(name: str) -> Any:
    """Return a method's module."""
    if name not in names():
        raise unknown_name_error("method", name, [AUTO, *names()])
    return importlib.import_module(f"{__name__}.{name}")
