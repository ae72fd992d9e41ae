"""The tutorials' commands work, and the pages' links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rain
from tests.helpers import ROOT
from tests.programs import needs_gfortran


def follow(page, *quoted):
    """Run a page's shell commands, after checking that it quotes some examples as they are."""
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("work"))
    text = (ROOT / "docs/tutorials" / page).read_text()
    assert all((ROOT / "examples" / name).read_text() in text for name in quoted)
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.check_output(
        ["bash", "-ec", script], env=os.environ | {"PATH": path}, text=True
    )


@needs_gfortran
@pytest.mark.slow
def test_the_climlab_tutorial():
    output = follow("tutorial.md", "my_model.py")
    assert "The agent is above the best constant" in output
    assert "Verification: passed." in output
    assert "! verification: passed" in Path("my_policy.f90").read_text()
    assert Path("my_policy.o").exists()
    assert "my_model-problem" in Path("lightning_logs/tutorial/report.html").read_text()


@needs_gfortran
@pytest.mark.slow
def test_the_fortran_tutorial():
    output = follow("fortran-tutorial.md", "fortran/scbc.f90", "fortran/scbc.py")
    alone, with_policy = map(float, re.findall(r"^return +(\S+)$", output, re.MULTILINE))
    run = rain.Run("lightning_logs/fortran/run")
    assert alone == pytest.approx(-1.118, abs=1e-3)  # the built-in's, under default physics
    assert run.baselines.constant_return == pytest.approx(-0.00085, abs=1e-5)
    assert with_policy == pytest.approx(run.returns[1], rel=1e-6)
    assert with_policy > run.baselines.constant_return
    assert "acts as a thermostat" in output


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    pages = sorted((ROOT / "docs").glob("*.md"))
    assert not [
        page for page in pages if f"docs/{page.name}" not in (ROOT / "README.md").read_text()
    ]
    for page in (ROOT / "README.md", *pages):
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not anchor or anchor in anchors(target), (page.name, file, anchor)
