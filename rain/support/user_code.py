"""Find what a user wrote: "file.py:name" in a config, or an object passed from Python."""

import copy
import inspect
import runpy
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

from rain.support.errors import RainError, SessionError, unknown

LIVE = "python:"


class Live(str):
    """Stands for an object in a config. A file keeps only the text, as nothing is pickled."""

    value: Any

    @classmethod
    def of(cls, value: Any) -> "Live":
        """Return the name of a class, a function or an instance."""
        live = cls(LIVE + getattr(value, "__name__", type(value).__name__).strip("<>"))
        # RAIN remembers its checks of a problem, which must not outlive a change in a notebook.
        live.value = copy.copy(value) if is_dataclass(value) else value
        return live


def in_file(reference: str) -> tuple[Path, str] | None:
    """Split "file.py:name" into its parts. Return None for any other kind of name."""
    file, _, name = reference.rpartition(":")
    return (Path(file), name) if file.endswith(".py") else None


def resolve(given: Any, folder: Path, example: str) -> str | None:
    """Return the exact reference to a user's code, or None for a name of some other kind."""
    if not isinstance(given, str | Path | int | float | list | dict | None):
        return Live.of(given)
    text = given if isinstance(given, str) else str(given)
    if text.endswith(".py"):
        raise RainError(f"Name what to take from the file as well, like '{text}:{example}'.")
    if parts := in_file(text):
        return f"{(folder / parts[0].expanduser()).resolve()}:{parts[1]}"
    return text if text.startswith(LIVE) else None


def is_reference(name: str) -> bool:
    """Whether a name from a config stands for a user's code."""
    return name.startswith(LIVE) or in_file(name) is not None


def load(reference: str, key: str, what: str) -> Any:
    """Return what a reference stands for. `key` is its setting, and `what` names it in errors."""
    if isinstance(reference, Live):
        return reference.value
    parts = in_file(reference)
    if parts is None:
        raise RainError(
            f"The {what} {reference} was passed as a Python object, which a folder cannot keep. "
            f"Pass it again, as in rain.resume(folder, {key}=...), or put it in a file and give "
            f"--{key} FILE.py:NAME."
        )
    file, name = parts
    if not file.is_file():
        raise RainError(f"There is no {what} file {file}. Restore it, or correct '{key}'.")
    defined = _run(file, file.read_bytes())
    if name not in defined:
        own = (k for k, v in defined.items() if k[0] != "_" and not isinstance(v, type(sys)))
        raise unknown(f"name in {file.name}", name, own)
    return defined[name]


@cache
def _run(file: Path, contents: bytes) -> dict[str, Any]:
    sys.path.append(str(file.parent))  # so that it can import its neighbours
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot import")  # climlab's optional Fortran
            return runpy.run_path(str(file), run_name="rain_user_code")
    except RainError:
        raise
    except (Exception, SystemExit) as error:
        raise RainError(f"Running {file} failed with {describe_failure(error)}.") from error


def defining_folders() -> tuple[Path, ...]:
    """Return where relative paths are looked for: beside the user's file, then the working one."""
    own_code = Path(__file__).parents[1]
    frame = inspect.currentframe()
    while frame:
        file = Path(frame.f_code.co_filename)
        if file.is_file() and not file.is_relative_to(own_code) and file.name != "dataclasses.py":
            return file.resolve().parent, Path.cwd()
        frame = frame.f_back
    return (Path.cwd(),)


def users_line(error: BaseException) -> str:
    """Return the last place in a user's own code that an exception passed through, if any."""
    others = Path(__file__).parents[1], Path(sysconfig.get_path("stdlib"))
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not any(map(Path(frame.filename).is_relative_to, others))
        and "-packages" not in frame.filename
        and Path(frame.filename).is_file()
    ]
    return f"{Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""


def describe_failure(error: BaseException) -> str:
    """Return an exception from a user's code in one line, with their line that led to it."""
    place = users_line(error)
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text:.400}{f' ({place})' if place else ''}"


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn any failure of a user's code into one line, which begins with `what` was being done."""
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
    """Raise unless `env_options`, with what RAIN has `supplied`, are a function's arguments."""
    parameters = inspect.signature(function).parameters.values()
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
    free = [name for name in named if name not in supplied]
    for key in options:
        if key not in free and (key in supplied or not takes_any):
            if not free:
                raise RainError(f"{what} takes no options, so remove {key!r} from env_options.")
            raise unknown(f"option of {what}", key, free)
    for name in free:
        if named[name].default is named[name].empty and name not in options:
            raise RainError(f"{what} needs {name!r}. Give it as --env_options '{{{name}: VALUE}}'.")


def source_file(definition: Any) -> Path | None:
    """Return the file that holds a function or a class, if there is one."""
    code = getattr(getattr(definition, "step", definition), "__code__", None)
    return Path(code.co_filename) if code and Path(code.co_filename).is_file() else None
