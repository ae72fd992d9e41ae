"""A program makes one long simulation through its own restart files."""

import logging
from pathlib import Path

import numpy as np
import pytest

import rain
from rain.rollouts.rollout import play_constant
from rain.simulators.program.restart_files import RestartFiles
from tests.helpers import resume, saved_run, small, trained
from tests.means.weather import HEATING, Sawtooth
from tests.programs import build, needs_gfortran
from tests.targets.playback import model_of

pytestmark = needs_gfortran
SHARED = {
    "parameters": [HEATING],
    "target": rain.Observations(np.arange(6) / 2, climatology=True),
    "episode_steps": 20,
    "substeps": 2,
    "spin_up": 3,
}
IN_PYTHON = rain.Problem(
    Sawtooth, observe=["x", "number"], score="x", local=True, continuing=True, **SHARED
)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    executable = build("seasons.f90", tmp_path_factory.mktemp("seasons"))

    def make(fault=0, **keywords):
        given = {"restart": {"restart.in": "restart.out"}, "options": {"fault": fault}}
        return rain.Program([executable], observe=[0, 1], score=0, **SHARED | given | keywords)

    return make


def test_a_long_run_equals_an_unbroken_one(program):
    with model_of(program()) as broken, model_of(IN_PYTHON) as whole:
        broken.set_episode_steps(70)
        whole.set_episode_steps(70)
        runs = [play_constant(each, np.array([0.3])) for each in (broken, whole)]
    assert not runs[0].failures
    assert runs[0].states == pytest.approx(runs[1].states, rel=1e-12)


def test_training_equals_that_of_the_python_model(program):
    runs = [trained(small("tmac", env=env, steps=90)) for env in (program(), IN_PYTHON)]
    ours, theirs = (np.array(each.history.episodes) for each in runs)
    assert ours.shape == (2, 4, 2)
    assert ours == pytest.approx(theirs, rel=1e-5)


def test_resuming_is_exact_and_goes_back_only_to_the_last_restart(program):
    options = {"env": program(), "eval_interval": 1000, "episode_budget": 8}
    whole = saved_run(small("tmac", steps=110, **options), "whole")
    saved_run(small("tmac", steps=60, **options), "parts")
    saved = resume("parts", steps=75, env=options["env"]).load_training()["collector"]
    assert (saved["restarts"][0]["step"], len(saved["actions"])) == (3 + 2 * 60, 20)
    parts = resume("parts", steps=110, env=options["env"])
    assert parts.history.episodes == whole.history.episodes
    assert parts.returns == whole.returns


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"fault": 2}, "wrote no restart file restart.out"),
        ({"fault": 3}, "exit code 9"),
        ({"restart": None, "continuing": True}, "continues through its restart files"),
        ({"restart": ["../restart"]}, "inside the program's folder"),
        ({"restart": []}, "must name files"),
    ],
)
def test_a_restart_that_cannot_work_is_refused(program, keywords, said):
    with pytest.raises(rain.RainError, match=said):
        model_of(program(**keywords))


def test_a_restart_that_is_not_read_is_warned_of(program, caplog):
    with caplog.at_level(logging.WARNING):
        model_of(program())
        assert "Check that it reads" not in caplog.text
        model_of(program(fault=1))
    assert "Check that it reads the files under 'restart'" in caplog.text


def test_patterns_and_folders(tmp_path):
    Path("RESTART").mkdir()
    for name in ("r.0001", "r.0002", "RESTART/ice"):
        Path(name).write_text(name)
    renamed = RestartFiles.named({"latest": "r.*", "INPUT": "RESTART"}).written_in(tmp_path)
    assert renamed == {"latest": b"r.0002", "INPUT/ice": b"RESTART/ice"}
    assert list(RestartFiles.named("r.*").written_in(tmp_path)) == ["r.0001", "r.0002"]
