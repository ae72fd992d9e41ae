"""Crashes and blow-ups cost a seed some tries, and interruptions cost it nothing."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from lightning import Callback
from torchrl.envs.utils import exploration_type
from torchrl.modules import recurrent_mode

import rain
from rain import export
from rain.algorithms.common import checkpoint_form
from rain.runs.checkpoint import load, save
from tests.auto import models
from tests.auto.models import WAVE, fit, free_run, ring, rms
from tests.helpers import built, small

INPUTS = np.transpose([WAVE, np.roll(WAVE, -4)])


def with_a_cliff(ring, weather):
    return weather + ring.a + (np.nan if ring.a.max() > 0.62 else 0.0)


@pytest.mark.slow
def test_a_seed_learns_to_stay_away_from_a_blow_up():
    run = fit(ring(with_a_cliff, WAVE), 900, algorithm="tmac", seeds="1-2")
    for seed in (1, 2):
        assert rms(free_run(with_a_cliff, run.policy(seed)).mean(0) - WAVE) < 0.2
    assert "failed" in " ".join(run.remarks[1] + run.remarks[2])


@pytest.mark.slow
def test_auto_stops_at_a_cliff_that_lies_before_the_best_policy():
    run = fit(ring(with_a_cliff, 2 * WAVE), 3200)
    assert 0.4 < run.policy()(INPUTS).max() <= 0.62
    assert "the model blew up" in run.remarks[1][-1]


class Outage:
    """A source that raises while it is armed, once some steps of training have passed."""

    def __init__(self):
        self.failures_left = 0

    def source(self, ring, weather):
        if self.failures_left > 0:
            self.failures_left -= 1
            raise OSError("the node is down")
        return weather + ring.a


class Arming(Callback):
    """Keeps a model down from some step until the end of training."""

    def __init__(self, outage, step):
        self.outage, self.step = outage, step

    def on_train_batch_end(self, trainer, algorithm, *_):
        self.outage.failures_left = 10**6 * (algorithm.history.steps >= self.step)

    def on_train_end(self, *_):
        self.outage.failures_left = 0


@pytest.mark.parametrize("continuing", [True, False])
@pytest.mark.slow
def test_a_passing_fault_changes_nothing(continuing):
    outage = Outage()
    posed = ring(outage.source, WAVE, continuing=continuing)
    settings = {"algorithm": "tmac", "seeds": "1-2", "eval_interval": 10**6, "log_interval": 100}
    untroubled = fit(posed, 500, **settings)
    module = rain.build(env=posed, steps=500, eval_episodes=1, **settings)
    module.take_steps(210)
    outage.failures_left = 1
    module.take_steps(290)
    assert sum(module.history.retries.values()) == 1
    assert np.array_equal(module.policy(1)(INPUTS), untroubled.policy(1)(INPUTS))


@pytest.mark.slow
def test_a_seed_gives_up_after_its_tries_and_resuming_retries_it():
    outage = Outage()
    posed = ring(outage.source, WAVE)
    settings = {"algorithm": "tmac", "retries": 3, "eval_interval": 200, "episode_budget": 4}
    untroubled = fit(posed, 600, **settings)
    run = fit(posed, 600, callbacks=Arming(outage, 200), **settings)
    assert "the node is down" in run.history.failures[1][1]
    assert "again three times" in run.remarks[1][0]
    assert np.isfinite(run.policy(checkpoint="best")(INPUTS)).all()
    resumed = rain.resume(run.path, env=posed, progress=False)
    assert resumed.returns == untroubled.returns


def test_auto_gives_up_and_keeps_what_it_has():
    outage = Outage()
    module = rain.build(env=ring(outage.source, 1 + WAVE), steps=2000, retries=2, episode_budget=6)
    module.take_steps(200)
    outage.failures_left = 3
    module.take_steps(1800)
    assert "so it gave up" in module.history.remarks[1][-1]
    assert module.policy()(INPUTS) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("stop", [130, 1000])
@pytest.mark.slow
def test_auto_resumes_exactly_from_within_a_trial(stop):
    config = small("auto", env=ring(models.downstream, WAVE), steps=1100, episode_budget=6)
    whole, first = built(config), built(config)
    whole.take_steps(1100)
    first.take_steps(stop)
    save(Path("saved.ckpt"), checkpoint_form.whole(first.snapshot()))
    second = built(config)
    second.restore(load(Path("saved.ckpt"), ""))
    second.take_steps(1100 - stop)
    assert second.history.episodes == whole.history.episodes
    assert np.array_equal(second.policy(2)(INPUTS), whole.policy(2)(INPUTS))
    assert np.ptp(whole.policy(2)(INPUTS)) > 0.5


@pytest.mark.slow
def test_a_finished_run_of_auto_can_be_given_more_steps():
    posed = ring(models.plain, WAVE)
    run = fit(posed, 480)
    assert np.ptp(run.policy()(INPUTS)) == 0
    longer = rain.resume(run.path, env=posed, steps=1800, progress=False)
    assert longer.policy()(INPUTS)[:, 0] == pytest.approx(WAVE / 2, abs=0.06)


PROGRAM = """
#include <signal.h>
#include <stdio.h>
#include <unistd.h>
#include "rain_coupler.h"
int main(void) {
  double sent[8][2], heating[8] = {0};
  for (int i = 0; i < 8; i++) { sent[i][0] = 0; sent[i][1] = i / 4.0 - 1; }
  FILE *file = fopen("restart", "rb");
  if (file && fread(sent, sizeof sent, 1, file) != 1) return 1;
  int steps = rain_steps(40);
  for (int step = 0; step < steps; step++) {
    rain_step_points(&sent[0][0], 2, heating, 1, 8);
    if (rain_start() + step == KILL_AT && unlink(FAULT) == 0) raise(SIGKILL);
    for (int i = 0; i < 8; i++) sent[i][0] = 0.5 * sent[i][0] + heating[i];
  }
  rain_step_points(&sent[0][0], 2, heating, 1, 8);
  if (KILL_AT < 0 && rain_start() == -KILL_AT && unlink(FAULT) == 0) raise(SIGKILL);
  file = fopen("restart", "wb");
  fwrite(sent, sizeof sent, 1, file);
  return fclose(file);
}
"""


def restartable_program(kill_at):
    """A negative step stands for the end of the episode that begins at that step."""
    export.main(["--format", "coupler", "--out", "rain_coupler.h"])
    Path("model.c").write_text(PROGRAM)
    macros = [f"-DKILL_AT={kill_at}", f'-DFAULT="{Path("fault").resolve()}"']
    subprocess.run(["gcc", *macros, "model.c", "-o", "model", "-lm"], check=True)
    return rain.Program(
        [Path("model").resolve()],
        [rain.Parameter("heating", -2, 2, 0)],
        target=rain.Observations(np.arange(8) / 4 - 1, climatology=True),
        episode_steps=40,
        score=0,
        restart=["restart"],
    )


needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="there is no C compiler")


@needs_gcc
@pytest.mark.parametrize("kill_at", [250, -240])
@pytest.mark.slow
def test_a_killed_program_goes_on_from_its_restart_files(kill_at):
    program = restartable_program(kill_at)
    untroubled = fit(program, 320, algorithm="tmac")
    Path("fault").touch()
    run = fit(program, 320, algorithm="tmac")
    assert not Path("fault").exists()
    assert run.history.retries == {1: 1}
    assert run.episodes["train_return"].tolist() == untroubled.episodes["train_return"].tolist()


@needs_gcc
def test_auto_learns_in_a_program():
    run = fit(restartable_program(10**6), 800)
    inputs = np.transpose([np.arange(8) / 4 - 1] * 2)
    assert run.policy()(inputs)[:, 0] == pytest.approx(inputs[:, 1] / 2, abs=0.03)


MEETING = """
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>
#include "rain_coupler.h"
/* Once the file MEET exists, a step cannot end until four programs have begun one. */
static int meet(void) {
  int file = open(MEET, O_WRONLY | O_APPEND);
  if (file < 0) return 0;
  struct stat seen = {0};
  if (write(file, "x", 1) != 1) return 1;
  for (int wait = 0; wait < 3000 && seen.st_size < 4; wait++) { fstat(file, &seen); usleep(1000); }
  close(file);
  return seen.st_size < 4;
}
int main(void) {
  double sent[2] = {0, 1}, heating = 0, forcing = rain_option("forcing", 0);
  int steps = rain_steps(10);
  for (int step = 0; step < steps; step++) {
    rain_step(sent, 2, &heating, 1);
    if (meet()) return 1;
    sent[0] = 0.5 * sent[0] + heating + forcing;
  }
  rain_step(sent, 2, &heating, 1);
}
"""


@needs_gcc
def test_auto_runs_a_programs_seeds_and_scenarios_at_once():
    export.main(["--format", "coupler", "--out", "rain_coupler.h"])
    Path("model.c").write_text(MEETING)
    meet = Path("meet").resolve()
    subprocess.run(["gcc", f'-DMEET="{meet}"', "model.c", "-o", "model", "-lm"], check=True)
    program = rain.Program(
        [Path("model").resolve()],
        [rain.Parameter("heating", -2, 2, 0)],
        target=1.0,
        episode_steps=10,
        score=0,
        options={"forcing": 0},
        scenarios={"warmer": {"forcing": 1}},
        keep={"response": ["warmer"]},
    )
    module = rain.build(env=program, steps=400, seeds="1-2", episode_budget=4)
    module.take_steps(20)  # the constants' trial, which may be replayed from the calibration
    meet.touch()
    module.take_steps(20)
    module.close()
    assert meet.stat().st_size == 40
    assert [len(each) for each in module.history.episodes] == [2, 2]


@pytest.mark.slow
def test_seeds_that_are_fitted_side_by_side_learn_what_they_would_in_turn():
    def weights_after_fitting_on(threads):
        posed = ring(models.with_gain, 0.4 + WAVE / 2, "ab")
        module = rain.build(env=posed, steps=600, seeds="1-3", episode_budget=8)
        module.runner.threads = threads
        module.take_steps(600)
        module.close()
        assert set(module.history.rungs.values()) <= {"linear", "network"}
        return module.policies().weights

    np.testing.assert_equal(weights_after_fitting_on(3), weights_after_fitting_on(1))
    assert exploration_type() is None
    assert not recurrent_mode()


def test_an_earlier_policy_that_stands_in_must_beat_the_constants_too():
    """The best constant is 0.5. The last policy falls off the cliff, and the first heats by 0."""
    settings = {"name": "dpg", "fall_back": True, "initial_action": "default"}
    posed = ring(with_a_cliff, 0, noise=0, target=np.ones(16), continuing=False)
    module = rain.build(env=posed, steps=1, algorithm=settings)
    module.evaluate()
    module.take_steps(1)
    module.write_weights("actor", f"bias{module.networks['actor'].last}", np.array([1.0]))
    module.evaluate()
    assert module.history.remarks[1][0] == "The result is the calibrated constants."
    assert module.policy()(INPUTS) == pytest.approx(0.5, abs=0.02)
    assert module.policies(best=True).select(0)(INPUTS) == pytest.approx(0, abs=1e-6)
    assert module.best_returns[0] == module.history.evaluations[0][0]
