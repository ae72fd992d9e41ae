"""Nothing is lost: interruptions, damage, full disks, and folders from earlier releases."""

import errno
import os
import resource
import shutil
import signal
from pathlib import Path

import pytest
import torch

import rain
from rain import fit
from rain.baselines.constant import baselines_for
from rain.config.loading import load_config
from rain.runs import training_loop
from rain.runs.checkpoint import load, save
from rain.runs.folder import RunFolder
from tests.helpers import (
    ROOT,
    SCBC,
    every_algorithm,
    finish,
    mlflow_runs,
    resume,
    saved_run,
    small,
    start,
    wait_for,
)


def table(folder):
    return Path(folder, "episodes.csv").read_text()


class Crash(BaseException):
    pass


@every_algorithm
@pytest.mark.parametrize("env", [SCBC, "tests.probes:EndsEarly-v0"])
def test_crashed_and_extended_runs_equal_an_uninterrupted_one(name, env, monkeypatch):
    settings = {"reward_differences": True, "learning_rate_half_life": 300}
    settings |= {"buffer_size": 300} if name in ("ddpg", "tqc") else {}
    options = {"env": env, "eval_interval": 250}
    saved_run(small(name, settings, steps=700, **options), "whole")
    save = RunFolder.save

    def save_then_crash(run, algorithm):
        save(run, algorithm)
        if algorithm.history.steps > 60:
            raise Crash

    with monkeypatch.context() as patch:
        patch.setattr(training_loop, "FIRST_CHECKPOINT_SECONDS", 0)
        patch.setattr(training_loop, "CHECKPOINT_SECONDS", 0)
        patch.setattr(training_loop, "MOST_SHARE_SAVING", float("inf"))
        patch.setattr("rain.algorithms.common.lightning_module.BATCH_SECONDS", 0)
        patch.setattr(RunFolder, "save", save_then_crash)
        with pytest.raises(Crash):
            saved_run(small(name, settings, steps=437, **options), "broken")
    assert RunFolder("broken").history.steps < 437
    resume("broken")
    resume("broken", steps=700)
    assert table("broken") == table("whole")


def test_the_column_comes_back_in_the_middle_of_an_episode():
    from rain.runs.trainer import build_algorithm

    first, second = (build_algorithm(small("dpg", env="RadiativeConvectiveModel-v1")) for _ in "12")
    first.take_steps(40)
    second.restore(first.snapshot())
    assert (second.env.model.observation == first.env.model.observation).all()


@pytest.mark.slow
def test_signals_and_a_second_process():
    """One run suffers Ctrl-C, SIGTERM and kill -9 in turn."""
    steps, last = 3_000_000, Path("run/last.ckpt")
    # A run first saves after five seconds. These sleep through them, which leaves less to repeat.
    Path("sleepy.py").write_text(
        "import os, time, gymnasium\n"
        "def make():\n"
        f"    env, pause = gymnasium.make('rain:{SCBC}'), float(os.environ.get('PAUSE', 0))\n"
        "    return gymnasium.wrappers.TransformReward(env, lambda r: time.sleep(pause) or r)\n"
    )
    baselines_for(load_config("dpg_scbc", {"env": "sleepy.py:make"}))  # once, and awake
    process = start(
        f"fit --config dpg_scbc --env sleepy.py:make --steps {steps} --out run", PAUSE="0.0005"
    )
    for number, code in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        before = last.exists() and last.stat().st_mtime_ns
        wait_for(lambda old=before: last.exists() and last.stat().st_mtime_ns != old, process)
        if number == signal.SIGINT:
            with pytest.raises(rain.RainError, match="Another process is working in"):
                fit.main(["--resume", "run"])
        os.killpg(process.pid, number)
        assert ("--resume run" in finish(process, code)) == (code > 0)
        if code > 0:
            process = start("fit --resume run", PAUSE="0.0005")
    steps = RunFolder("run").history.steps + 1000
    fit.main(["--resume", "run", "--steps", str(steps)])
    whole = saved_run(rain.Run("run").config, "whole")
    assert table("run") == table("whole")
    client, (logged,) = mlflow_runs()
    assert logged.info.status == "FINISHED"
    points = client.get_metric_history(logged.info.run_id, "train_return")
    assert sorted(point.step for point in points) == whole.episodes["step"].tolist()


@pytest.fixture
def extended():
    """A run with two generations of checkpoint."""
    saved_run(small("td3", steps=200), "run")
    resume("run", steps=400)
    return table("run")


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty"])
def test_a_damaged_checkpoint_is_named_and_the_earlier_one_still_works(extended, damage):
    last = Path("run/last.ckpt")
    raw, earlier = bytearray(last.read_bytes()), Path("run/previous.ckpt").read_bytes()
    raw[len(raw) // 2 : len(raw) // 2 + 200] = bytes(200 * [255])
    last.write_bytes({"cut": raw[:5000], "flipped": raw, "empty": b""}[damage])
    with pytest.raises(rain.RainError, match=r"last\.ckpt is damaged.*previous\.ckpt"):
        resume("run")
    assert Path("run/previous.ckpt").read_bytes() == earlier
    last.unlink()
    resume("run")
    assert table("run") == extended


def test_a_disk_that_fills_within_a_checkpoint_is_named_as_the_cause():
    save(Path("last.ckpt"), {"format": 3, "step": 1})
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, before[1]))
    try:
        with pytest.raises(rain.RainError, match="File too large"):
            save(Path("last.ckpt"), {"format": 3, "replay": torch.zeros(100_000)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert load(Path("last.ckpt"), "")["step"] == 1


def test_a_full_disk_harms_nothing(extended, monkeypatch):
    before = {path.name: path.read_bytes() for path in Path("run").glob("*.ckpt")}

    def write_half(checkpoint, file):
        file.write(b"half of a checkpoint")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(torch, "save", write_half)
    with pytest.raises(rain.RainError, match="No space left on device"):
        resume("run", steps=600)
    assert {path.name: path.read_bytes() for path in Path("run").glob("*.ckpt")} == before


class Intruder:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_checkpoints_never_run_code_and_a_later_format_is_refused(extended):
    assert torch.load("run/last.ckpt", weights_only=True)["format"] == 3
    for contents, message in (
        ({"format": 1, "x": Intruder()}, "will not load"),
        ({"format": 4}, "upgrade"),
    ):
        torch.save(contents, "run/last.ckpt")
        with pytest.raises(rain.RainError, match=message):
            rain.load_policy("run")
    assert not Path("unpickled").exists()


def test_resuming_refuses_to_change_the_experiment(extended):
    with pytest.raises(rain.RainError, match="cannot change"):
        resume("run", **{"algorithm.batch_size": 5})
    with pytest.raises(rain.RainError, match="has taken 400 steps"):
        resume("run", steps=300)
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("reward_scale: 1.0", "reward_scale: 0.5"))
    with pytest.raises(rain.RainError, match="no longer matches"):
        resume("run")


@every_algorithm
def test_a_run_stored_in_format_1_opens_and_extends(name):
    shutil.copytree(ROOT / "tests/stored/format-1" / name, "run")
    stored = RunFolder("run")
    recorded, returns = stored.episodes, stored.returns
    from rain.envs.factory import make_model
    from rain.rollouts.rollout import play

    assert play(make_model(SCBC), rain.load_policy("run")).returns[0] == pytest.approx(returns[1])
    assert rain.load_policy("run", checkpoint="best")([0.5]).shape == (1,)
    extended = resume("run", steps=400, engine="eager").episodes
    assert extended["train_return"].tolist()[:1] == recorded["train_return"].tolist()
    assert extended["step"].tolist() == [200, 400]


def test_a_run_stored_in_format_2_opens_and_extends():
    from rain.rollouts.rollout import play
    from rain.runs.stored_verification import verification_of

    shutil.copytree(ROOT / "tests/stored/format-2/sac", "run")
    stored = RunFolder("run")
    assert play(stored.config.make_model(), stored.policy()).returns[0] == pytest.approx(
        stored.returns[1]
    )
    assert verification_of(stored).headline == "passed"
    assert resume("run", steps=300).metrics["step"].tolist() == [100, 200, 300]


def test_a_run_stored_in_format_3_opens_and_extends():
    from rain.rollouts.rollout import play

    shutil.copytree(ROOT / "tests/stored/format-3/ppo", "run")
    stored = RunFolder("run")
    assert play(stored.config.make_model(), stored.policy()).returns[0] == pytest.approx(
        stored.returns[1]
    )
    assert resume("run", steps=300).metrics["step"].tolist() == [100, 200, 300]
