"""One policy for many points."""

import shutil
from pathlib import Path

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch

import rain
from rain import export, report
from rain.config.algorithms import settings_class
from rain.config.shipped import ALGORITHMS
from rain.engine.cpp.compiler import find_compiler
from rain.envs.gym_env import GymEnv
from tests.helpers import AVG, ROOT, built, physical_spaces, saved_run, small
from tests.policies.test_export import run_fortran
from tests.toys import RING, ring

SEEN = np.linspace(-0.5, 0.5, 5)[:, None]


@pytest.mark.parametrize("name", [*ALGORITHMS, AVG], ids=lambda name: name[-9:])
@pytest.mark.slow
def test_each_learns_the_missing_term_alone_or_in_company_and_resumes_exactly(name):
    wanted = {"gamma": 0.0, "learning_rate": 3e-3, "learning_rate_half_life": 500, "num_steps": 16}
    wanted |= {"exploration_noise": 0.4, "buffer_size": 2001, "batch_size": 64, "actor_lr": 2e-3}
    wanted["initial_std"] = 0.3
    settings = {key: v for key, v in wanted.items() if key in settings_class(name).model_fields}

    def module(seeds):
        return built(small(name, settings, env=RING, seeds=seeds, steps=2000, log_interval=10**6))

    alone, first, second = module(2), module("1-2"), module("1-2")
    alone.take_steps(2000)
    first.take_steps(777)
    second.restore(first.snapshot())
    second.take_steps(2000 - 777)
    assert alone.runner.engine == "compiled" or not find_compiler()
    np.testing.assert_array_equal(alone.state.read("actor")[0], second.state.read("actor")[1])
    assert alone.history.episodes[0] == second.history.episodes[1]
    assert [step for step, _ in alone.history.episodes[0][:2]] == [6, 12]
    assert np.polyfit(SEEN[:, 0], alone.policy()(SEEN)[:, 0], 1)[0] == pytest.approx(-0.5, abs=0.2)


def test_a_step_stores_each_points_own_transition_in_a_bounded_replay():
    module = built(small("ddpg", {"buffer_size": 10}, env=ring(points=7), seeds=1))
    module.take_steps(2)
    replay = module.memory["replay"][:, 0]
    model = module.env.model
    assert len(replay) == 10
    seen, action, reward = (replay[[7, 8, 9, 0, 1, 2, 3], column] for column in range(3))
    x = seen * module.collector.spread + module.collector.centre
    (row,) = np.flatnonzero(np.isclose(model.description.target[..., 0], x, atol=1e-6).all(1))
    error = x + action - model.description.target[row + 1, :, 0]
    np.testing.assert_allclose(reward * model.description.reward_spread, -(error**2), atol=1e-5)


def test_advantages_follow_each_point_through_time():
    from torchrl.objectives.value.functional import generalized_advantage_estimate

    module = built(small("ppo", {"gamma": 0.9, "num_steps": 16}, env=ring(steps=3), seeds=1))
    module.take_steps(16)
    s = module.state.of_seed(0)
    after = module.transitions(s["transitions"])["next"]
    columns = s["state_value"], s["next_value"], after["reward"], after["done"], after["terminated"]
    by_point = (each.reshape(16, 4, 1).transpose(0, 1) for each in columns)
    target = generalized_advantage_estimate(0.9, 0.95, *by_point)[1].transpose(0, 1)
    torch.testing.assert_close(module.samples(s["rollout"])["value_target"], target.reshape(-1, 1))


@physical_spaces
def test_the_environments_have_a_points_axis():
    from gymnasium.utils.env_checker import check_env
    from torchrl.envs import check_env_specs

    batched = rain.make_env(RING, copies=3, hindcasts=True)
    single = GymEnv(RING)
    check_env_specs(batched)
    check_env(single, skip_render_check=True)
    step = batched.rollout(9)["next"]
    assert step["observation"].shape == (3, 1, 4, 1)
    torch.testing.assert_close(step["point_rewards"].mean(-1), step["reward"][..., 0])
    assert single.action_space == gymnasium.spaces.Box(-1, 1, (4, 1))


def test_reports_and_exports_for_any_number_of_points():
    run = saved_run(small("dpg", env=f"{ROOT}/tests/toys.py:RING"), "run")
    assert run.config.eval_episodes == 10
    report.main(["run"])
    assert Path("run/figures/toys-RING-learnt.png").exists()
    seen = np.linspace(-1, 1, 22, dtype=np.float32).reshape(2, 11, 1)
    expected = rain.load_policy("run")(seen)
    for form in ("fortran", "torchscript", "onnx"):
        export.main(["run", "--format", form])
    np.testing.assert_allclose(
        torch.jit.load("run/policy.pt")(torch.tensor(seen)), expected, atol=1e-6
    )
    session = onnxruntime.InferenceSession("run/policy.onnx")
    np.testing.assert_allclose(
        session.run(None, {"observation": seen[1]})[0], expected[1], atol=1e-6
    )
    if shutil.which("gfortran"):
        Path("points.f90").write_text(
            "use rain_policy\ndouble precision :: x(1, 22), y(1, 22)\n"
            "read (*, *) x\ncall policy(x, y)\nprint *, y\nend\n"
        )
        found = run_fortran("run/policy.f90", "points.f90", " ".join(map(str, seen.ravel())))
        np.testing.assert_allclose(found, expected.ravel(), atol=1e-6)
