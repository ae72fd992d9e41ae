"""A program with restart files makes no run twice, and is tuned and verified in few."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rain
from rain import evaluate, report, verify
from rain.baselines.constant import baselines_for
from rain.rollouts.rollout import play
from rain.simulators.program import recordings
from rain.verification.skill import plan_for
from tests.helpers import read_csv, saved_run, small
from tests.means.weather import HEATING, Sawtooth
from tests.programs import build, needs_gfortran
from tests.targets.playback import model_of

pytestmark = needs_gfortran
TARGET = 3 + np.arange(6) / 2
SHARED = {
    "parameters": [HEATING],
    "target": rain.Observations(TARGET, climatology=True),
    "episode_steps": 60,
    "substeps": 2,
    "spin_up": 3,
}
IN_PYTHON = rain.Problem(
    Sawtooth, observe=["x", "number"], score="x", local=True, continuing=True, **SHARED
)
HELD = np.array([0.3])


@pytest.fixture(scope="module")
def executable(tmp_path_factory):
    return build("seasons.f90", tmp_path_factory.mktemp("seasons"))


@pytest.fixture
def program(executable, tmp_path, monkeypatch):
    """Each run that reaches its end adds a line to a file."""
    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("FINISHED", str(tmp_path / "finished"))
    Path("finished").touch()
    Path("namelist").write_text("first")
    return rain.Program(
        ["sh", "-c", '"$0" && echo >> "$FINISHED"', executable],
        observe=[0, 1],
        score=0,
        inputs=[tmp_path / "namelist"],
        restart={"restart.in": "restart.out"},
        options={"warming": 0},
        scenarios={"warmer": {"warming": 0.5}},
        **SHARED,
    )


def runs_in(work):
    """Call `work`, and return the number of runs that the program finished, and the result."""
    before = Path("finished").read_text()
    found = work()
    return len(Path("finished").read_text()) - len(before), found


def states(problem, policy=lambda seen: np.full((1, 6, 1), 0.3), steps=180):
    with model_of(problem) as model:
        model.set_episode_steps(steps)
        played = play(model, policy)
    assert not played.failures
    return played.states


def test_a_repeated_run_is_played_from_its_recording(program):
    assert runs_in(lambda: model_of(program).close())[0] == 1
    count, first = runs_in(lambda: states(program))
    assert count == 3
    count, again = runs_in(lambda: states(replace(program)))  # which is examined anew
    assert count == 0
    assert np.array_equal(first, again)
    assert first == pytest.approx(states(IN_PYTHON), rel=1e-12)


def test_a_run_that_departs_from_its_recording_is_made_from_the_last_restart(program):
    def changing():
        actions = iter([0.3] * 100 + [-0.2] * 80)
        return lambda _: np.full((1, 6, 1), next(actions))

    states(program)
    count, found = runs_in(lambda: states(program, changing()))
    assert count == 2
    assert found == pytest.approx(states(IN_PYTHON, changing()), rel=1e-12)


@pytest.mark.parametrize("change", ["input", "option", "unnamed", "damage"])
def test_a_recording_of_another_model_is_not_used(program, change, monkeypatch):
    before = states(program, steps=60)
    changed = replace(program, options={"warming": 0.5 if change == "option" else 0})
    if change == "input":
        Path("namelist").write_text("second")
    if change == "unnamed":  # as a file that it reads by an absolute path would
        monkeypatch.setenv("SEASONS_OFFSET", "0.5")
    if change == "damage":
        for file in Path("cache/recordings").glob("*/totals.npy"):
            os.truncate(file, 200)
    count, after = runs_in(lambda: states(changed, steps=60))
    assert count == 2  # the default's, and this
    warming = 1.0 if change in ("option", "unnamed") else 0.0
    assert after[-1] == pytest.approx(before[-1] + warming)


def test_the_oldest_recordings_make_room(program, monkeypatch):
    monkeypatch.setattr(recordings, "CACHE_BYTES", 40_000)
    states(program)
    assert len(list(Path("cache/recordings").iterdir())) == 2


def test_the_best_constant_is_that_of_least_squares(program):
    config = small("tmac", env=program, episode_budget=12)
    with config.make_model() as model:
        judged = plan_for(config, model)

    def settled_bias(heating):
        run = states(IN_PYTHON, lambda _: np.full((1, 6, 1), heating), judged.steps)
        return run[1 + judged.adjustment :].mean((0, 1, 3)) - TARGET

    slope = settled_bias(1.0) - settled_bias(0.0)
    found = baselines_for(config)
    best = -slope @ settled_bias(0) / (slope @ slope)
    assert found.constant_action["heating"] == pytest.approx(best, rel=1e-3)
    assert found.episodes_tried <= 12
    assert not found.cut_short


@pytest.mark.slow
def test_the_whole_job_in_few_runs(program, capsys):
    Path("model.py").write_text(
        "from pathlib import Path\nimport numpy as np\nimport rain\n"
        f"problem = rain.Program({list(map(str, program.command))!r},\n"
        "    [rain.Parameter('heating', -2, 2, 0)],\n"
        "    rain.Observations(3 + np.arange(6) / 2, climatology=True), 60, substeps=2,\n"
        "    observe=[0, 1], score=0, restart={'restart.in': 'restart.out'}, inputs=['namelist'],\n"
        "    scenarios={'warmer': {'warming': 0.5}})\n"
    )
    config = small("tmac", env="model.py:problem", steps=240, seeds="1", episode_budget=8)
    count, run = runs_in(lambda: saved_run(config, "run"))
    assert count <= 2 + 4 + 1 + 3  # to try it, to train, to evaluate, and for the constant
    assert runs_in(lambda: evaluate.main(["run", "--length", "120"]))[0] == 3  # the second years
    assert runs_in(lambda: verify.main(["run", "--length", "120"]))[0] == 3 * 2  # all warmer
    assert runs_in(lambda: report.main(["run"]))[0] == 0
    said = capsys.readouterr().out
    assert "With --length, drift is not checked" in said
    assert "Linear feedback is not compared" in said
    rows = read_csv("run/verification.csv")
    responses = {
        row["controller"]: float(row["value"]) for row in rows if row["check"] == "response"
    }
    assert list(responses) == ["default", "constant", "agent"]
    assert responses["constant"] == pytest.approx(1.0)
    with pytest.raises(rain.RainError, match=r"too short.*--length \d+ or more") as refusal:
        verify.main(["run", "--length", "2"])
    verify.main(["run", "--length", re.search(r"--length (\d+)", str(refusal.value))[1]])

    Path("namelist").write_text("changed, but it shows only after the first steps")
    with pytest.raises(rain.RainError, match="the input files, the weights or the clock differ"):
        rain.resume(run.path, steps=300)
