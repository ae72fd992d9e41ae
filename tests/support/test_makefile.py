"""What `make` says before it installs, with a Python that poses as another and installs nothing."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="make is absent")

PYTHON = """\
import os, platform, sys
version, system, machine, macos = {!r}
platform.python_version_tuple = lambda: tuple(version.split("."))
platform.system, platform.machine = lambda: system, lambda: machine
platform.mac_ver = lambda: (macos, (), machine)
if sys.argv[1] == "-c":
    exec(sys.argv[2])
else:
    os.mkdir(sys.argv[-1])
"""


def make(*platform):
    """Run `make setup` with a Python that claims this version, system, machine and macOS."""
    Path("posing.py").write_text(PYTHON.format(platform))
    python = f"{sys.executable} {Path.cwd() / 'posing.py'}"
    venv = Path.cwd() / "venv"
    words = ["make", "-C", ROOT, "setup", f"PYTHON={python}", f"VENV={venv}", "PIP=true"]
    return subprocess.run(words, capture_output=True, text=True, check=False)


# Whether the wheel of climt 0.31.0 that pip picks for each platform holds RRTMG.
@pytest.mark.parametrize(
    ("platform", "has_fortran"),
    [
        (("3.11.9", "Linux", "x86_64", ""), True),
        (("3.12.1", "Linux", "x86_64", ""), True),
        (("3.11.9", "Darwin", "arm64", "15.1"), True),
        (("3.13.0", "Linux", "x86_64", ""), False),
        (("3.12.1", "Linux", "aarch64", ""), False),
        (("3.12.1", "Darwin", "arm64", "14.6"), False),
        (("3.12.1", "Darwin", "x86_64", "15.1"), False),
    ],
)
def test_make_says_that_it_is_installing_and_warns_where_rce_cannot_work(platform, has_fortran):
    result = make(*platform)
    assert result.returncode == 0, result.stderr
    assert "Installing RAIN" in result.stdout
    assert ("RCE environments and their tests will not work" in result.stderr) != has_fortran
    assert ("make PYTHON=python3.12" in result.stderr) == (platform[0] == "3.13.0")


def test_make_refuses_an_old_python():
    result = make("3.10.4", "Linux", "x86_64", "")
    assert result.returncode != 0
    assert "needs Python 3.11 or 3.12" in result.stderr
    assert not Path("venv").exists()
