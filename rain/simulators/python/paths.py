"""Dotted paths into a model, such as "LW.A": following them, and listing those that exist."""

from collections.abc import Iterator, Mapping, MutableMapping
from numbers import Real
from typing import Any

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import RainError, unknown


def _children(holder: Any) -> Mapping[str, Any]:
    return holder if isinstance(holder, Mapping) else getattr(holder, "subprocess", {})


def _child(holder: Any, name: str) -> Any:
    children = _children(holder)
    return children[name] if name in children else getattr(holder, name)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fi" and value.size > 0
    return isinstance(value, Real) and not isinstance(value, bool)


def numeric_paths(holder: Any, prefix: str = "") -> Iterator[str]:
    """Yield the path of every number and array in a process, its dicts and its subprocesses."""
    if isinstance(holder, Mapping):
        names = [name for name in holder if isinstance(name, str)]
    else:
        settable = (n for n in dir(type(holder)) if getattr(getattr(type(holder), n), "fset", None))
        names = [*getattr(holder, "__dict__", ()), *settable]
    for name in dict.fromkeys(names):
        if name.startswith("_") or name in ("subprocess", "time") or prefix.count(".") > 8:
            continue
        value = holder[name] if isinstance(holder, Mapping) else getattr(holder, name, None)
        if _is_numeric(value):
            yield prefix + name
        elif isinstance(value, Mapping):
            yield from numeric_paths(value, f"{prefix}{name}.")
    for name, child in ({} if isinstance(holder, Mapping) else _children(holder)).items():
        yield from numeric_paths(child, f"{prefix}{name}.")


def namesakes(process: Any, path: str) -> list[str]:
    """Return the other paths that end in the same name, deepest first: climlab reads those."""
    last = path.rpartition(".")[2]
    found = (p for p in numeric_paths(process) if p.rpartition(".")[2] == last and p != path)
    return sorted(found, key=lambda p: -p.count("."))


class Place:
    """Where a path leads in one process."""

    def __init__(self, process: Any, path: str) -> None:
        self.holder, names = process, path.split(".")
        self._setter: tuple[Any, str] | None = None
        for depth, name in enumerate(names, start=1):
            if name not in _children(self.holder) and not hasattr(self.holder, name):
                raise RainError(
                    f"The model has nothing at {path!r}. {self._hint(process, path, name)}"
                )
            if depth < len(names):
                if getattr(getattr(type(self.holder), name, None), "fset", None):
                    self._setter = self.holder, name
                self.holder = _child(self.holder, name)
        self.name = names[-1]
        self._keyed = isinstance(self.holder, MutableMapping) and self.name in self.holder
        self._is_child = self.name in _children(self.holder)

    def _hint(self, process: Any, path: str, name: str) -> str:
        public = [*_children(self.holder), *(k for k in dir(self.holder) if not k.startswith("_"))]
        if name.lower() not in map(str.lower, public) and (others := namesakes(process, path)):
            return f"Did you mean {' or '.join(map(repr, others[:4]))}?"
        return str(unknown("name", name, public))

    def get(self) -> Any:
        """Return what is there."""
        return _child(self.holder, self.name) if self._is_child else getattr(self.holder, self.name)

    def fill(self, values: Array) -> None:
        """Overwrite the array that is there, which a process shares with its subprocesses."""
        if isinstance(old := self.get(), np.ndarray):
            old[...] = values.reshape(old.shape)
        else:
            self.set(values.reshape(np.shape(old))[()])

    def set(self, value: Any) -> None:
        """Put a value there. An array there is replaced by one of its shape and type."""
        old = self.get()
        if type(old) is not float and np.ndim(old) and np.size(old) >= np.size(value):
            new = np.empty_like(old, float)
            new[...] = value
            value = new
        if self._keyed:
            self.holder[self.name] = value
        else:
            setattr(self.holder, self.name, value)
        if self._setter:  # climlab derives things when a dict such as `orb` is set, not edited
            setattr(*self._setter, getattr(*self._setter))
