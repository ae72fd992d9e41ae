"""Follow dotted paths into a model, such as "LW.A", and list the paths that a model has."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping
from numbers import Real
from typing import Any

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import RainError, unknown_name_error

_DEEPEST = 8  # levels that are listed, in case a model refers to itself
_MOST_SUGGESTIONS = 4


def _children(holder: Any) -> Mapping[str, Any]:
    """Return what a path can name before attributes: a dict's items, or climlab's subprocesses."""
    return holder if isinstance(holder, Mapping) else getattr(holder, "subprocess", {})


def _child(holder: Any, name: str) -> Any:
    children = _children(holder)
    return children[name] if name in children else getattr(holder, name)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fi" and value.size > 0
    return isinstance(value, Real) and not isinstance(value, bool)


def _has_setter(holder: Any, name: str) -> bool:
    """Whether an attribute is a property that can be set."""
    attribute = getattr(type(holder), name, None)
    return bool(getattr(attribute, "fset", None))


def numeric_paths(holder: Any, prefix: str = "") -> Iterator[str]:
    """Yield the path of every number and array in a process, its dicts and its subprocesses."""
    if isinstance(holder, Mapping):
        names = [name for name in holder if isinstance(name, str)]
    else:
        properties = [name for name in dir(type(holder)) if _has_setter(holder, name)]
        names = [*getattr(holder, "__dict__", ()), *properties]
    is_too_deep = prefix.count(".") > _DEEPEST
    for name in dict.fromkeys(names):
        if name.startswith("_") or name in ("subprocess", "time") or is_too_deep:
            continue
        value = holder[name] if isinstance(holder, Mapping) else getattr(holder, name, None)
        if _is_numeric(value):
            yield prefix + name
        elif isinstance(value, Mapping):
            yield from numeric_paths(value, f"{prefix}{name}.")
    if not isinstance(holder, Mapping):
        for name, child in _children(holder).items():
            yield from numeric_paths(child, f"{prefix}{name}.")


def _last_name(path: str) -> str:
    return path.split(".")[-1]


def namesakes(process: Any, path: str) -> list[str]:
    """Return a few other paths that end in the same name as `path`, to suggest in its place.

    The deepest come first, because those are the copies that climlab really reads.
    """
    name = _last_name(path)
    others = [each for each in numeric_paths(process) if _last_name(each) == name and each != path]
    others.sort(key=lambda each: -each.count("."))
    return others[:_MOST_SUGGESTIONS]


class Place:
    """The attribute or dict item to which a path leads in one process.

    Attributes:
        holder: The object or the dict that holds the value.
        name: The last name in the path.
    """

    def __init__(self, process: Any, path: str) -> None:
        self.holder = process
        names = path.split(".")
        # The last settable property on the way, as its owner and its name.
        self._setter: tuple[Any, str] | None = None
        for depth, name in enumerate(names, start=1):
            if name not in _children(self.holder) and not hasattr(self.holder, name):
                raise RainError(
                    f"The model has nothing at {path!r}. {self._hint(process, path, name)}"
                )
            if depth < len(names):
                if _has_setter(self.holder, name):
                    self._setter = self.holder, name
                self.holder = _child(self.holder, name)
        self.name = names[-1]
        self._is_dict_item = isinstance(self.holder, MutableMapping) and self.name in self.holder
        self._is_child = self.name in _children(self.holder)

    def _hint(self, process: Any, path: str, name: str) -> str:
        """Suggest what was meant by a path that breaks off at `name`."""
        attributes = [each for each in dir(self.holder) if not each.startswith("_")]
        public = [*_children(self.holder), *attributes]
        is_wrong_case = name.lower() in map(str.lower, public)
        if not is_wrong_case:
            others = namesakes(process, path)
            if others:
                return f"Did you mean {' or '.join(map(repr, others))}?"
        return str(unknown_name_error("name", name, public))

    def get(self) -> Any:
        """Return the value at the path."""
        return _child(self.holder, self.name) if self._is_child else getattr(self.holder, self.name)

    def observe(self) -> Any:
        """Return the value at the path, or the diagnostic if a subprocess has the same name."""
        value = self.get()
        if not hasattr(value, "subprocess"):
            return value
        diagnostic = getattr(self.holder, self.name, None)
        if not _is_numeric(diagnostic):
            raise RainError(
                f"{self.name!r} is a subprocess, so it cannot be observed or scored. Give the path "
                "of a number or an array in it. rain.list_paths lists them."
            )
        return diagnostic

    def fill(self, values: Array) -> None:
        """Overwrite the value in place, since a process shares its arrays with its subprocesses."""
        old = self.get()
        if isinstance(old, np.ndarray):
            old[...] = values.reshape(old.shape)
        else:
            self.set(values.reshape(np.shape(old))[()])

    def set(self, value: Any) -> None:
        """Put a value at the path. An array there is replaced by one of its shape and class."""
        old = self.get()
        if type(old) is not float and np.ndim(old) and np.size(old) >= np.size(value):
            new = np.empty_like(old, float)
            new[...] = value
            value = new
        if self._is_dict_item:
            self.holder[self.name] = value
        else:
            setattr(self.holder, self.name, value)
        if self._setter:  # climlab derives things when a dict such as `orb` is set, not edited
            owner, name = self._setter
            setattr(owner, name, getattr(owner, name))


def reader(process: Any, path: str) -> Callable[[], Any]:
    """Return a function that observes what is at a path now."""
    if "." in path:  # the model may replace any object on the way, so it is followed each time
        return lambda: Place(process, path).observe()
    return Place(process, path).observe
