"""Find an algorithm by name: a module in rain/algorithms/, or a class of the user's."""

import importlib
from pathlib import Path
from typing import Any

from rain.config.hyperparameters import Hyperparameters
from rain.config.shipped import SHIPPED
from rain.support import user_code
from rain.support.errors import RainError, unknown_name_error

_PACKAGE = "rain.algorithms"


def built_in() -> list[str]:
    """Return the names of RAIN's own algorithms, without importing them."""
    modules = sorted((Path(__file__).parents[1] / "algorithms").glob("[a-z]*.py"))
    unlisted = [path.stem for path in modules if path.stem not in SHIPPED]
    return [*SHIPPED, *unlisted]


def algorithm_name(given: Any, folder: Path = Path()) -> str:
    """Return the name under which a config holds an algorithm.

    Args:
        given: A built-in name in any case, "file.py:MyAlgorithm", or a class.
        folder: The folder that a file's path is relative to.
    """
    if isinstance(given, type) and given.__module__ == f"{_PACKAGE}.{given.__name__.lower()}":
        given = given.__name__  # one of RAIN's own classes, which a name can stand for
    if reference := user_code.resolve(given, folder, "MyAlgorithm"):
        return reference
    name = str(given).strip().lower()
    if name not in SHIPPED and name not in built_in():
        raise unknown_name_error("algorithm", given, built_in())
    return name


def algorithm_class(name: str) -> Any:
    """Return an algorithm's LightningModule class. This imports torch."""
    if not user_code.is_reference(name):
        module = importlib.import_module(f"{_PACKAGE}.{name}")
        return getattr(module, name.upper())
    found = user_code.load(name, "algorithm", "algorithm")
    settings = getattr(found, "Settings", None) if isinstance(found, type) else None
    if not (isinstance(settings, type) and issubclass(settings, Hyperparameters)):
        raise RainError(
            f"{name} must be a subclass of rain.algorithms.Algorithm, and any 'Settings' in it a "
            "subclass of rain.algorithms.Hyperparameters. See docs/how-to/research.md."
        )
    if missing := sorted(found.__abstractmethods__):
        raise RainError(
            f"{name} lacks the method(s) {', '.join(missing)}. See docs/how-to/research.md."
        )
    return found


def settings_class(name: str) -> type[Hyperparameters]:
    """Return the class that checks an algorithm's settings."""
    return SHIPPED.get(name) or algorithm_class(name).Settings
