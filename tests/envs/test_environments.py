"""The built-in environments: their physics, and their TorchRL and Gymnasium interfaces."""

import subprocess
import sys
from unittest.mock import Mock

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from torchrl.envs import EnvBase, check_env_specs

import rain
from rain.envs.factory import make_model
from rain.envs.registry import BUILT_IN
from rain.rollouts.rollout import play_constant
from tests.helpers import SCBC, SHARED, needs_shared, physical_spaces

RCE0 = "RadiativeConvectiveModel-v0"
RCE1 = "RadiativeConvectiveModel-v1"
RCE17 = "RadiativeConvectiveModel17-v0"
EBM = "EnergyBalanceModel-v0"
# The environment and the tolerance for each file of reference data.
TRAJECTORIES = {
    **{f"scbc_v{v}_random": (f"SimpleClimateBiasCorrection-v{v}", 1e-5) for v in range(3)},
    **{f"rce_v0_{case}": (RCE0, 0.03) for case in ("lapse_5.5", "lapse_6.5", "random")},
    **{f"rce_v1_{case}": (RCE1, 0.03) for case in ("emissivity_0", "emissivity_0.5", "random")},
    "rce17_v0_random": (RCE17, 0.03),
    **{f"ebm_{case}": (EBM, 1e-3) for case in ("default", "random")},
}


@needs_shared
@pytest.mark.parametrize("file", TRAJECTORIES)
def test_reference_trajectory(file):
    env_id, tolerance = TRAJECTORIES[file]
    rows = np.loadtxt(SHARED / "reference" / f"{file}.csv", delimiter=",", skiprows=1)
    env = gymnasium.make(f"rain:{env_id}")
    size = env.action_space.shape[0]
    cells = [0, 24, 48, 72, 95] if env_id == EBM else slice(None)
    env.reset()
    for row in rows:
        step = row[0]
        action = row[1 : 1 + size]
        expected_reward = row[size + 1]
        expected_observation = row[size + 2 :]
        observation, reward, terminated, truncated, _ = env.step(action)
        np.testing.assert_allclose(observation[cells], expected_observation, atol=tolerance, rtol=0)
        assert reward == pytest.approx(expected_reward, abs=tolerance, rel=tolerance / 10)
        assert not terminated
        assert truncated == (step == len(rows))


# From the authors' environments: an action held throughout, the return, and some final values.
@pytest.mark.parametrize(
    ("env", "action", "total", "last"),
    [
        (SCBC, [0], -1.118, {}),
        ("SimpleClimateBiasCorrection-v1", [0], -56.93, {}),
        ("SimpleClimateBiasCorrection-v2", [0], -171.50, {}),
        (RCE0, [1, 5.5], -43_924.3, {0: -29.338, 5: -68.595, 11: -17.960, 16: 12.182}),
        (RCE1, [0.5, 6], -69_189.7, {0: -29.100, 5: -65.085, 11: -6.886, 16: 27.601}),
        (RCE17, [1] + [6.5] * 17, -48_740.0, {0: -29.587, 5: -72.801, 16: 15.199}),
        (EBM, [0.6, 210, 2, 0.354, 0.25], -27_381, {0: -20.013, 48: 26.854}),
    ],
)
def test_pinned_values(env, action, total, last):
    played = play_constant(make_model(env), np.array(action, float))
    assert played.returns[0] == pytest.approx(total, rel=1e-3)
    for place, celsius in last.items():
        assert played.observations[-1, 0, place] == pytest.approx(celsius, abs=0.03)


@pytest.mark.parametrize(("env", "acts"), [(RCE0, False), (RCE1, True)])
def test_emissivity_acts_only_in_v1(env, acts):
    first, second = play_constant(make_model(env, 2), np.array([[0.0, 6], [1.0, 6]])).returns
    if acts:
        assert abs(first - second) > 1000
    else:
        assert first == second


@pytest.mark.parametrize("env_id", BUILT_IN)
@physical_spaces
def test_torchrl_and_gymnasium_agree_and_pass_their_checkers(env_id):
    batched = rain.make_env(env_id, copies=3)
    single = gymnasium.make(f"rain:{env_id}").unwrapped
    assert isinstance(batched, EnvBase)
    check_env_specs(batched)
    check_env(single, skip_render_check=True)
    rollout = batched.rollout(4)[2]
    if not single.model.deterministic:  # the two start from different states of the truth
        return
    single.reset()
    for step in rollout:
        observation, reward, *_ = single.step(step["action"].numpy())
        np.testing.assert_array_equal(observation, step["next", "observation"])
        assert reward == pytest.approx(step["next", "reward"].item())


def test_resetting_one_copy_leaves_the_others():
    env = rain.make_env(SCBC, copies=2)
    after = env.rollout(5)[:, -1]["next"]
    reset = env.reset(after.clone().set("_reset", torch.tensor([[True], [False]])))
    assert reset["observation"][0].item() == pytest.approx(0.2685)
    assert reset["observation"][1] == after["observation"][1]
    assert env.model.elapsed.tolist() == [0, 5]


@pytest.mark.parametrize("env_id", [SCBC, RCE1, EBM, "Pendulum-v1"])
def test_copies_outside_the_step_mask_stand_still(env_id):
    masked = rain.make_env(env_id, copies=2)
    plain = rain.make_env(env_id, copies=2)
    for env in (masked, plain):
        env.set_seed(0)
        start = env.reset().set("action", (env.action_spec.low + env.action_spec.high) / 2 + 0.01)
    first = masked.step(start.clone().set("_step", torch.tensor([True, False])))["next"]
    second = masked.step(start.clone().set("_step", torch.tensor([False, True])))["next"]
    expected = plain.step(start.clone())["next", "observation"]
    assert (first["observation"][1] == start["observation"][1]).all()
    assert (first["observation"][0] == expected[0]).all()
    assert (second["observation"][1] == expected[1]).all()
    assert first["reward"][1] == 0
    assert masked.model.elapsed.tolist() == [1, 1]


def final_state(env, **options):
    model = make_model(env, **options)
    return play_constant(model, model.description.default_action).observations[-1, 0]


def test_options_change_the_climate_by_known_amounts():
    # With B = 2 W/m2/K and no ice, 4 W/m2 warms by 2 K, less what 200 steps leave unreached.
    assert final_state(EBM, forcing=4) - final_state(EBM) == pytest.approx(2, abs=0.08)
    warming = final_state(RCE1, co2_ppm=696) - final_state(RCE1)
    assert 1 < warming[-1] < 1.5
    assert warming[0] < -3  # the stratosphere cools
    single = gymnasium.make(f"rain:{SCBC}", physics_temperature=370)
    batched = rain.make_env("SimpleClimateBiasCorrection-v1", physics_temperature=300)
    assert single.unwrapped.model.physics == pytest.approx(0.9685)
    stepped = batched.step(batched.reset().set("action", torch.zeros(1, 1)))
    assert stepped["next", "observation"].item() == pytest.approx(0.2685)


def test_levels_without_a_target_are_left_out_of_the_reward():
    from rain.models.column import OBSERVED_DEGC
    from rain.models.rce import RadiativeConvective

    model = RadiativeConvective(1, True, target=np.where(np.arange(17) < 16, OBSERVED_DEGC, np.nan))
    model.reset()
    seen, reward, *_ = model.step(model.action)
    assert reward[0] == pytest.approx(-np.mean((seen[0] - OBSERVED_DEGC)[:16] ** 2))
    assert np.isfinite([*model.description.observation_centre, *model.control_rewards]).all()


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=20))
def test_actions_are_clipped_and_temperature_stays_in_range(actions):
    model = make_model(SCBC, 2)
    model.reset()
    for action in actions:
        observation, reward, *_ = model.step(np.array([[action], [np.clip(action, -1, 1)]]))
        assert 0 <= observation[0, 0] == observation[1, 0] <= 1
        assert reward[0] == reward[1] <= 0


@pytest.mark.parametrize("action", [[np.nan, 6.0], [1.0, np.inf], [1.0], [[1.0, 6.0]], [1, 6, 6]])
def test_bad_action_never_reaches_fortran(action):
    env = gymnasium.make(f"rain:{RCE1}").unwrapped
    env.reset()
    env.model.radiation = None
    with pytest.raises(rain.RainError, match=r"finite|shape"):
        env.step(action)


def test_missing_rrtmg_says_what_to_install(monkeypatch):
    monkeypatch.setattr("climt.RRTMGLongwave", Mock(side_effect=ImportError))  # as climt does
    with pytest.raises(rain.RainError, match=r"x86-64 Linux with Python 3\.11 or 3\.12.*macOS 15"):
        make_model(RCE0)


def test_scbc_needs_neither_climt_nor_torch():
    code = (
        "import sys; sys.modules.update(climt=None, climlab=None, torch=None); import gymnasium;"
        f"print(gymnasium.make('rain:{SCBC}').reset()[0])"
    )
    assert "0.2685" in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.parametrize("env_id", [SCBC, RCE0])
@pytest.mark.slow
def test_stable_baselines_trains(env_id):
    from stable_baselines3 import SAC

    agent = SAC("MlpPolicy", gymnasium.make(f"rain:{env_id}"), learning_starts=20, batch_size=8)
    before = agent.actor.mu.weight.detach().clone()
    agent.learn(30)
    assert agent.actor.mu.weight.isfinite().all()
    assert not torch.equal(agent.actor.mu.weight, before)


def test_discrete_actions_are_refused():
    with pytest.raises(rain.RainError, match="discrete"):
        make_model("CartPole-v1")


def test_the_columns_direct_calls_equal_the_libraries_own():
    model = make_model("RadiativeConvectiveModel17-v0", 3)
    radiation = model.radiation
    kelvin = np.random.default_rng(0).uniform(210, 300, (3, 17))
    found = radiation.net_downward_flux(kelvin, np.array([0.2, 0.7, 1]))
    expected = 0
    for band in ("longwave", "shortwave"):
        fluxes = getattr(radiation, band).array_call(radiation.inputs)[1]
        expected += (
            fluxes[f"downwelling_{band}_flux_in_air"] - fluxes[f"upwelling_{band}_flux_in_air"]
        )
    np.testing.assert_allclose(found, expected[::-1].T, atol=1e-9)


def test_the_energy_balance_model_steps_as_climlabs():
    from rain.models.quiet_climlab import climlab

    model = make_model(EBM)
    theirs = climlab.EBM_annual(num_lat=96)
    theirs.Ts[:] = model.reset()[0, :, None]
    parts = theirs.subprocess
    for action in np.random.default_rng(0).uniform(model.low, model.high, (20, 5)):
        parts["diffusion"].D = action[0]
        parts["LW"].A = action[1]
        parts["LW"].B = action[2]
        parts["albedo"].a0 = action[3]
        parts["albedo"].a2 = action[4]
        theirs.step_forward()
        np.testing.assert_allclose(model.step(action[None])[0][0], np.ravel(theirs.Ts), atol=1e-9)
