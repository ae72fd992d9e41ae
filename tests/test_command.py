import subprocess
import sys
from pathlib import Path

import pytest

import rain
from rain import __main__ as program
from rain.support.cli import number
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


@pytest.mark.slow
def test_a_fault_in_a_users_code_is_one_line_with_its_place():
    Path("mine.py").write_text(
        "from rain.algorithms import DPG\nclass Mine(DPG):\n    def build(self):\n        1 / 0\n"
    )
    output = command("fit --algorithm mine.py:Mine", code=2)
    assert "ZeroDivisionError: division by zero (mine.py, line 4)" in output


def test_numbers_have_four_digits_unless_more_tell_them_apart():
    shown = [number(each) for each in (-726.6535, -1394.2, -0.0, -8.5e-4, None)]
    assert shown == ["-726.7", "-1,394", "0", "-0.00085", "n/a"]
    close = [-160.0007, -160.0, -171.50321]
    assert [number(each, close) for each in close] == ["-160.001", "-160.000", "-171.503"]
