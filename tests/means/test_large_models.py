"""A model that is too large to keep whole gives what a small one does."""

import logging
import resource
from pathlib import Path

import numpy as np
import psutil
import pytest

import rain
from rain.algorithms.common import checkpoint_form, collector
from rain.problems import control_run
from rain.problems.problem_model import ProblemModel
from rain.runs import checkpoint
from rain.scoring.statistics import fluctuations
from rain.simulators.program import array_files
from rain.support.cores import require_memory
from rain.verification import measurements, window
from tests.helpers import baselines_holding, small
from tests.means.weather import right_policy, slabs


class LateAndLocal:
    """Its parameter acts at one point, at one step."""

    def __init__(self):
        self.x, self.p, self.step = np.arange(50.0), 0.0, 0

    def step_forward(self):
        self.step += 1
        self.x = np.arange(50.0) + np.sin(self.step)
        self.x[17] += self.p * (self.step == 13)


def test_a_thinned_control_run_shows_the_same_model(monkeypatch):
    def described():
        posed = rain.Problem(LateAndLocal, [rain.Parameter("p", -1, 1, 0)], "x", 25.0, 100)
        model = ProblemModel(1, posed, {})  # which raises if the parameter seems to do nothing
        assert model.deterministic
        return model.description, model.examination.control

    whole, _ = described()
    monkeypatch.setattr(control_run, "MOST_SAMPLED", 2000)
    thinned, control = described()
    assert len(control.states) == 20
    assert 13 not in control.steps
    assert thinned.reward_spread == whole.reward_spread
    assert thinned.observation_spread == pytest.approx(whole.observation_spread, rel=0.01)


def test_verification_keeps_exact_means_and_samples_the_rest(monkeypatch):
    config = small("dpg", env=slabs(200, year=20), episode_budget=10)

    def measured():
        baselines = baselines_holding(0.0)
        return measurements.measure(config, right_policy(gain=-0.3), [1], baselines=baselines)

    whole = measured()
    monkeypatch.setattr(window, "MOST_IN_A_SERIES", 20_000)
    monkeypatch.setattr(fluctuations, "MOST_PLACES", 80)
    sampled = measured()
    assert sampled.control.settled.actions.size <= 20_000 < whole.control.settled.actions.size
    for name in ("errors", "drifts", "sampling_errors"):
        np.testing.assert_array_equal(getattr(sampled, name), getattr(whole, name))
    assert sampled.flickers == pytest.approx(whole.flickers, rel=0.03)
    ours, theirs = (each.variabilities[0].of(each.agents) for each in (sampled, whole))
    assert ours == pytest.approx(theirs, rel=0.05)


def test_a_run_with_too_many_actions_to_keep_resumes_at_the_right_step(monkeypatch, caplog):
    monkeypatch.setattr(collector, "MOST_ACTIONS", 4 * 10)
    config = small("tmac", env=slabs(4, year=20), seeds=1, steps=50, engine="eager")
    first, second = (rain.algorithms.TMAC(config) for _ in range(2))
    first.take_steps(33)
    saved = first.snapshot()
    second.restore(saved)
    assert len(first.collector.snapshot()["actions"]) == 10
    assert second.collector.model.elapsed == first.collector.model.elapsed == 13
    assert "too many to keep" in caplog.text


def test_a_limit_on_addresses_is_heeded_before_it_is_met(caplog):
    before = resource.getrlimit(resource.RLIMIT_AS)
    mapped = psutil.Process().memory_info().vms
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 1_500_000_000, before[1]))
    try:
        with caplog.at_level(logging.INFO, "rain"):
            require_memory(1.1e9)
        with pytest.raises(rain.RainError, match="GB of memory"):
            require_memory(2e9)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert "This run needs about" in caplog.text


@pytest.mark.parametrize(("kind", "bytes_each"), [(np.float32, 4), (np.float64, 8)])
def test_a_long_recording_waits_on_disk_and_comes_back_exactly(kind, bytes_each, monkeypatch):
    monkeypatch.setattr(array_files, "MOST_IN_MEMORY", 1000)
    arrays = np.random.default_rng(0).normal(size=(40, 5, 3)).astype(kind).astype(float)
    series = array_files.GrowingSeries()
    for each in arrays:
        series.append(each)
    series.save(Path("calls.npy"))
    series.close()
    assert np.load("calls.npy").itemsize == bytes_each
    saved = array_files.SavedSeries(Path("calls.npy"))
    np.testing.assert_array_equal([saved[index] for index in range(40)], arrays)


def test_a_replay_buffer_is_neither_copied_into_a_checkpoint_nor_read_with_its_policy():
    replay = np.ones(50_000_000, np.float32)
    process = psutil.Process()
    before = process.memory_info().rss
    contents = checkpoint_form.whole({"memory": {"replay": replay}})
    checkpoint.save(Path("last.ckpt"), contents)
    saved = checkpoint.load(Path("last.ckpt"), "")
    assert process.memory_info().rss - before < replay.nbytes / 2
    assert np.array_equal(saved["memory"]["replay"], replay)
