"""Time means have defaults of their own, however a run is started."""

import logging
from pathlib import Path

import pytest

import rain
from rain.config.loading import load_config
from rain.runs import preflight, worker_processes
from rain.runs.mlflow_tracker import Tracker
from rain.sweeps import launch
from rain.sweeps.sweep import Sweep
from tests.helpers import ROOT, resume, saved_run, small

SLABS = f"{ROOT}/tests/means/weather.py:SLABS"


def test_only_unset_settings_take_them():
    settings = rain.build(algorithm={"name": "sac", "batch_size": 32}, env=SLABS).settings
    assert (settings.gamma, settings.initial_action, settings.batch_size) == (0.4, "default", 32)


def test_a_sweep_takes_them(monkeypatch):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(launch, "ray_session", stop)
    config = load_config(None, {"algorithm": "sac", "env": SLABS, "out": "sweep"})
    with pytest.raises(InterruptedError):
        launch.run(config, None, Tracker())
    assert Sweep(Path(config.out)).config.algorithm.gamma == 0.4


def test_a_config_that_was_printed_whole_is_told_of_them(caplog):
    printed = load_config(None, {"algorithm": "sac", "env": SLABS}).as_dict()
    with caplog.at_level(logging.WARNING):
        stored = preflight.check(load_config(None, {"algorithm": "sac", "env": SLABS})).as_dict()
        preflight.check(load_config(stored))
        assert not caplog.text
        preflight.check(load_config(printed))
    assert "RAIN takes initial_action: default; gamma: 0.4" in caplog.text


@pytest.mark.slow
def test_workers_change_no_result_even_across_a_resume(monkeypatch):
    for name, value in {"SLOW_STEP": 0, "SLOW_WORK": 0, "_cores": lambda _: 2}.items():
        monkeypatch.setattr(worker_processes, name, value)
    options = {"env": SLABS, "seeds": "1-3", "eval_episodes": 1, "episode_budget": 8}
    saved_run(small("tmac", steps=160, **options), "shared")
    shared = resume("shared", steps=290)
    monkeypatch.setattr(worker_processes, "_cores", lambda _: 1)
    alone = saved_run(small("tmac", steps=290, **options), "alone")
    assert shared.episodes.equals(alone.episodes)
