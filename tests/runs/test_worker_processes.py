import os
import signal
import time
import uuid
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import rain
from rain.envs.factory import make_model
from rain.envs.multiprocess_model import MultiprocessModel
from rain.rollouts.rollout import play
from rain.runs import worker_processes
from rain.support.cores import core_count
from rain.support.workers import Worker
from tests.helpers import ROOT, resume, saved_run, small, start, wait_for
from tests.servers import processes_marked

MODEL = """
import os, time, numpy as np, rain

class Noisy:
    def __init__(self, seed):
        self.x, self.u, self.random = np.ones(3), 0.0, np.random.default_rng(seed)

    def step_forward(self):
        with open('pids', 'a') as file:
            print(os.getpid(), file=file)
        time.sleep(float(os.environ.get('PAUSE', 0)) * (1 + 1e6 * os.path.exists('hang')))
        self.x = self.x / 2 + self.u + self.random.normal(size=3) / 10 + getattr(rain, 'patch', 0)

problem = rain.Problem(Noisy, [rain.Parameter('u', -1, 1, 0)], 'x', 1, 12)
"""


@pytest.fixture(scope="module")
def workers():
    started = [Worker(), Worker()]
    yield started
    for each in started:
        each.close()


@pytest.mark.parametrize(
    "env", ["RadiativeConvectiveModel-v1", f"{ROOT}/tests/toys.py:RING", "MountainCarContinuous-v0"]
)
@pytest.mark.slow
def test_shared_out_copies_step_as_they_do_together(env, workers):
    make = partial(make_model, env, **{"max_episode_steps": 9} if "Car" in env else {})
    found = []
    for model in (make(5), MultiprocessModel(make, 5, workers, training=False)):
        with model:
            draw = partial(
                np.random.default_rng(0).uniform, model.low, model.high, model.action.shape
            )
            model.reset(seeds=range(5))
            masked = model.step(draw(), np.arange(5) % 2 == 0)
            restarted = model.reset(np.arange(5) > 1, range(5, 10))
            played = play(model, lambda _, draw=draw: draw())
            found.append([*masked, restarted, *vars(played).values(), model.point_rewards])
    np.testing.assert_equal(*found)


@pytest.fixture
def noisy(monkeypatch):
    """A config that gets workers, however quick its model is."""
    Path("noisy.py").write_text(MODEL)
    for name, value in {"SLOW_STEP": 0, "SLOW_WORK": 0, "_cores": lambda _: 2}.items():
        monkeypatch.setattr(worker_processes, name, value)
    return small("sac", env="noisy.py:problem", steps=100, seeds="1-3", eval_episodes=2)


def stepping_processes():
    pids = set(Path("pids").read_text().split())
    Path("pids").unlink()
    return len(pids)


@pytest.mark.slow
def test_workers_change_no_result_even_across_a_resume(noisy, monkeypatch):
    monkeypatch.setenv("RAIN_CACHE_DIR", str(Path("cache").resolve()))  # which has no baselines yet
    first = saved_run(noisy.model_copy(update={"steps": 70}), "shared").baselines
    assert stepping_processes() == 3  # this one, one for physics, and one for the baselines
    shared = resume("shared", steps=100)
    assert stepping_processes() == 2
    monkeypatch.setattr(worker_processes, "_cores", lambda _: 1)
    monkeypatch.setattr("rain.baselines.constant._WHAT", "found afresh")
    alone = saved_run(noisy, "alone")
    assert stepping_processes() == 1
    assert shared.episodes.equals(alone.episodes)
    assert first == alone.baselines


def test_a_worker_that_makes_another_model_is_not_used(noisy, monkeypatch):
    monkeypatch.setattr(rain, "patch", 0.3, raising=False)
    with_workers = saved_run(noisy, "run")
    monkeypatch.setattr(worker_processes, "_cores", lambda _: 1)
    alone = saved_run(noisy, "alone")
    assert with_workers.episodes.equals(alone.episodes)
    assert with_workers.baselines == alone.baselines


def test_a_worker_that_dies_is_reported():
    worker = Worker()
    worker.ask(partial(exec, "import os; os._exit(3)"))
    with pytest.raises(rain.RainError, match="died with code 3"):
        worker.answer()


@pytest.mark.skipif(core_count() < 2, reason="one core gets no workers")
@pytest.mark.slow
def test_hung_workers_end_with_a_killed_run():
    Path("noisy.py").write_text(MODEL)
    mark, line = uuid.uuid4().hex, "fit --algorithm sac --env noisy.py:problem --seeds 1-4"
    process = start(
        line, PAUSE="0.003", RAIN_TEST_MARK=mark, RAIN_CACHE_DIR="own", OMP_NUM_THREADS="2"
    )
    wait_for(
        lambda: Path("pids").exists() and len(set(Path("pids").read_text().split())) > 2, process
    )
    Path("hang").touch()
    time.sleep(0.1)
    os.kill(process.pid, signal.SIGKILL)
    deadline = time.monotonic() + 60
    while processes_marked(mark) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not processes_marked(mark)
    process.communicate()
