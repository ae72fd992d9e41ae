import os
import re
import shutil
import signal
import sys
import time
import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rain
from rain import evaluate, report, verify
from rain.baselines.constant import baselines_for
from rain.envs.factory import make_model
from rain.rollouts.rollout import play, play_constant, training_seed
from tests import toys
from tests.helpers import read_csv, resume, saved_run, small, start, trained, wait_for
from tests.programs import build, needs_gfortran
from tests.servers import processes_marked

pytestmark = needs_gfortran
OPTIONS = dict.fromkeys(("fault", "deaf", "noise"), 0)


@pytest.fixture(scope="module")
def executable(tmp_path_factory):
    return build("slabs.f90", tmp_path_factory.mktemp("slabs"))


@pytest.fixture
def slabs(executable):
    def program(options=(), **changes):
        given = {
            "units": "K",
            "scenarios": toys.SLABS.scenarios,
            "options": OPTIONS | dict(options),
        }
        return rain.Program([executable], toys.SLABS.parameters, [2, 4], 40, **given | changes)

    return program


def in_file(executable, more=""):
    Path("slabs.py").write_text(
        "import rain\nu = rain.Parameter('u', -10, 10, 0)\n"
        f"problem = rain.Program([{str(executable)!r}], [u], "
        f"[2, 4], 40, 'K', scenarios={{'warmer': {{'forcing': 2}}}}, {more})\n"
    )
    return "slabs.py:problem"


@pytest.fixture
def mark(monkeypatch):
    monkeypatch.setenv("RAIN_TEST_MARK", value := uuid.uuid4().hex)
    return value


def models_marked(mark):
    return processes_marked(mark, having="RAIN_COUPLER")


def test_four_arguments_are_enough_and_it_trains_as_the_same_python_does(executable, mark):
    program = rain.Program(
        command=[executable], parameters=toys.SLABS.parameters, target=[2, 4], episode_steps=40
    )
    ours, python = (trained(small("sac", env=env, steps=130)) for env in (program, toys.SLABS))
    ours.close()
    assert ours.history.episodes == python.history.episodes
    assert ours.history.evaluations == python.history.evaluations
    assert not models_marked(mark)


@pytest.mark.parametrize(
    "shared",
    [
        {"substeps": 3, "spin_up": 2, "weights": [1, 3]},
        {"reward": lambda state, target, action: -abs(state - target) - action**2},
    ],
)
def test_it_shares_a_problems_arguments(slabs, shared):
    found = []
    for env in (slabs(**shared), replace(toys.SLABS, **shared)):
        with make_model(env, 2, forcing=1.5) as model:
            found.append(play(model, lambda x: 3 - x[:, :1] * [[1], [0.5]]).rewards)
    np.testing.assert_array_equal(*found)


def test_what_is_seen_and_what_is_scored_are_chosen_by_position(slabs):
    program = replace(slabs(), observe=rain.Quantity(1, name="deep"), score=np.sum, target=6)
    with make_model(program) as model:
        played = play_constant(model, np.zeros(1))
    assert played.observations[1, 0] == [15]
    assert played.rewards[0, 0] == -((16 + 15 - 6) ** 2)


FAULTS = {
    1: r"at step 1 .*never called rain_step: it ended early.*no namelist",
    2: "crashed with signal 11",
    3: "crashed with exit code 7",
    4: "hung: no call came within its timeout of 4 s",
    5: "ended early",
    6: r"sent NaN in observation\(2\)",
    7: r"wrong size: 4 value\(s\), after 2",
    8: r"asked for 2 parameter\(s\), and the Program lists 1",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_one_seed_and_says_why(slabs, fault, mark, monkeypatch):
    monkeypatch.setenv("MARKER", os.devnull)
    program = slabs(
        {"fault": fault, "bad_seed": training_seed(2, 0)}, timeout=4 if fault == 4 else 120
    )
    ours, python = (
        trained(small("sac", env=env, steps=90, retries=0)) for env in (program, toys.SLABS)
    )
    ours.close()
    ((seed, (step, message)),) = ours.history.failures.items()
    assert (seed, step) == (2, 1 if fault == 1 else 3)
    assert re.search(FAULTS[fault], message), message
    if fault > 1:
        assert "the program failed at step 3 of its episode, under the action u=" in message
        assert "step 3 | about to go wrong" in message
    assert ours.history.episodes[0] == python.history.episodes[0]
    assert not models_marked(mark)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"command": "./model --fast"}, "list of words"),
        ({"command": ["./absent"]}, "no program ./absent"),
        ({"command": ["sleep", "600"], "timeout": 0.2}, "never called rain_step: it hung"),
        ({"command": ["echo", "$HOME; \x1b[0m"]}, r"ended early. Its last output: \$HOME; \[0m"),
        ({"inputs": ["absent.nml"]}, "input absent.nml is not in"),
        ({"inputs": {"../up": __file__}}, "inside the scratch folder"),
        ({"options": {"fault": 3}}, r"failed at step 3, under the default action u=0 \(it crashed"),
        ({"options": {"most_steps": 39}}, "at step 40.*ended early.* 41 calls"),
        ({"options": {"deaf": 1}}, "'u' has no effect"),
        ({"options": {"a b": 1}}, "letters, digits"),
        ({"observe": 2}, r"sends 2 value\(s\), so there is none at 2"),
        ({"observe": np.sum}, "positions or slices"),
        ({"target": [1, 2, 3]}, "one number, or 2"),
        ({"local": True}, "sends one vector"),
        ({"hindcast": rain.Hindcast(), "target": np.ones((200, 2))}, "first call is not row"),
    ],
)
def test_a_mistake_is_named(slabs, changes, message):
    with pytest.raises(rain.RainError, match=message):
        make_model(replace(slabs(), **changes))


def test_a_misspelt_option_is_refused(slabs):
    with pytest.raises(rain.RainError, match="Did you mean 'forcing'"):
        make_model(slabs(), forcnig=1)


def test_a_coupler_of_another_version_is_refused(slabs):
    greeting = "import os, struct, time; open(os.environ['RAIN_COUPLER'] + '/hello', 'wb', 0)"
    greeting += ".write(struct.pack('5i', 0x5241494E, 99, 0, 1, 0)); time.sleep(600)"
    with pytest.raises(rain.RainError, match="does not speak protocol 1"):
        make_model(replace(slabs(), command=[sys.executable, "-c", greeting]))


def test_copies_run_at_once_each_in_a_private_folder_with_its_inputs(slabs, executable):
    Path("data").mkdir()
    Path("data/a b.txt").write_text("kept")
    Path("meeting").mkdir()
    # Once the trials are over, each copy waits until all three have begun.
    script = (
        'cp "data/a b.txt" "$1/$$"; echo spoilt > "data/a b.txt"; '
        'while [ -e "$1.on" ] && [ $(ls "$1" | wc -l) -lt 3 ]; do sleep 0.01; done; '
        '"$0" && pwd > "$1/$$.ended"'
    )
    command = ["sh", "-c", script, executable, Path("meeting").resolve()]
    with make_model(
        replace(slabs(), command=command, inputs=["data"], folders=(Path.cwd(),)), 3
    ) as model:
        for old in Path("meeting").iterdir():
            old.unlink()
        Path("meeting.on").touch()
        assert not play_constant(model, np.ones(1)).failures
    folders = {Path(each.read_text().strip()) for each in Path("meeting").glob("*.ended")}
    assert len(folders) == 3
    assert not any(folder.exists() for folder in folders)
    assert folders.pop().parents[1].stat().st_mode & 0o077 == 0
    assert [each.read_text() for each in Path("meeting").glob("*[0-9]")] == ["kept"] * 3
    assert Path("data/a b.txt").read_text() == "kept"


def test_a_program_that_uses_its_seed_is_averaged(slabs):
    with make_model(slabs({"noise": 1})) as model:
        assert not model.deterministic
        assert model.usual_episodes > 1
        assert model.reset(seeds=[3]).tolist() == [[23, 23]]


def test_a_few_episodes_find_the_constant_that_a_whole_search_does(slabs):
    few, whole = (baselines_for(small("sac", env=env)) for env in (slabs(), toys.SLABS))
    assert few.episodes_tried <= 5
    assert few.constant_return == pytest.approx(whole.constant_return, rel=1e-7)


def test_the_constant_is_tuned_under_a_reward_of_the_users_own_too(slabs):
    def reward(state, target, action):
        return -3 * (state - target) ** 2

    problems = slabs(reward=reward), replace(toys.SLABS, reward=reward)
    few, whole = (baselines_for(small("sac", env=env)) for env in problems)
    assert few.constant_return == pytest.approx(whole.constant_return, rel=1e-7)


@pytest.mark.slow
def test_a_run_resumes_exactly_and_every_command_takes_it(executable, capsys):
    shutil.copy(executable, "model")
    config = small("sac", env=in_file("./model"), steps=150)
    whole = saved_run(config, "whole")
    saved_run(config.model_copy(update={"steps": 70}), "run")
    assert resume("run", steps=150).returns == whole.returns
    evaluate.main(["run"])
    assert f"{whole.returns[2]:.10g}" in capsys.readouterr().out
    verify.main(["run"])
    rows = {
        (row["controller"], row["check"]): row["value"] for row in read_csv("run/verification.csv")
    }
    assert float(rows["default", "response"]) == pytest.approx(2)
    assert float(rows["default", "drift"]) == pytest.approx(0, abs=1e-6)
    report.main(["run"])
    assert "no picture" not in Path("run/report.html").read_text()
    Path("model").unlink()
    Path("model").write_text(f'#!/bin/sh\nRAIN_OPTION_FORCING=1 exec "{executable}"\n')
    Path("model").chmod(0o755)
    with pytest.raises(rain.RainError, match="answers differently"):
        resume("run", steps=200)


@pytest.mark.parametrize(
    ("most_steps", "reason"),
    [(40, "cannot run for longer"), (200, "ends episodes before step 400")],
)
def test_a_program_that_will_not_run_long_is_verified_as_far_as_it_can_be(
    executable, most_steps, reason, capsys
):
    env = in_file(executable, f"options={{'most_steps': {most_steps}}}")
    saved_run(small("sac", env=env, steps=10, seeds=1, episode_budget=12), "run")
    verify.main(["run"])
    printed = capsys.readouterr().out
    assert "not fully checked" in printed
    assert "keeps the warming" in printed
    assert reason in printed


@pytest.mark.parametrize("kill", [os.kill, os.killpg])
def test_nothing_outlives_kill_9_even_a_hung_programs_children(executable, mark, kill):
    Path("scratch").mkdir()
    process = start(
        "fit --algorithm sac --env",
        in_file(executable, "options={'fault': 4}"),
        MARKER=str(Path("hung").resolve()),
        TMPDIR=str(Path("scratch").resolve()),
    )
    wait_for(lambda: Path("hung").exists() and len(models_marked(mark)) >= 3, process)
    kill(process.pid, signal.SIGKILL)
    process.communicate()
    deadline = time.monotonic() + 60
    while processes_marked(mark) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not processes_marked(mark)
    assert not list(Path("scratch").iterdir())
