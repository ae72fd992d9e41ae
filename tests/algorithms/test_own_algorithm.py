"""Changing RAIN without editing it."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch

import rain
from rain import evaluate, export, fit, report
from rain.algorithms import DPG
from rain.config.loading import load_config
from rain.engine.cpp.compiler import find_compiler
from rain.sweeps.space import search_space
from tests.helpers import AVG, ONE_WORKER, ROOT, command, read_csv, saved_run, small, trained


@pytest.mark.slow
def test_a_file_works_in_every_command(capsys):
    for name in ("avg.py", "avg.yaml"):
        shutil.copy(ROOT / "examples" / name, name)
    fit.main(
        ["--config", "avg.yaml", "--steps", "300", "--algorithm.actor_lr", "1e-3", "--out", "run"]
    )
    fit.main(["--resume", "run", "--steps", "600"])
    assert "AVG after 600 steps" in capsys.readouterr().out
    whole = trained(load_config("run/config.yaml"))
    assert whole.runner.engine == "compiled" or not find_compiler()
    assert rain.Run("run").returns[1] == whole.history.final_returns[0]
    assert list(read_csv("run/metrics.csv")[0]) == ["seed", "step", *whole.metrics]

    printed = command(
        f"tune --config avg.yaml --steps 200 --trials 2 --algorithm.alpha 0.02 {ONE_WORKER}",
        "--out",
        "sweep",
    )
    assert "critic_lr" in printed
    rows = read_csv("sweep/trials.csv")
    best = trained(load_config("sweep/best.yaml")).history.final_returns[0]
    assert best == max(float(row["objective"]) for row in rows if row["status"] == "complete")

    Path("avg.py").unlink()  # reading a run does not run its algorithm's code
    saved_run(small("dpg"), "other")
    evaluate.main(["run"])
    export.main(["run", "--format", "fortran"])
    report.main(["run", "other"])
    assert "! algorithm: AVG" in Path("run/policy.f90").read_text()
    assert re.search(
        "<td>AVG.*<td>DPG|<td>DPG.*<td>AVG", Path("run/report.html").read_text(), re.DOTALL
    )
    with pytest.raises(rain.RainError, match="no algorithm file"):
        rain.resume("run", steps=700)


def test_its_settings_and_search_space_are_its_own_and_checked():
    assert set(search_space(small(AVG)).dimensions) == {"actor_lr", "critic_lr", "alpha"}
    for changes, message in (
        ({"actor_lr": -1}, "greater than 0"),
        ({"actr_lr": 1}, "Did you mean 'actor_lr'"),
    ):
        with pytest.raises(rain.RainError, match=message):
            small(AVG, changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Mine = 3", "must be a subclass"),
        ("class Mien(Algorithm): pass", "Did you mean 'Mien'"),
        ("class Mine(Algorithm): pass", "lacks the method.* act, advance, build"),
        (
            "class Mine(DPG): loss_weights = {'actor_network_params': 'actor'}",
            "no seed would train",
        ),
        ("class Mine(DPG):\n def advance(self): pass", "collector.step once"),
        ("class Mine(DPG): metrics = ('loss',)", "must declare metrics"),
    ],
)
def test_mistakes_are_named(text, message):
    Path("mine.py").write_text(f"from rain.algorithms import DPG, Algorithm\n{text}\n")
    with pytest.raises(rain.RainError, match=message):
        trained(small("mine.py:Mine", steps=1, engine="eager"))


def penalty(action):
    return 0 * action


class Penalised(DPG):
    class Settings(DPG.Settings):
        search_space: ClassVar = {}
        power: int = 2

    def actor_loss(self, batch):
        loss, details = super().actor_loss(batch)
        bias = self.loss.actor_network_params["module", "bias1"]
        return loss + penalty(bias**self.settings.power).sum(), details


@pytest.mark.slow
def test_a_class_from_a_notebook_trains_resumes_and_is_never_stale(monkeypatch):
    def returns(**settings):
        return trained(
            load_config(base, {"algorithm": {"name": Penalised, **settings}})
        ).history.final_returns.tolist()

    base = small("dpg", steps=100).as_dict()
    plain = trained(small("dpg", steps=100)).history.final_returns.tolist()
    run = rain.train(base, algorithm=Penalised, steps=50, out="run")
    with pytest.raises(rain.RainError, match=r"Python object.*algorithm=\.\.\."):
        rain.resume("run", steps=100)
    run = rain.resume("run", steps=100, algorithm=Penalised)
    assert list(run.returns.values()) == pytest.approx(plain, rel=1e-3)
    monkeypatch.setattr(f"{__name__}.penalty", lambda action: 100 * action)
    edited = returns()
    assert edited != pytest.approx(plain, rel=1e-3)
    assert returns(power=1) != pytest.approx(edited, rel=1e-3)


def test_a_patched_built_in_is_never_stale_either(monkeypatch):
    config = small("dpg", steps=100)
    untrained = rain.build(config.as_dict()).critic.bias1
    assert (trained(config).critic.bias1 != untrained).all()
    monkeypatch.setattr(
        "rain.losses.dpg.DPGLoss.loss_value",
        lambda loss, _: (
            0 * sum(torch.sum(weight) for weight in loss.value_network_params.values(True, True))
        ),
    )
    run = rain.train(config.as_dict())
    np.testing.assert_array_equal(
        run.load_training()["state"]["critic"][:, -1:], untrained.detach()
    )


@pytest.mark.slow
def test_a_module_added_to_the_package_needs_no_other_edit():
    shutil.copytree(ROOT / "rain", "rain")
    shutil.copy(ROOT / "examples/avg.py", "rain/algorithms")
    words = [
        "-m",
        "rain",
        "fit",
        "--algorithm",
        "avg",
        "--steps",
        "20",
        "--engine",
        "eager",
        "--out",
        "run",
    ]
    assert "AVG after 20 steps" in subprocess.check_output([sys.executable, *words], text=True)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")  # which the page resumes in
@pytest.mark.slow
def test_the_code_of_the_research_page_runs():
    shutil.copytree(ROOT / "examples", "examples")
    page = (ROOT / "docs/how-to/research.md").read_text()
    Path("page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    names = runpy.run_path("page.py")
    assert names["module"].history.steps == 400
    assert all(
        np.isfinite(list(names[run].returns.values())).all() for run in ("run", "mine", "avg")
    )
