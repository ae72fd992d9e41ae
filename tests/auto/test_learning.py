"""`auto` on models that answer late or far away, and on those where nothing beats a constant."""

import re
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import rain
from rain import fit as fit_command
from tests.auto import models
from tests.auto.models import WAVE, fit, free_run, ring, rms, slab

SUN = np.linspace(-1, 1, 9)[:, None]


@pytest.mark.parametrize("source", [models.reversed_slowly, models.downstream])
@pytest.mark.slow
def test_a_slow_or_remote_effect_is_learnt(source):
    run = fit(ring(source, 1 + WAVE), 2400)
    assert run.config.algorithm.name == "auto"
    assert rms(free_run(source, run.policy()).mean(0) - 1 - WAVE) < 0.1


@pytest.mark.slow
def test_the_constants_and_the_policy_keep_the_weather():
    def spread(policy):
        return rms(free_run(models.with_gain, policy).std(0))

    posed = ring(models.with_gain, 0.4 + WAVE / 2, "ab")
    run = fit(posed, 2000)
    assert spread(run.policy()) == pytest.approx(0.3, rel=0.08)
    assert rms(free_run(models.with_gain, run.policy()).mean(0) - 0.4 - WAVE / 2) < 0.1
    assert spread(lambda _: np.tile(run.baselines.constant, (16, 1))) == pytest.approx(0.3, 0.08)

    freed = rain.calibrate(ring(models.with_gain, 0.4, "ab", keep={"weather": False}))
    assert np.exp(freed.best["b"]) < 0.8


def test_constants_that_could_only_spoil_the_weather_say_what_keeping_it_costs():
    found = rain.calibrate(ring(models.with_gain, 0.4, "b"), episode_budget=20, out="c")
    assert np.exp(found.best["b"]) == pytest.approx(0.96, abs=0.035)  # it would be a third
    assert "Keeping the spread of x has a price" in (found.path / "report.html").read_text()


def test_a_record_with_a_long_memory_gives_its_rule():
    sites = {str(site): slab(site, lambda sun: 0.8 * abs(sun) - 0.3) for site in range(3)}
    run = fit(rain.across_sites(sites), 1600, episode_budget=6)
    assert run.remarks[1][0] == "The result is a network."
    assert rms(run.policy()(SUN) - (0.8 * abs(SUN) - 0.3)) < 0.07


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        (lambda sun: 0 * sun, "default physics"),
        (lambda sun: 0 * sun + 0.4, "the calibrated constants"),
        (lambda sun: 0.1 + 0.4 * sun, "a linear rule"),
    ],
)
def test_the_result_and_its_export_are_the_simplest_that_fits(rule, said):
    run = fit(slab(0, rule, error=0.05, steps=160), 3200)
    assert run.remarks[1][0] == f"The result is {said}."
    policy = run.policy()
    assert policy.network.sizes == (1, 1)
    assert policy(SUN) == pytest.approx(rule(SUN), abs=0.03)
    assert policy(SUN) == pytest.approx(run.policies().select(0)(SUN), abs=1e-12)
    run.export("policy.onnx")
    (exported,) = onnxruntime.InferenceSession("policy.onnx").run(
        None, {"observation": SUN.astype("f")}
    )
    assert exported == pytest.approx(policy(SUN), abs=1e-6)
    run.export("policy.f90")
    assert "weight1" not in Path("policy.f90").read_text()
    if "rule" not in said:
        assert np.ptp(policy(SUN)) == 0


@pytest.mark.slow
def test_a_policy_that_fails_at_the_validation_sites_is_not_chosen():
    def at(site):
        return slab(site, lambda sun: 0.1 + (0.4 if site < 3 else -0.4) * sun)

    sites = {str(site): at(site) for site in range(4)}
    run = fit(rain.across_sites(sites, validate=["3"]), 1200, episode_budget=6)
    assert np.ptp(run.policy()(SUN)) == 0

    sites = {name: slab(int(name), lambda sun: 0.1 + 0.4 * sun) for name in sites}
    run = fit(rain.across_sites(sites, validate=["3"]), 1200, episode_budget=6)
    assert np.ptp(run.policy()(SUN)) > 0.7


@pytest.mark.slow
def test_held_out_observations_choose_nothing():
    is_held = np.arange(16) % 5 == 0

    def learnt(poison):
        posed = ring(models.plain, WAVE + poison * is_held, hold_out=is_held, validate=WAVE > 0.8)
        return fit(posed, 1200).policy()(np.eye(2))

    assert np.array_equal(learnt(0.0), learnt(50.0))
    assert learnt(0.0)[0, 0] == pytest.approx(0.5, abs=0.1)


def test_too_few_steps_give_the_constants_and_say_how_many_are_needed():
    run = fit(slab(0, lambda sun: 0.3 + 0.4 * sun), 400)
    assert run.policy()(SUN) == pytest.approx(run.baselines.constant[0])
    assert "more steps" in run.remarks[1][1]


@pytest.mark.slow
def test_a_reward_of_ones_own_goes_to_sac_which_falls_back_on_the_constants():
    posed = slab(0, lambda sun: 0.4, reward=lambda state, target, _: -abs(state - target))
    run = fit(posed, 240, engine="eager", episode_budget=40)
    assert run.config.algorithm.name == "sac"
    assert run.remarks[1][0] == "The result is the calibrated constants."
    assert run.returns[1] == pytest.approx(run.baselines.constant_return, abs=1e-9)
    assert run.policy()(SUN) == pytest.approx(0.4, abs=0.02)


def test_a_named_algorithm_can_start_from_the_constants():
    algorithm = {"name": "ddpg", "initial_action": "calibrated"}
    module = rain.build(env=slab(0, lambda sun: 0.4), algorithm=algorithm)
    assert module.policy()(SUN) == pytest.approx(0.4, abs=1e-5)


@pytest.mark.slow
def test_tmac_does_not_run_to_a_bound_on_a_wrong_slope():
    run = fit(ring(models.downstream, 1.0), 1600, algorithm="tmac")
    assert "Its bias grew" in run.remarks[1][0]
    assert rms(free_run(models.downstream, run.policy()).mean(0) - 1) < 1.1


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"algorithm": {"name": "auto", "gamma": 0.5}}, "no use for 'gamma'"),
        ({"algorithm": {"activation": "tanh"}}, "relu, silu or gelu"),
        ({"preserve_response": True, "scenarios": {"a": {"forcing": 1}}}, "keep="),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(settings, said):
    with pytest.raises(rain.RainError, match=said):
        fit(ring(models.plain, 1.0), 800, **settings)


def test_a_dry_run_counts_a_python_models_steps(capsys):
    fit_command.main(["--config", "auto_slabs", "--seeds", "1-2", "--dry-run"])
    assert re.search(r"Training +\d+ +14,400 steps", capsys.readouterr().out)
