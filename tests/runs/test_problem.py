"""A change of problem is never silent."""

import shutil
from pathlib import Path

import pytest

import rain
from rain import evaluate, report
from rain.baselines.constant import baselines_for
from rain.baselines.fingerprint import fingerprint_of
from rain.config.loading import load_config
from rain.rollouts.rollout import play_constant
from tests.helpers import ROOT, SCBC, read_csv, resume, saved_run, small

MODEL = """
import climlab, rain
class Model(climlab.EBM):
    def step_forward(self):
        super().step_forward()
        self.Ts[:] += 0.0 * (self.time["steps"] > 5) + 0.00 * (self.subprocess["LW"].A > 215)
problem = rain.Problem(
    lambda: Model(num_lat=4, D=0.5), [rain.Parameter("LW.A", 170, 250, 210)], "Ts", 14.0,
    episode_steps=6,
)
"""


def written(old="", new=""):
    Path("model.py").write_text(MODEL.replace(old, new) if old else MODEL)
    return small("dpg", env="model.py:problem", steps=12)


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        ("import climlab", "# A comment\nimport climlab", None),
        ("D=0.5", "D=0.500000001", None),
        ("episode_steps=6", "episode_steps=9", "9 steps, not 6"),
        ("170", "180", "bounds"),
        ("14.0", "14.5", "target"),
        ("D=0.5", "D=0.51", "answers differently"),
        ("0.0 *", "0.1 *", "answers differently"),  # only on the last step
        ("0.00 *", "0.1 *", "answers differently"),  # only away from the default
    ],
)
def test_what_counts_as_a_change(old, new, change):
    before = fingerprint_of(written())
    found = fingerprint_of(written(old, new)).changes_since(before)
    assert [change in each for each in found] == [True] * bool(change)


@pytest.mark.slow
def test_evaluate_resume_and_report_go_by_the_fingerprint(capsys):
    short = saved_run(written(), "runs/short")
    longer = saved_run(written("episode_steps=6", "episode_steps=18"), "runs/longer")
    evaluate.main(["runs/short"])
    printed = capsys.readouterr().out
    assert (
        "not the problem that the policy was trained on: episodes have 18 steps, not 6" in printed
    )
    (line,) = [each for each in printed.splitlines() if each.startswith("Default physics")]
    assert float(line.split()[2].replace(",", "")) == pytest.approx(
        longer.baselines.default_return, rel=1e-3
    )
    assert longer.baselines.default_return < 2 * short.baselines.default_return
    with pytest.raises(rain.RainError, match=r"18 steps, not 6.*--start_from runs/short"):
        resume("runs/short", steps=24)
    assert rain.Run("runs/short").config.steps == 12
    for stripped in (False, True):  # as release 0.1 left it
        if stripped:
            Path("runs/short/problem.json").unlink()
        report.main(["runs"])
        tables = Path("runs/tables").glob("*-returns.csv")
        assert [len(read_csv(table)) for table in tables] == [3, 3]
        assert (
            "There is no picture of an episode: The problem is not"
            in Path("runs/report.html").read_text()
        )
    with pytest.raises(rain.RainError, match="default physics returns"):
        resume("runs/short", steps=24)


def test_the_baseline_cache_follows_the_physics(monkeypatch):
    from tests.slabs import Slab

    def found(gain):
        def make():
            return Slab(gain=gain, drift=0.5, spread=0)

        return baselines_for(small("dpg", env=make, env_options={"max_episode_steps": 20}))

    assert found(1).constant_action["action_0"] == pytest.approx(-0.5, abs=0.01)
    assert (found(0.25).constant_return, found(0.25).constant_action["action_0"]) == (-52.5, -1)


def test_the_best_constant_is_scored_on_draws_that_did_not_choose_it():
    config = small("dpg", env="tests.slabs:Slab-v0")
    with config.make_model() as model:
        offset = model.reset(seeds=[10**6])[0, 0] - 288
    found = baselines_for(config)
    action = found.constant_action["action_0"]
    earned = -sum(abs(offset + action * step) for step in range(1, 21))
    assert found.constant_return == pytest.approx(earned, rel=1e-4)
    assert action != pytest.approx(-offset / 14.5, abs=0.02)  # what would suit this draw best


def test_evaluate_plays_another_problem_with_its_baselines(capsys):
    shutil.copytree(ROOT / "tests/stored/format-1/td3", "run")
    evaluate.main(["run"])
    assert "not the problem" not in capsys.readouterr().out
    evaluate.main(["run", "--env", "SimpleClimateBiasCorrection-v1"])
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("not the problem", "-56.93", "-2.718"))
    evaluate.main(["run", "--env_options", "{physics_temperature: 350}"])
    printed = capsys.readouterr().out
    cooler = load_config({"algorithm": "td3", "env": SCBC, "env_options.physics_temperature": 350})
    assert f"{baselines_for(cooler).default_return:.4g}" in printed
    assert "threshold" not in printed
    with pytest.raises(rain.RainError, match="are not this model's 3"):
        evaluate.main(["run", "--env", "Pendulum-v1"])


def test_an_edited_problem_has_its_constant_tuned_again(capsys):
    run = saved_run(written("14.0", "30.0"), "run")
    colder = written("14.0", "-10.0")
    expected = baselines_for(colder).constant_return
    with colder.make_model() as model:
        assert play_constant(model, run.baselines.constant).returns[0] < 1.01 * expected
    evaluate.main(["run"])
    printed = capsys.readouterr().out
    (line,) = [each for each in printed.splitlines() if each.startswith("Best constant")]
    assert float(line.split()[3].replace(",", "")) == pytest.approx(expected, rel=1e-3)
