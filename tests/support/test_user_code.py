"""A user's file imports the modules beside it, even if an installed one has the same name."""

import importlib
import sys
from pathlib import Path

import pytest

from rain import RainError
from rain.support import user_code


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    importlib.invalidate_caches()


def load(file):
    """Run a user's file, and return what it calls `found`."""
    return user_code.load(f"{Path(file).resolve()}:found", "env", "model")


@pytest.fixture(autouse=True)
def installed_package(monkeypatch):
    """Install a package called `forcing`, and leave no trace of a test's modules."""
    write(
        {
            "site/forcing/__init__.py": "SOURCE = 'installed'",
            "site/forcing/solar.py": "SOURCE = 'installed'",
        }
    )
    monkeypatch.syspath_prepend(Path("site").resolve())
    yield
    for name in ("forcing", "forcing.solar", "physics"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("imported_before", [False, True])
def test_a_neighbour_wins_only_while_the_file_runs(imported_before):
    write(
        {
            "work/forcing.py": "SOURCE = 'neighbour'",
            "work/problem.py": "import forcing as found",
        }
    )
    before = importlib.import_module("forcing") if imported_before else None
    assert load("work/problem.py").SOURCE == "neighbour"
    after = importlib.import_module("forcing")
    assert after.SOURCE == "installed"
    if imported_before:
        assert after is before


def test_a_package_wins_when_another_neighbour_imports_it():
    write(
        {
            "work/forcing/__init__.py": "",
            "work/forcing/solar.py": "SOURCE = 'neighbour'",
            "work/physics.py": "from forcing.solar import SOURCE",
            "work/problem.py": "from physics import SOURCE as found",
        }
    )
    assert load("work/problem.py") == "neighbour"
    assert importlib.import_module("forcing.solar").SOURCE == "installed"


def test_the_installed_package_is_back_after_the_file_fails():
    write(
        {
            "work/forcing.py": "SOURCE = 'neighbour'",
            "work/problem.py": "import forcing\nraise ValueError(forcing.SOURCE)",
        }
    )
    with pytest.raises(RainError, match="ValueError: neighbour"):
        load("work/problem.py")
    assert importlib.import_module("forcing").SOURCE == "installed"


def test_a_neighbour_that_the_file_does_not_import_is_not_given_to_libraries():
    write(
        {
            "site/physics.py": "from forcing import SOURCE",
            "work/forcing.py": "SOURCE = 'neighbour'",
            "work/problem.py": "from physics import SOURCE as found",
        }
    )
    assert load("work/problem.py") == "installed"


def test_a_file_may_be_named_after_a_package_that_it_imports():
    write({"work/forcing.py": "from forcing import SOURCE as found"})
    assert load("work/forcing.py") == "installed"


def test_two_problems_each_get_their_own_neighbour():
    for site in ("north", "south"):
        write(
            {
                f"{site}/physics.py": f"SOURCE = {site!r}",
                f"{site}/problem.py": "from physics import SOURCE as found",
            }
        )
    assert [load("north/problem.py"), load("south/problem.py")] == ["north", "south"]


def test_a_function_can_import_a_neighbour_later():
    write(
        {
            "work/physics.py": "SOURCE = 'neighbour'",
            "work/problem.py": "def found():\n    import physics\n    return physics.SOURCE",
        }
    )
    assert load("work/problem.py")() == "neighbour"
