"""List all the code and data that a user's object depends on, each with a digest.

It follows functions to whatever they name. So it is blind to comments, to code that is not used,
and to where the project's folder lies.
"""

import ast
import dis
import inspect
import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from importlib.machinery import PathFinder
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from rain.support import user_code
from rain.support.files import contents_digest, digest, files_digest
from rain.support.neighbour_imports import imported_neighbours

Place = tuple[str, ...]  # the names that lead to a value

_DEEPEST = 40
_LONGEST_LIST = 100  # beyond which a list of numbers is taken as one array
_LARGEST_ARRAY = 2**28  # bytes; a larger one may not be in memory


def _source_digest(file: Path) -> str:
    """Return a digest of a file, which for Python ignores the comments and the layout."""
    if file.suffix == ".py":
        with suppress(OSError, SyntaxError, ValueError):
            return digest(ast.dump(ast.parse(file.read_bytes())))
    return files_digest([file])


def _module_digest(file: Path) -> str:
    """Return a digest of a user's module, with its package and the neighbours that it imports."""
    files = {file, *(Path(str(each.origin)) for each in imported_neighbours(file).values())}
    for package in [each.parent for each in files if each.name == "__init__.py"]:
        files |= {*package.rglob("*.py"), *package.rglob("*.so")}
    return digest(sorted(map(_source_digest, files)))


def _is_users(module_name: str | None) -> bool:
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":  # a file that was run, or a notebook
        return True
    file = getattr(module, "__file__", None)
    return file is not None and user_code.is_users_file(file)


def _array_digest(values: Any) -> str:
    if getattr(values, "nbytes", 0) > _LARGEST_ARRAY and hasattr(values, "encoding"):
        source = Path(values.encoding.get("source", ""))
        return digest(values.shape, files_digest([source]), _array_digest(values[0]))
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
    if array.dtype.kind == "f":  # another processor rounds differently
        array = array.astype(np.float32)
    if array.dtype.kind == "O":
        array = array.astype(str)
    return digest(array.shape, contents_digest(array.tobytes()))


class Inventory(dict[Place, str]):
    """A digest of each value that can be reached from some others, by its place."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._met: dict[int, Any] = {}

    def _add_all(self, place: Place, named: Iterable[tuple[Any, Any]], as_data: bool) -> None:
        listed = list(named)
        self[place] = f"{len(listed)} entries"
        for name, value in listed:
            if not as_data or _is_data(value):
                self.add((*place, str(name)), value, as_data)

    def _add_text(self, place: Place, text: str) -> None:
        file = (self._folder or Path("/")) / text.replace("\0", "")
        if os.path.isfile(file):  # noqa: PTH113, since Path.is_file raises for a long text
            self[place] = _source_digest(file)
        else:
            self[place] = text.replace(str(self._folder), "") if self._folder else text

    def _add_code(self, place: Place, code: CodeType, names: Mapping[str, Any]) -> None:
        operations = []
        for number, each in enumerate(dis.get_instructions(code)):
            value = each.argval
            if isinstance(value, CodeType):
                self._add_code((*place, str(number)), value, names)
            elif each.opname in ("LOAD_CONST", "RETURN_CONST"):
                self.add((*place, str(number)), value)
            elif each.opname != "NOP":
                operations.append((each.opname, value))
            if each.opname in ("LOAD_GLOBAL", "LOAD_NAME") and value in names:
                self.add((*place, value), names[value])
            if each.opname == "IMPORT_NAME":
                beside = [str(Path(code.co_filename).parent)]
                spec = PathFinder.find_spec(value.partition(".")[0], beside)
                if spec and spec.origin:
                    self[(*place, value)] = _module_digest(Path(spec.origin))
        self[place] = digest(operations)

    def _add_function(self, place: Place, function: FunctionType) -> None:
        self._add_code(place, function.__code__, function.__globals__)
        self.add((*place, "defaults"), (function.__defaults__, function.__kwdefaults__))
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            with suppress(ValueError):  # it has no value yet
                self.add((*place, name), cell.cell_contents)

    def _add_definition(self, place: Place, value: Any) -> None:
        """Add a module, a class or a function. A library's is known by its name and version."""
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__
        file = getattr(value, "__file__", None)
        if not _is_users(module):
            package = module.partition(".")[0]
            version = vars(sys.modules[package]).get("__version__") if package != "rain" else ""
            self[place] = f"{package} {version} {value.__name__}"
        elif isinstance(value, FunctionType):
            self._add_function(place, value)
        elif isinstance(value, type):
            own = vars(value).items()
            members = [(key, x) for key, x in own if callable(x) or not key.startswith("__")]
            self._add_all(place, [*members, ("bases", value.__bases__)], as_data=False)
        elif file:
            self[place] = _module_digest(Path(file))

    def _add_object(self, place: Place, value: Any, as_data: bool) -> None:
        if isinstance(value, partial):
            self.add(place, (value.func, value.args, value.keywords))
        elif isinstance(value, MethodType):
            self.add(place, (value.__func__, value.__self__))
        elif isinstance(value, property):
            self.add(place, (value.fget, value.fset))
        elif hasattr(type(value), "state_dict"):  # a network
            weights = {name: each.cpu().numpy() for name, each in value.state_dict().items()}
            self.add(place, (type(value), weights))
        elif hasattr(type(value), "data_vars"):  # an xarray Dataset
            self._add_all(place, value.data_vars.items(), as_data)
        elif is_dataclass(value):
            own = [(each.name, getattr(value, each.name, None)) for each in fields(value)]
            kept = [(name, each) for name, each in own if name != "folders"]
            self._add_all(place, [*kept, ("class", type(value))], as_data)
        else:
            own_values = getattr(value, "__dict__", {})
            # A decorator, such as a cache or a compiler, holds the function that it stands for.
            inner = [inspect.getattr_static(value, name, None) for name in ("__wrapped__", "func")]
            if isinstance(value, staticmethod | classmethod):
                inner = [value.__func__]
            # Of a library's object, only the data count: the rest may be a log or a time stamp.
            is_own = _is_users(type(value).__module__)
            self._add_all(place, own_values.items(), as_data or not is_own)
            self.add((*place, "class"), (type(value), inner))

    def add(self, place: Place, value: Any, as_data: bool = False) -> None:
        """Add a value, and all that it holds. With `as_data`, only numbers and arrays count."""
        if value is None or isinstance(value, Number | bytes | slice | range):
            self[place] = f"{value:.9g}" if isinstance(value, float) else repr(value)
        elif isinstance(value, str | os.PathLike):
            self._add_text(place, str(value))
        elif hasattr(type(value), "__array__") and not hasattr(type(value), "data_vars"):
            labels = [getattr(value, name, None) for name in ("attrs", "index", "columns")]
            coordinates = {
                name: each.variable for name, each in getattr(value, "coords", {}).items()
            }
            self[place] = _array_digest(value.detach() if hasattr(value, "detach") else value)
            self.add((*place, "labels"), (labels, coordinates))
        elif isinstance(value, tuple | set | frozenset) and len(value) <= _LONGEST_LIST:
            ordered = value if isinstance(value, tuple) else sorted(value, key=repr)
            self._add_all(place, enumerate(ordered), as_data)
        elif id(value) in self._met or len(place) > _DEEPEST:
            return
        else:
            self._met[id(value)] = value  # kept, so that its id is not used again
            self._add_mutable(place, value, as_data)

    def _add_mutable(self, place: Place, value: Any, as_data: bool) -> None:
        if isinstance(value, Mapping):
            self._add_all(place, value.items(), as_data)
        elif isinstance(value, list | tuple):
            if len(value) > _LONGEST_LIST and all(isinstance(each, Number) for each in value):
                self[place] = _array_digest(value)
            else:
                self._add_all(place, enumerate(value), as_data)
        elif isinstance(value, ModuleType | type | FunctionType):
            self._add_definition(place, value)
        else:
            self._add_object(place, value, as_data)


def _is_data(value: Any) -> bool:
    """Return whether a value is a number or an array, or is the user's and so may hold some."""
    is_container = isinstance(value, list | tuple | dict)
    has_numbers = isinstance(value, float) or hasattr(type(value), "__array__")
    return has_numbers or is_container or _is_users(type(value).__module__)
