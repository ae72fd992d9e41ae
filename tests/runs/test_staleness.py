"""A stored result is shown only while it is true of the problem as that now is."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import rain
from rain.baselines.constant import baselines_for
from rain.config.loading import load_config
from rain.policies.exporters import coupler
from tests.helpers import command, read_csv
from tests.programs import needs_gfortran

MODEL = """
import numpy as np
import rain

TARGET = 1.0
LATE_DRIFT = 0.0

class Model:
    def __init__(self):
        self.steps = 0
        self.u = self.x = 0.0

    def step_forward(self):
        self.steps += 1
        self.x = self.u + LATE_DRIFT * (self.steps > 20)

problem = rain.Problem(
    Model,
    [rain.Parameter("u", -4, 4, 0)],
    "x",
    rain.Observations(TARGET, climatology=True),
    20,
    continuing=True,
)
"""


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def errors_in(rows):
    return {row["controller"]: float(row["value"]) for row in rows if row["metric"] == "rmse"}


@pytest.fixture
def run():
    Path("project").mkdir()
    Path("project/model.py").write_text(MODEL)
    settings = {"algorithm": "tmac", "steps": 20, "engine": "eager", "progress": False}
    return rain.train(env="project/model.py:problem", out="project/run", **settings)


def test_an_edit_that_acts_only_late_has_the_skill_and_the_constant_measured_again(run):
    run.evaluate()
    assert errors_in(read_csv(run.path / "skill.csv"))["default"] == pytest.approx(1.0)
    edit("project/model.py", "LATE_DRIFT = 0.0", "LATE_DRIFT = 3.0")
    rain.load_run(run.path).report()
    errors = errors_in(read_csv(run.path / "skill.csv"))
    assert errors["default"] == pytest.approx(2.0)
    assert errors["constant"] == pytest.approx(0.0, abs=1e-6)


def test_an_export_says_that_its_verification_is_out_of_date(run):
    verdict = run.verify().attrs["verdict"]
    assert f"verification: {verdict}" in run.export("before.f90").read_text()
    edit("project/model.py", "LATE_DRIFT = 0.0", "LATE_DRIFT = 3.0")
    assert "verification: out of date" in rain.load_run(run.path).export("after.f90").read_text()


def test_a_copied_project_runs_its_own_model_and_a_moved_one_still_runs(run):
    shutil.copytree("project", "copy")
    edit("copy/model.py", "TARGET = 1.0", "TARGET = -3.0")
    rain.load_run("copy/run").evaluate()
    errors = errors_in(read_csv("copy/run/skill.csv"))
    assert (errors["default"], errors["constant"]) == pytest.approx((3.0, 0.0), abs=1e-6)

    Path("project").rename("moved")
    assert "not the problem" not in command("evaluate moved/run")
    assert errors_in(read_csv("moved/run/skill.csv"))["default"] == pytest.approx(1.0)


PROGRAM = """
program summer
  use rain_coupler
  double precision :: x(1) = 0, u(1) = 0
  do i = 0, rain_steps(200)
    call rain_step(x, u)
    x = u + merge(SUMMER, 0d0, i >= 150)
  end do
end program
"""


@needs_gfortran
def test_a_program_that_is_rebuilt_behind_a_launcher_has_new_baselines():
    coupler.write_for_training(Path("rain_coupler.f90"), False)
    found = []
    for summer in ("1d0", "2d0"):
        Path("summer.f90").write_text(PROGRAM.replace("SUMMER", summer))
        subprocess.run(["gfortran", "rain_coupler.f90", "summer.f90", "-o", "model"], check=True)
        program = rain.Program(["env", "./model"], [rain.Parameter("u", -2, 2, 0)], 0.0, 200)
        found.append(baselines_for(load_config({"algorithm": "sac", "env": program})).constant)
    assert np.ravel(found) == pytest.approx([-0.25, -0.5])
