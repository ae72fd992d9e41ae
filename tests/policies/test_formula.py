"""Distilling a policy into a formula, scoring that, and exporting it."""

import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rain
from rain import distil, evaluate, export, report, verify
from rain.policies.distillation import distilled, explained_variance
from rain.policies.exporters import coupler, fortran
from rain.policies.formula import Formula
from rain.policies.influence import influences
from rain.reports.learnt_function import learnt_figure
from rain.rollouts.description import Variable
from rain.runs.mlflow_records import finished_records
from rain.runs.stored_formulas import formulas_of
from rain.runs.stored_verification import verification_of
from tests.helpers import ROOT, read_csv, resume, saved_run, small
from tests.programs import needs_gfortran

# Some of these clash, or are not valid in Fortran or C.
NAMES = ["T (K)", "t k", "land", "min", "x\n*/ stop \\", "unused"]
RANDOM = np.random.default_rng(0)
SEEN = RANDOM.normal([280, -3, 0, 0, 1e-5, 0], [10, 2, 1, 1, 1e-6, 1], (4000, 6))
SEEN[:, 2] = SEEN[:, 2] > 0  # a land mask


@dataclass
class Known:
    """A policy whose formula is known."""

    observations = tuple(Variable(name, "1") for name in NAMES)
    actions = (
        Variable("first", "1", -30, 30),
        Variable("2nd\n!", "1", -1, 1),
        Variable("c", "1", 0, 4),
    )

    def __call__(self, seen):
        warm, wind, land, small, tiny, _ = np.moveaxis(seen, -1, 0)
        first = 0.2 * (warm - 280) + land * (wind + 3) + 0.1 * small**3
        return np.stack([first, 2e5 * (tiny - 1e-5), 0 * first + 2.5], -1)


FORMULA = distilled(Known(), SEEN)


def test_a_polynomial_is_found_again():
    formula = distilled(Known(), SEEN)
    factors = [{term.factors for term in terms} for terms in formula.terms]
    assert factors[0] >= {(), (0,), (1,), (1, 2), (3, 3, 3)}
    assert len(factors[0]) <= 6
    assert factors[1:] == [{(), (4,)}, {()}]
    assert formula(SEEN) == pytest.approx(Known()(SEEN), abs=0.2)
    assert explained_variance(formula, Known(), SEEN) == pytest.approx(
        [1, 1, np.nan], 1e-3, nan_ok=True
    )
    assert len(distilled(Known(), SEEN, 2).terms[0]) == 1 + 2


@given(st.lists(st.floats(-1e30, 1e30), min_size=6, max_size=6))
def test_a_formula_stays_within_bounds_anywhere(state):
    action = FORMULA(state)
    assert (action >= [-30, -1, 0]).all()
    assert (action <= [30, 1, 4]).all()


def test_influence_is_twice_the_variance_that_an_input_gives():
    found = influences(lambda x: np.stack([3 * x[:, 3], x[:, 1] + x[:, 5]], -1), SEEN)
    assert found == pytest.approx(np.array([[0, 0, 0, 18, 0, 0], [0, 8, 0, 0, 0, 2]]), rel=0.1)


def test_the_picture_has_the_inputs_that_matter_first():
    labels = [axes.get_xlabel() for axes in learnt_figure(Known(), SEEN, [0, 0, 0]).axes]
    assert labels[0].startswith("T (K)")
    assert labels[4].endswith("100%")
    assert not any("unused" in label for label in labels[:4])


_FORTRAN = """program main
  use rain_policy
  double precision :: x(6, 40), a(3, 40)
  read *, x
  call policy(x, a)
  print '(es25.17)', a
end program
"""
_C = """#include <stdio.h>
#include "rain_coupler.h"
int main(void) {
  double x[240], a[120];
  for (int i = 0; i < 240; i++) if (scanf("%lf", x + i) != 1) return 1;
  rain_step_points(x, 6, a, 3, 40);
  for (int i = 0; i < 120; i++) printf("%.17g\\n", a[i]);
}
"""


@needs_gfortran
@pytest.mark.parametrize("language", ["fortran", "c"])
def test_the_exported_formula_matches_python(language):
    if language == "fortran":
        fortran.write(FORMULA, {}, Path("policy.f90"))
        Path("main.f90").write_text(_FORTRAN)
        command = ["gfortran", "-std=f2008", "-Wall", "-Werror", "-cpp", "policy.f90", "main.f90"]
        assert len(Path("policy.f90").read_text().splitlines()) < 90
    else:
        coupler.write(FORMULA, {}, Path("rain_coupler.h"))
        Path("main.c").write_text(_C)
        command = [shutil.which("gcc"), "-Wall", "-Werror", "main.c", "-lm"]
    subprocess.run(command, check=True)
    states = SEEN[:40] * RANDOM.choice([1, 1, 5], (40, 6))  # some lie far outside what was fitted
    text = " ".join(map(repr, states.ravel().tolist()))
    printed = subprocess.check_output("./a.out", input=text, text=True)
    assert np.array(printed.split(), float) == pytest.approx(FORMULA(states).ravel(), abs=1e-12)


@pytest.mark.slow
def test_a_formula_is_distilled_evaluated_reported_and_exported(capsys):
    config = small(
        "tmac", env=f"{ROOT}/tests/means/weather.py:SLABS", steps=900, seeds="1-2", eval_episodes=1
    )
    run = saved_run(config, "run")
    with pytest.raises(rain.RainError, match="Run: rain distil run"):
        export.main(["run", "--format", "fortran", "--formula"])
    distil.main(["run", "--seeds", "2"])
    assert "heating = " in capsys.readouterr().out
    (formula,) = formulas_of(run).values()
    assert formula == Formula.from_record(formula.as_record())

    evaluate.main(["run", "--length", "1500"])
    rows = [row for row in read_csv("run/skill.csv") if row["metric"] == "rmse"]
    rmse = {(row["controller"], row["seed"]): float(row["value"]) for row in rows}
    formulas_gain = rmse["constant", ""] - rmse["formula", "2"]
    agents_gain = rmse["constant", ""] - rmse["agent", "2"]
    share = formulas_gain / agents_gain
    assert 0.85 < share < 1.1
    assert f"keeps {share:.0%} of its gain over the best constant" in capsys.readouterr().out
    report.main(["run"])
    assert "The formula of seed 2" in Path("run/report.html").read_text()

    export.main(["run", "--format", "fortran", "--formula", "--seed", "2"])
    assert "! verification: unverified" in Path("run/formula.f90").read_text()

    verify.main(["run", "--length", "600"])
    printed = capsys.readouterr().out
    assert "The formula of seed 2: " in printed
    assert "formula_verification.csv" in printed
    sent = {file.name for record in finished_records(run) for file in record.files}
    assert "formula_verification.csv" in sent
    policies, formulas = read_csv("run/verification.csv"), read_csv("run/formula_verification.csv")
    assert "formula" not in {row["controller"] for row in policies}
    rows = [row for row in policies + formulas if row["check"] == "spread"]
    spread = {(row["controller"], row["seed"]): float(row["value"]) for row in rows}
    assert spread["formula", "2"] == pytest.approx(spread["agent", "2"], rel=0.03)
    assert spread["formula", "2"] != spread["agent", "2"]
    export.main(["run", "--format", "fortran", "--formula", "--seed", "2"])
    verdict = verification_of(run).formulas[2].verdict
    assert f"! verification: {verdict}" in Path("run/formula.f90").read_text()
    assert rain.load_run("run").verify(length=600).attrs["formulas"] == {2: verdict}
    distil.main(["run", "--seeds", "2", "--terms", "1"])
    assert not verification_of(run).formulas
    assert len(verification_of(run).seeds) == 2

    with pytest.raises(rain.RainError, match="for --format fortran or coupler"):
        export.main(["run", "--format", "onnx", "--formula"])
    assert not formulas_of(resume("run", steps=920))


def test_a_policy_of_the_whole_state_is_refused():
    saved_run(small("dpg", steps=10, seeds="1"), "run")
    with pytest.raises(rain.RainError, match="Only a local policy"):
        distil.main(["run"])
