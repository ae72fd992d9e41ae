"""Notice when a Python value that a trace has taken for a constant changes."""

import cProfile
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from torch import Tensor, nn

from rain.support.user_code import is_installed, is_users_file

_COUNTERS = ("global_step", "current_epoch")  # properties of a LightningModule


@cache
def _is_watched(file: str) -> bool:
    """Return whether a file holds a user's code, or one of torch's layers."""
    return Path(file).parent == Path(nn.modules.__file__).parent or not is_installed(file)


def _version(value: Any) -> Any:
    """Return what changes when a value does, or None if it is of a kind that is not watched."""
    if isinstance(value, Tensor):
        return id(value), value._version
    return value if isinstance(value, bool | int | float | str) else None


def _read(owner: Any, name: str) -> Any:
    if isinstance(owner, dict):
        return _version(owner.get(name))
    if name in _COUNTERS:
        with suppress(AttributeError):
            return getattr(owner, name)
    return _version(vars(owner).get(name))


def _is_weight(owner: Any, name: str) -> bool:
    """Return whether an attribute is one that a loss swaps in and out, as an input of the trace."""
    return isinstance(owner, nn.Module) and (name in owner._parameters or name in owner._buffers)


class Watch:
    """The attributes of modules, and the globals, that some code has used."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, str], tuple[Any, Any]] = {}  # the owner, and the value
        self.has_seen_users_code = False

    def _note_call(self, frame: FrameType, event: str, _: Any) -> None:
        code = frame.f_code
        if event != "call" or code.co_name.startswith("_") or not _is_watched(code.co_filename):
            return
        is_typed_in = frame.f_globals.get("__name__") == "__main__"
        self.has_seen_users_code |= is_typed_in or is_users_file(code.co_filename)
        owners: list[Any] = [frame.f_globals]
        owners += [each for each in frame.f_locals.values() if isinstance(each, nn.Module)]
        for owner in owners:
            for name in code.co_names:
                is_input = name == "training" or name in getattr(owner, "_overridden", ())
                if not is_input and (value := _read(owner, name)) is not None:
                    self._seen.setdefault((id(owner), name), (owner, value))

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Note what the code in a `with` block uses."""
        profiler = sys.getprofile()
        sys.setprofile(self._note_call)
        try:
            yield
        finally:
            sys.setprofile(profiler if callable(profiler) else None)
            if isinstance(profiler, cProfile.Profile):
                profiler.enable()
            self._seen = {key: x for key, x in self._seen.items() if not _is_weight(x[0], key[1])}

    @property
    def changed(self) -> str:
        """The name of a value that is no longer as it was first seen, or ""."""
        for (_, name), (owner, value) in self._seen.items():
            if _read(owner, name) != value:
                return name
        return ""
