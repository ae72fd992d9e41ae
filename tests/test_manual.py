"""The tutorials run, the reference is whole, and the README's links lead somewhere.

`make docs` checks the links between the manual's own pages.
"""

import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import rain
from tests.helpers import ROOT
from tests.programs import needs_gfortran
from tests.servers import BIN

TUTORIALS = ROOT / "docs/tutorials"


def outputs_of(path):
    cells = json.loads(path.read_text())["cells"]
    return [output for cell in cells for output in cell.get("outputs", [])]


def run_tutorial(name):
    """Run a notebook, check that it draws something, and return the text of its outputs."""
    command = [sys.executable, ROOT / "docs/_tools/run_notebook.py", TUTORIALS / name, name]
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(command, env=os.environ | {"PATH": path}, check=True)
    outputs = outputs_of(Path(name))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    return "".join("".join(output.get("text", "")) for output in outputs)


def the_run():
    (config,) = Path("lightning_logs").glob("*/config.yaml")
    return rain.load_run(config.parent)


@pytest.mark.slow
def test_the_paper_tutorial():
    assert "failed for all 3 seeds" in run_tutorial("paper.ipynb")
    run = the_run()
    assert min(run.returns.values()) > run.baselines.constant_return


@needs_gfortran
@pytest.mark.slow
def test_the_climlab_tutorial():
    assert "Verification: passed." in run_tutorial("climlab.ipynb")
    run = the_run()
    errors = run.skill.query("metric == 'rmse' and part == 'trained'").set_index("controller")
    assert errors["value"]["constant"] < errors["value"]["default"]
    assert "! verification: passed" in (run.path / "policy.f90").read_text()
    subprocess.run(["gfortran", "-c", run.path / "policy.f90"], check=True)


@needs_gfortran
@pytest.mark.slow
def test_the_fortran_tutorial():
    output = run_tutorial("fortran.ipynb")
    alone, with_policy = map(float, re.findall(r"^return +(\S+)$", output, re.MULTILINE))
    run = the_run()
    assert alone == pytest.approx(-1.118, abs=1e-3)  # the built-in's, under default physics
    assert run.baselines.constant_return == pytest.approx(-0.00085, abs=1e-5)
    assert with_policy == pytest.approx(run.returns[1], rel=1e-6)
    assert with_policy > run.baselines.constant_return
    assert "thermostat" in output


@pytest.mark.parametrize("notebook", sorted(TUTORIALS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_pictures(notebook):
    outputs = outputs_of(notebook)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not re.search(r"site-packages|/tmp/|/home/", notebook.read_text())


def documented_names():
    return re.findall(r":: rain\.(\S+)", (ROOT / "docs/reference/api.md").read_text())


def test_the_reference_lists_every_public_name():
    algorithms = rain.algorithms.__all__
    public = {*rain.__all__, *(f"algorithms.{name}" for name in algorithms)} - {"__version__"}
    assert set(documented_names()) == public


METHODS = [f"Run.{name}" for name in ("evaluate", "verify", "distil", "report", "export", "policy")]
NOT_FOR_USERS = {"self", "folders", "sites"}  # RAIN sets the last two itself


@pytest.mark.parametrize("name", documented_names() + METHODS)
def test_a_public_name_has_its_parameters_its_result_and_an_example(name):
    value = rain
    for part in name.split("."):
        value = getattr(value, part)
    text = inspect.getdoc(value)
    assert "Example:" in text
    if inspect.isfunction(value):
        assert "Returns:" in text
    elif name == "RainError" or name.startswith("algorithms."):
        return  # their arguments are a base class's
    if name == "Program":
        text += inspect.getdoc(rain.Problem)  # whose keywords it takes too
    for parameter in inspect.signature(value).parameters.keys() - NOT_FOR_USERS:
        assert re.search(rf"^ +\**{parameter}:", text, re.MULTILINE), parameter


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text())
    assert links
    for file, anchor in links:
        assert (ROOT / file).exists(), file
        assert not anchor or anchor in anchors(ROOT / file), (file, anchor)
