"""Users' own Gymnasium and TorchRL environments."""

import gc

import gymnasium
import numpy as np
import pytest
from torchrl.envs import (
    Compose,
    ObservationNorm,
    PendulumEnv,
    RewardScaling,
    StepCounter,
    TransformedEnv,
)

import rain
from rain import evaluate
from rain.envs.factory import make_model
from rain.rollouts.rollout import play_constant
from tests.helpers import SCBC, resume, saved_run, small, trained
from tests.slabs import Slab

SLAB = "tests.slabs:Slab-v0"


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (SLAB, {"size": 3}, r"observation of 1 value\(s\), but its observation_space declares 3"),
        ("tests.slabs:OldStep-v0", {}, "old Gym API"),
        ("tests.slabs:OldReset-v0", {}, "old Gym API"),
        ("tests.slabs:NeedsArgument-v0", {}, "'depth'.*env_options"),
        (SLAB, {"gain": "high"}, r"failed at once, with TypeError.*slabs\.py, line"),
        (SLAB, {"max_episode_steps": 0}, "whole number"),
        (SCBC, {"co2_ppm": 1}, "Choose from: physics_temperature"),
        ("EnergyBalanceModel-v0", {"forcing": "4 W"}, "must be a number"),
        (lambda: 3, {}, "gave a int"),
        (lambda: rain.make_env(SCBC, copies=2), {}, "Make one copy"),
        (lambda one=Slab(): one, {}, "same environment twice"),  # noqa: B008
    ],
)
def test_mistakes_are_named(env, options, message):
    with pytest.raises(rain.RainError, match=message):
        make_model(env, 2, **options)


@pytest.mark.parametrize("bounds", [[270, 306], [-np.inf, np.inf], [0, 1e5], [0, 1]])
def test_learning_does_not_depend_on_declared_bounds(bounds):
    def make():
        return Slab(bounds=bounds)

    options = {"max_episode_steps": 20}
    module = trained(
        small("td3", {"gamma": 0.9}, env=make, env_options=options, steps=3000, seeds=1)
    )
    # At best, the slab comes 1 K nearer to 288 K at each step.
    first_error = abs(module.evaluation_env.model.reset(seeds=[10**6]) - 288)
    ideal = -np.maximum(first_error - np.arange(1, 21), 0).sum()
    assert module.history.final_returns[0] > ideal - 4


@pytest.mark.slow
def test_episodes_with_no_time_limit_are_cut_with_a_notice_unless_one_is_given(caplog):
    env = "tests.slabs:Unlimited-v0"
    for options, steps, said in (
        ({"length": 20}, 20, False),
        ({"length": 1460, "max_episode_steps": 2000}, 1460, False),
        ({"length": 1460}, 1000, True),
    ):
        module = rain.build(small("dpg", env=env, env_options=options).as_dict())
        assert play_constant(module.env.model, np.zeros(1)).lengths[0] == steps
        assert ("cut at 1,000 steps" in caplog.text) == said


def test_seeds_fit_32_bits_and_numpys_global_generator_is_each_copys_own():
    env = "tests.slabs:LegacySeed-v0"
    alone = trained(small("dpg", env=env, seeds=999_999_999))
    together = trained(small("dpg", env=env, seeds="1,999999999"))
    assert alone.history.episodes[0] == together.history.episodes[1] != together.history.episodes[0]


def test_noise_that_no_seed_governs_is_reported_and_averaged(caplog):
    for name, episodes in (("LegacySeed", 1), ("Unseeded", 10)):
        module = rain.build(algorithm="dpg", env=f"tests.slabs:{name}-v0")
        assert module.config.eval_episodes == episodes
        assert ("random beyond the seed" in caplog.text) == (episodes > 1)


def test_a_reward_in_an_array_or_a_required_argument_changes_no_result():
    def evaluations(name, **options):
        config = small("dpg", env=f"tests.slabs:{name}-v0", env_options=options)
        return trained(config).history.evaluations[0]

    plain = evaluations("Slab")
    assert plain == evaluations("NeedsArgument", depth=1)
    assert plain == pytest.approx(evaluations("ArrayReward"), rel=1e-4)


def test_an_exception_costs_only_its_seed():
    history = trained(small("td3", env="tests.slabs:Raises-v0", seeds="1-8", steps=49)).history
    assert 0 < len(history.failures) < 8
    assert all("solver did not converge (slabs.py" in why for _, why in history.failures.values())
    assert np.isfinite(history.final_returns[history.active]).all()


def test_every_environment_is_closed():
    gc.collect()  # of other tests' models, which close as they go
    before = Slab.open
    saved_run(small("dpg", env=SLAB), "run")
    resume("run", steps=420)
    evaluate.main(["run"])
    assert Slab.open == before


def transformed():
    steps = Compose(
        ObservationNorm(0.5, 0.1, ["observation"], standard_normal=True),
        RewardScaling(0, 10),
        StepCounter(30),
    )
    return TransformedEnv(rain.make_env(SCBC), steps)


@pytest.mark.parametrize("given", [transformed, transformed()], ids=["function", "instance"])
def test_a_torchrl_environments_transforms_are_honoured(given):
    found = play_constant(make_model(given, 2), np.array([-0.1]))
    plain = play_constant(make_model(SCBC, 2), np.array([-0.1]))
    assert found.lengths.tolist() == [30, 30]
    np.testing.assert_allclose(found.observations, (plain.observations[:31] - 0.5) / 0.1, atol=1e-4)
    np.testing.assert_allclose(found.rewards, 10 * plain.rewards[:30], rtol=1e-4)


def test_a_torchrl_environment_with_several_keys_trains_a_seed_alike_alone_or_with_others():
    def make():
        return TransformedEnv(PendulumEnv(), StepCounter(5))

    alone = trained(small("dpg", env=make, seeds=2, steps=12))
    together = trained(small("dpg", env=make, seeds="1-2", steps=12))
    assert alone.history.episodes[0] == together.history.episodes[1] != together.history.episodes[0]


def test_a_run_on_an_object_resumes_when_given_it_again(capsys):
    def make():
        return gymnasium.make(SLAB)

    config = small("dpg").as_dict()
    rain.train(config, env=make, steps=130, out="run", progress=False)
    assert rain.load_policy("run")([288]).shape == (1,)
    with pytest.raises(rain.RainError, match=r"Python object.*env=\.\.\."):
        resume("run", steps=400)
    with pytest.raises(rain.RainError, match="answers differently"):
        resume("run", steps=400, env=lambda: gymnasium.make(SLAB, gain=2))
    evaluate.main(["run", "--env", SLAB])
    assert "not the problem" not in capsys.readouterr().out
    whole = trained(small("dpg", env=SLAB)).history.final_returns.tolist()
    assert list(resume("run", steps=400, env=make).returns.values()) == whole
