"""Let a user's file import the modules beside it, as it could under `python file.py`.

Python would put the file's folder first on `sys.path` for good. Here that would let a user's
`yaml.py` or `profile.py` take the place of a package that RAIN needs. So the folder goes last, and
a neighbour that an installed module would then hide comes first only while the file runs.
"""

import ast
import importlib.util
import sys
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType


def _imported_names(source: Path) -> set[str]:
    """Return the top-level modules that a file's import statements name."""
    try:
        tree = ast.parse(source.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return set()  # running the file will report this
    names: set[str] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and node.level == 0:
            names.add(node.module)
    return {name.partition(".")[0] for name in names}


def imported_neighbours(file: Path) -> dict[str, ModuleSpec]:
    """Return the modules beside a file that it imports, directly or through one another."""
    neighbours: dict[str, ModuleSpec] = {}
    unread = [file]
    while unread:
        # A file that is called climlab.py means the real climlab, and there is only one RAIN.
        for name in _imported_names(unread.pop()) - {file.stem, "rain", *neighbours}:
            spec = PathFinder.find_spec(name, [str(file.parent)])
            if spec is None or spec.origin is None:  # absent, or a folder with no __init__.py
                continue
            neighbours[name] = spec
            if spec.submodule_search_locations:
                unread.extend(Path(spec.origin).parent.rglob("*.py"))
            elif spec.origin.endswith(".py"):
                unread.append(Path(spec.origin))
    return neighbours


def _is_hidden(neighbour: ModuleSpec) -> bool:
    """Return whether importing a neighbour's name would give some other module."""
    try:
        usual = importlib.util.find_spec(neighbour.name)
    except ValueError:  # the name is taken by a module that came from no file
        return False
    if usual is None or usual.origin in ("built-in", "frozen"):  # no file can replace these
        return False
    return Path(str(usual.origin)).resolve() != Path(str(neighbour.origin)).resolve()


def _unload(packages: Set[str]) -> dict[str, ModuleType]:
    """Take some top-level modules and their submodules out of `sys.modules`, and return them."""
    names = [name for name in list(sys.modules) if name.partition(".")[0] in packages]
    return {name: sys.modules.pop(name) for name in names}


class _Finder:
    """An entry for `sys.meta_path` that finds only the modules that it is given."""

    def __init__(self, specs: Mapping[str, ModuleSpec]) -> None:
        self.specs = specs

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return self.specs.get(name)


@contextmanager
def neighbours_first(file: Path) -> Iterator[None]:
    """Within this context, the modules that a file imports from its folder beat installed ones.

    Afterwards each name means the installed module again, and the file keeps what it imported.
    """
    # The folder stays on the path, for imports inside the file's functions, which run later.
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    hidden = {name: spec for name, spec in imported_neighbours(file).items() if _is_hidden(spec)}
    finder = _Finder(hidden)
    installed = _unload(hidden.keys())
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        _unload(hidden.keys())
        sys.modules.update(installed)
