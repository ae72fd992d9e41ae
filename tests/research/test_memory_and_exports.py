"""Policies with a memory, and the exports of users' modules."""

import subprocess
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

import rain
from rain.algorithms.modules.recurrent import through_sequences
from rain.policies.exporters import coupler, fortran, onnx, torch_export, torchscript
from rain.rollouts.rollout import play
from tests.research.networks import Levels, fit, same, sequential, tiny, weights

ROWS = np.random.default_rng(0).uniform(0.2, 0.7, (5, 2))


@pytest.fixture(scope="module")
def policy():
    """A policy that sees two steps, with statistics that are not those it began with."""
    module = tiny("ddpg", {"actor": Levels, "stacked_observations": 2, "learning_rate": 0.02})
    return fit(module).policy(2)


def _printed(*command):
    subprocess.run([*command, "-o", "model"], check=True)
    done = subprocess.run(["./model"], check=True, capture_output=True, text=True)
    return np.array(done.stdout.split(), float)


def test_the_fortran_module_gives_the_policys_actions(policy):
    fortran.write(policy, {}, Path("policy.f90"))
    calls = "".join(f"call policy([{a}d0, {b}d0], a); print *, a\n" for a, b in ROWS)
    Path("main.f90").write_text(f"use rain_policy\nreal(8) :: a(1)\n{calls}end\n")
    flags = ["-std=f2018", "-Wall", "-Werror", "-fcheck=all", "-ffpe-trap=overflow,invalid,zero"]
    found = _printed("gfortran", *flags, "policy.f90", "main.f90")
    assert np.allclose(found, policy(ROWS)[:, 0], atol=1e-12)
    assert found.std() > 1e-4


@pytest.mark.parametrize("language", ["f90", "h"])
def test_a_coupler_keeps_the_stacked_observations_itself(policy, language):
    coupler.write(policy, {}, Path(f"rain_coupler.{language}"), frames=2)
    series = ROWS[:, 0]
    if language == "f90":
        calls = "".join(f"call rain_step([{x}d0], a); print *, a\n" for x in series)
        Path("main.f90").write_text(f"use rain_coupler\nreal(8) :: a(1) = 0\n{calls}end\n")
        found = _printed("gfortran", "-fcheck=all", "rain_coupler.f90", "main.f90")
    else:
        calls = "".join(f'x = {x}; rain_step(&x, 1, &a, 1); printf("%.17g ", a);' for x in series)
        source = f'#include "rain_coupler.h"\nint main(void) {{ double x, a = 0; {calls} }}\n'
        Path("main.c").write_text(source)
        found = _printed("gcc", "-Wall", "-Werror", "main.c", "-lm")
    stacked = np.stack([np.r_[series[0], series[:-1]], series], -1)
    assert np.allclose(found, policy(stacked)[:, 0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [ROWS, ROWS[:1]], ids=["several", "one"])
def test_torch_export_onnx_and_torchscript_give_the_policys_actions(policy, rows):
    for exporter, file in ((torch_export, "p.pt2"), (onnx, "p.onnx"), (torchscript, "p.pt")):
        exporter.write(policy, {}, Path(file))
    x = torch.tensor(rows, dtype=torch.float32)
    session = onnxruntime.InferenceSession("p.onnx")
    assert np.allclose(torch.export.load("p.pt2").module()(x), policy(rows), atol=1e-5)
    assert np.allclose(session.run(None, {"observation": x.numpy()})[0], policy(rows), atol=1e-5)
    assert np.allclose(torch.jit.load("p.pt")(x), policy(rows), atol=1e-5)


def test_the_built_in_network_goes_through_torch_export():
    own = tiny("sac").policy()
    torch_export.write(own, {}, Path("p.pt2"))
    x = torch.tensor(ROWS[:, :1], dtype=torch.float32)
    assert np.allclose(torch.export.load("p.pt2").module()(x), own(x), atol=1e-6)


def test_fortran_refuses_other_operations_by_name():
    class Periodic(nn.Linear):
        def forward(self, x):
            return super().forward(x.sin())

    with pytest.raises(rain.RainError, match=r"'sin'.*onnx"):
        fortran.source(tiny("ddpg", {"actor": Periodic}).policy(), {})


def test_gradients_go_back_through_a_sequence_but_not_into_an_earlier_episode():
    def step(x):  # the output and the new memory are both the running sum
        return x.sum(-1, keepdim=True).expand(-1, 2)

    observations = torch.ones(4, 1, 1, requires_grad=True)
    stored = torch.tensor([5.0, 6.0, 0.0, 1.0]).view(4, 1, 1)  # an episode begins at the third
    outputs = through_sequences(step, torch.cat([observations, stored], -1), 1)
    assert outputs[:, 0, 0].tolist() == [6, 7, 1, 2]
    outputs[-1, 0, 0].backward()
    assert observations.grad.flatten().tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("kind", ["gru", "lstm"])
@pytest.mark.slow
def test_a_recurrent_policy_plays_as_it_acted_and_resumes_exactly(kind):
    algorithm = {"actor": {"memory": kind}, "initial_std": 1e-9, "sequence_length": 3}
    module = tiny("ppo", algorithm, steps=11)
    with torch.no_grad():
        module.actor[0].head[-1].weight *= 100
    recurrent = module.policy()
    acted = np.tanh(fit(module).memory["rollout"][:11, 0, 1])
    played = play(module.config.make_model(), recurrent)
    assert np.allclose(played.actions[:11].ravel(), acted, atol=1e-5)
    with pytest.raises(rain.RainError, match=r"policy\.step"):
        recurrent([0.4])

    algorithm["initial_std"] = 0.5
    whole = tiny("ppo", algorithm)
    untrained = weights(whole, "actor.0.cell.weight_hh")
    resumed = tiny("ppo", algorithm)
    resumed.restore(fit(tiny("ppo", algorithm), max_steps=17).snapshot())
    assert same(weights(fit(resumed)), weights(fit(whole)))
    assert not same(untrained, weights(whole, "actor.0.cell.weight_hh"))


@pytest.mark.slow
def test_a_recurrent_run_is_evaluated_verified_reported_and_exported():
    algorithm = {"actor": {"memory": "lstm"}, "num_steps": 20, "sequence_length": 2}
    run = rain.train("ppo_scbc", steps=40, algorithm=algorithm, engine="eager", progress=False)
    assert not run.evaluate().empty
    assert not run.verify().empty
    assert run.report().exists()
    recurrent = run.policy()
    _, memory = recurrent.step(ROWS[:, :1])
    expected = recurrent.step(ROWS[:, 1:], memory)
    inputs = {"observation": ROWS[:, 1:].astype("f"), "memory": memory.astype("f")}
    by_onnx = onnxruntime.InferenceSession(run.export("p.onnx")).run(None, inputs)
    by_torch = torch.export.load(run.export("p.pt2")).module()(*map(torch.tensor, inputs.values()))
    for found in (by_onnx, by_torch):
        assert all(np.allclose(*pair, atol=1e-5) for pair in zip(found, expected, strict=True))
    with pytest.raises(rain.RainError, match="GRU"):
        run.export("p.f90")


@pytest.mark.slow
@pytest.mark.parametrize("env", ["SimpleClimateBiasCorrection-v0", "NoisySlabs-v0"])
def test_a_stacked_run_with_a_module_is_evaluated_verified_and_reported(env):
    algorithm = {
        "name": "td3",
        "actor": sequential,
        "stacked_observations": 2,
        "learning_starts": 20,
    }
    run = rain.train(env=env, steps=24, algorithm=algorithm, engine="eager", progress=False)
    names = [each.name for each in run.policy().observations]
    assert names[0] == f"lag1_{names[len(names) // 2]}"
    assert not run.evaluate(length=400).empty
    assert not run.verify(length=400).empty
    assert run.report().exists()
    assert "lag1_" in run.export("coupled.f90", format="fortran").read_text()
