"""Load a user's own problem or algorithm, and report failures in it.

A config names a user's code by a reference. That is either "file.py:name", or "python:name" for an
object that was passed from Python.
"""

import copy
import inspect
import runpy
import sysconfig
import traceback
import warnings
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from rain.support.errors import RainError, SessionError, unknown_name_error
from rain.support.neighbour_imports import neighbours_first

#: The start of a reference to an object that exists only in this process.
LIVE = "python:"
_RAIN_FOLDER = Path(__file__).parents[1]


class Live(str):
    """A reference such as "python:Problem" that also carries the object, as `value`.

    A stored config keeps only the text, because RAIN pickles nothing.
    """

    value: Any

    @classmethod
    def of(cls, value: Any) -> "Live":
        """Return a reference to a class, a function or an instance."""
        name = getattr(value, "__name__", type(value).__name__)
        live = cls(LIVE + name.strip("<>"))  # as in "<lambda>"
        # RAIN remembers its checks of each problem object. A copy is checked afresh, in case the
        # user has changed something in a notebook since.
        live.value = copy.copy(value) if is_dataclass(value) else value
        return live


def _file_and_name(reference: str) -> tuple[Path, str] | None:
    """Split "file.py:name" into its parts. Return None for any other kind of name."""
    file, _, name = reference.rpartition(":")
    return (Path(file), name) if file.endswith(".py") else None


def resolve(given: Any, folder: Path, example: str) -> str | None:
    """Return the exact reference to a user's code, or None for any other name, such as an id.

    Args:
        given: The value of `env` or `algorithm`: text, or an object from Python.
        folder: The folder that a file's path is relative to.
        example: A name to suggest, if the user gave a file without one.
    """
    if not isinstance(given, str | Path | int | float | list | dict | None):
        return Live.of(given)
    text = given if isinstance(given, str) else str(given)  # str() would drop a Live's object
    if text.endswith(".py"):
        raise RainError(f"Name what to take from the file as well, like '{text}:{example}'.")
    if parts := _file_and_name(text):
        file, name = parts
        return f"{(folder / file.expanduser()).resolve()}:{name}"
    return text if text.startswith(LIVE) else None


def is_reference(name: str) -> bool:
    """Return whether a name from a config stands for a user's code."""
    return name.startswith(LIVE) or _file_and_name(name) is not None


def load(reference: str, key: str, what: str) -> Any:
    """Return the object that a reference stands for, running its file if need be.

    Args:
        reference: What `resolve` returned.
        key: The setting that holds the reference, such as "env", for messages.
        what: What the object is, such as "model", for messages.
    """
    if isinstance(reference, Live):
        return reference.value
    parts = _file_and_name(reference)
    if parts is None:
        calls = f"rain.resume(folder, {key.removeprefix('algorithm.')}=...)"
        if key == "env":
            calls = f"rain.load_run(folder, env=...) or {calls}"
        raise RainError(
            f"The {what} {reference} was passed as a Python object, which a folder cannot keep. "
            f"Pass it again, as in {calls}, or put it in a file and give --{key} FILE.py:NAME."
        )
    file, name = parts
    if not file.is_file():
        raise RainError(f"There is no {what} file {file}. Restore it, or correct '{key}'.")
    defined = _run_file(file, file.read_bytes())
    if name not in defined:
        choices = [
            choice
            for choice, value in defined.items()
            if not choice.startswith("_") and not isinstance(value, ModuleType)
        ]
        raise unknown_name_error(f"name in {file.name}", name, choices)
    return defined[name]


@cache
def _run_file(file: Path, contents: bytes) -> dict[str, Any]:
    """Run a file and return its names. `contents` makes the cache run a changed file again."""
    try:
        with warnings.catch_warnings(), neighbours_first(file):
            warnings.filterwarnings("ignore", "Cannot import")  # climlab's optional Fortran
            return runpy.run_path(str(file), run_name="rain_user_code")
    except RainError:
        raise
    except (Exception, SystemExit) as error:
        raise RainError(f"Running {file} failed with {describe_failure(error)}.") from error


def defining_folders() -> tuple[Path, ...]:
    """Return where relative paths are looked for: beside the user's file, then the working one."""
    frame = inspect.currentframe()
    while frame:
        file = Path(frame.f_code.co_filename)
        # The user's file is the nearest caller outside RAIN. dataclasses.replace may come between.
        is_library = file.is_relative_to(_RAIN_FOLDER) or file.name == "dataclasses.py"
        if file.is_file() and not is_library:
            return file.resolve().parent, Path.cwd()
        frame = frame.f_back
    return (Path.cwd(),)


def is_installed(name: str) -> bool:
    """Return whether some source belongs to RAIN, Python or an installed package."""
    file = Path(name)
    if file.is_relative_to(_RAIN_FOLDER) or file.is_relative_to(sysconfig.get_path("stdlib")):
        return True
    return "-packages" in name or name.startswith("<frozen")  # site-packages, or dist-packages


def is_users_file(name: str) -> bool:
    """Return whether a source file is the user's own."""
    return not is_installed(name) and Path(name).is_file()


def users_line(error: BaseException) -> str:
    """Return the last line of a user's own code that an exception passed through, if any."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if is_users_file(frame.filename):
            return f"{Path(frame.filename).name}, line {frame.lineno}"
    return ""


def describe_failure(error: BaseException) -> str:
    """Return an exception from a user's code in one line, with their line that led to it."""
    place = users_line(error)
    text = " ".join(str(error).split())
    summary = f"{type(error).__name__}: {text:.400}"
    return f"{summary} ({place})" if place else summary


@contextmanager
def reporting_failure(what: str) -> Iterator[None]:
    """Turn any failure of a user's code into a one-line RainError that begins "`what` failed"."""
    try:
        yield
    except SessionError as error:
        raise RainError(f"{what} failed: {error}.") from None
    except RainError:
        raise
    except Exception as error:
        raise RainError(f"{what} failed with {describe_failure(error)}.") from error


def require_keywords(
    function: Any, options: Mapping[str, Any], what: str, supplied: Set[str] = frozenset()
) -> None:
    """Raise unless a function can be called with some `env_options`.

    Args:
        function: The function that builds a model.
        options: The keyword arguments that the user gave.
        what: The function's name, for messages.
        supplied: The arguments that RAIN passes itself, and so the user must not.
    """
    takes_any_keyword = False
    settable = {}  # the parameters that are the user's to give, by name
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind == parameter.VAR_KEYWORD:
            takes_any_keyword = True
        is_named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if is_named and name not in supplied:
            settable[name] = parameter

    for key in options:
        if key in settable or (takes_any_keyword and key not in supplied):
            continue
        if not settable:
            raise RainError(f"{what} takes no options, so remove {key!r} from env_options.")
        raise unknown_name_error(f"option of {what}", key, settable)
    for name, parameter in settable.items():
        if parameter.default is parameter.empty and name not in options:
            raise RainError(f"{what} needs {name!r}. Give it as --env_options '{{{name}: VALUE}}'.")


def source_file(definition: Any) -> Path | None:
    """Return the file that defines a function, or a class's `step` method, if there is one."""
    function = getattr(definition, "step", definition)
    code = getattr(function, "__code__", None)
    if code is None:
        return None
    file = Path(code.co_filename)
    return file if file.is_file() else None
