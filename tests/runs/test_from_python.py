"""A run's methods do what the commands do, for a problem that lives only in memory."""

import logging
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import rain
from rain import evaluate, export, report, verify
from tests import toys
from tests.helpers import ROOT, saved_run, small

SETTINGS = {"steps": 80, "episode_budget": 12}
IN_A_FILE = f"{ROOT}/tests/toys.py:SLABS"


@pytest.fixture(scope="module")
def trained_in_memory(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("memory"))
        settings = small("dpg", **SETTINGS).as_dict() | {"env": toys.SLABS}
        return rain.train(settings, progress=False, out=str(Path("run").resolve()))


@pytest.fixture
def run(trained_in_memory):
    shutil.copytree(trained_in_memory.path, "run")
    return rain.load_run("run", env=toys.SLABS)


def names_in(folder):
    names = {re.sub(r"^[^-]*(-SLABS)?-", "", path.name) for path in Path(folder).rglob("*.*")}
    return names - {"previous.ckpt"}  # which is there only if training took some seconds


def test_the_methods_write_what_the_commands_do(trained_in_memory, capsys):
    run = trained_in_memory
    returns = run.evaluate()
    checks = run.verify()
    page = run.report()
    module = run.export(format="fortran")
    assert not capsys.readouterr().out

    saved_run(small("dpg", env=IN_A_FILE, **SETTINGS), "other")
    for command in evaluate, verify, report:
        command.main(["other"])
    export.main(["other", "--format", "fortran"])
    for name in "skill.csv", "trajectory.csv", "verification.csv":
        assert (run.path / name).read_text() == Path("other", name).read_text()
    assert names_in(run.path) == names_in("other") | {"learning_curve.png"}
    assert "no picture" not in page.read_text()
    assert module == run.path / "policy.f90"

    agent = returns.query("controller == 'agent'").set_index("seed")["return"]
    assert agent.to_dict() == pytest.approx(run.returns)
    assert run.trajectory["reward"].sum(["episode", "step"]).values == pytest.approx(agent.values)
    stored = pd.read_csv("other/verification.csv")
    assert list(checks.columns) == list(stored.columns)
    np.testing.assert_allclose(checks["value"], stored["value"])
    assert f"Verification: {checks.attrs['verdict']}." in capsys.readouterr().out
    assert len(run.skill) == len(pd.read_csv("other/skill.csv"))


def test_a_run_that_is_opened_without_its_problem_says_how_to_give_it(run):
    without = rain.load_run(run.path)
    assert without.export("policy.onnx", format="onnx").exists()
    with pytest.raises(rain.RainError, match=r"load_run\(folder, env=\.\.\.\)"):
        without.evaluate()


def test_a_length_may_be_a_number_or_its_text(run):
    run.evaluate(length="60")
    from_text = run.skill
    run.evaluate(length=60)
    pd.testing.assert_frame_equal(run.skill, from_text)
    pd.testing.assert_frame_equal(run.verify(length=60), run.verify(length="60"))
    for wrong in (2.5, True, -1, [60]):
        with pytest.raises(rain.RainError, match="takes a number of steps"):
            run.evaluate(length=wrong)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("evaluate", {"animation": True}, "True is not a path"),
        ("report", {"out": 3}, "3 is not a path"),
        ("export", {"seed": [1]}, "'seed' must be a whole number"),
        ("export", {"module": 3}, "a letter, then letters"),
    ],
)
def test_an_argument_of_the_wrong_type_is_explained(run, method, arguments, message):
    with pytest.raises(rain.RainError, match=message):
        getattr(run, method)(**arguments)


def test_an_exports_format_follows_its_suffix_unless_it_is_given(run):
    session = onnxruntime.InferenceSession(run.export("policy.onnx"))
    assert session.get_inputs()[0].name == "observation"
    assert "#ifndef" in run.export("coupler.h").read_text()
    assert "module rain_policy" in run.export("policy.f90").read_text()
    assert "module rain_coupler" in run.export("coupler.f90", format="coupler").read_text()


def test_another_problem_is_never_taken_for_the_runs_own(run, caplog):
    other = rain.load_run(run.path, env=replace(toys.SLABS, target=[0, 0]))
    with caplog.at_level(logging.WARNING, "rain"):
        other.evaluate()
    assert "not the problem that the policy was trained on" in caplog.text
    with pytest.raises(rain.RainError, match="target differs"):
        other.verify()


def test_a_run_follows_its_folder_when_that_trains_further(run):
    before = run.returns
    later = rain.resume(run.path, steps=120, env=toys.SLABS, progress=False)
    found = run.evaluate().query("controller == 'agent'")["return"].tolist()
    assert found == pytest.approx(list(later.returns.values()))
    assert found != pytest.approx(list(before.values()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.evaluate(lenght=3), "lenght"),
        (lambda run: run.evaluate(seeds=9), "9"),
        (lambda run: run.evaluate(animation="film.mp4"), r"\.gif or \.webp"),
        (lambda run: run.verify(checkpoint="first"), "'last' or 'best'"),
        (lambda run: run.export("policy.f90", format="fortan"), "Did you mean 'fortran'"),
        (lambda run: run.distil(), "Only a local policy"),
        (lambda run: rain.load_run("absent"), "not a run's folder"),
    ],
)
def test_a_mistake_raises_and_prints_nothing(run, call, message, capsys):
    with pytest.raises(rain.RainError, match=message):
        call(run)
    assert capsys.readouterr() == ("", "")


def test_a_local_policy_is_distilled_and_its_formula_exported():
    saved_run(small("dpg", env=toys.RING, seeds=1, **SETTINGS), "ring")
    run = rain.load_run("ring", env=toys.RING)
    shares = run.distil(terms=3)
    assert shares["explained_variance"].item() > 0.5
    assert shares["parameter"].item() in shares.attrs["formulas"][1]
    assert run.export(formula=True).name == "formula.f90"


def test_the_summary_is_made_from_files_and_keeps_text_as_text(run):
    shutil.move(run.path, "<b>run")
    html = rain.load_run("<b>run")._repr_html_()
    assert "&lt;b&gt;run" in html
    assert "Best constant" in html
    assert "data:image/png" in html
    Path("<b>run/last.ckpt").write_text("damaged")
    assert "is damaged" in rain.load_run("<b>run")._repr_html_()
