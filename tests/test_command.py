import subprocess
import sys
from pathlib import Path

import pytest

import rain
from rain import __main__ as program
from tests.helpers import command


def test_version_help_and_subcommands(capsys):
    assert (
        subprocess.check_output([sys.executable, "-m", "rain", "--version"], text=True)
        == f"rain {rain.__version__}\n"
    )
    program.main([])
    listing = capsys.readouterr().out
    modules = {path.stem for path in Path(rain.__file__).parent.glob("[a-z]*.py")} - {"api"}
    for name in modules:
        assert f"  {name} " in listing
        with pytest.raises(SystemExit):
            program.main([name, "--help"])
        assert f"usage: rain {name}" in capsys.readouterr().out
    with pytest.raises(rain.RainError, match="Did you mean 'fit'"):
        program.main(["fitt"])


def test_a_fault_in_a_users_code_is_one_line_with_its_place():
    Path("mine.py").write_text(
        "from rain.algorithms import DPG\nclass Mine(DPG):\n    def build(self):\n        1 / 0\n"
    )
    output = command("fit --algorithm mine.py:Mine", code=2)
    assert "ZeroDivisionError: division by zero (mine.py, line 4)" in output
