"""What `make test-gpu` runs: training, resuming, exporting and a sweep on CUDA."""

import numpy as np
import pytest
import torch

import rain
from rain.config.shipped import ALGORITHMS
from tests.helpers import command, read_csv, resume, saved_run, small, trained
from tests.research.networks import Awkward, fit, sequential, tiny

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no CUDA GPU here"),
]
STATES = np.linspace(0.2, 0.7, 5)[:, None]


@pytest.mark.parametrize("name", list(ALGORITHMS))
def test_an_algorithm_learns_on_cuda_as_on_the_cpu(name):
    steps = 200 if name == "reinforce" else 70  # few updates, since rounding grows
    on_gpu, on_cpu = (trained(small(name, steps=steps, device=x)) for x in ("cuda", "cpu"))
    assert on_gpu.state.tensors["actor"].is_cuda
    untrained = type(on_cpu)(on_cpu.config).policy(2)(STATES)
    change = abs(on_cpu.policy(2)(STATES) - untrained).max()
    assert abs(on_gpu.policy(2)(STATES) - on_cpu.policy(2)(STATES)).max() < 0.05 * change


def test_tmac_learns_on_cuda_as_on_the_cpu():
    on_gpu, on_cpu = (fit(rain.build("tmac_slabs", steps=400, device=x)) for x in ("cuda", "cpu"))
    assert np.allclose(on_gpu.history.final_returns, on_cpu.history.final_returns, rtol=0.02)


def test_auto_which_fits_on_the_cpu_may_be_given_a_gpu():
    on_gpu, on_cpu = (fit(rain.build("auto_slabs", device=x)) for x in ("cuda", "cpu"))
    assert np.allclose(on_gpu.history.final_returns, on_cpu.history.final_returns, rtol=0.05)


def test_what_cuda_trained_is_evaluated_and_exported_without_a_gpu():
    command("fit --config sac_scbc --steps 1200 --device cuda --out run")
    command("evaluate run", CUDA_VISIBLE_DEVICES="")
    command("export run --format torch_export --out policy.pt2", CUDA_VISIBLE_DEVICES="")
    exported = torch.export.load("policy.pt2").module()
    actions = exported(torch.tensor(STATES, dtype=torch.float32))
    assert np.allclose(actions.detach(), rain.load_policy("run")(STATES), atol=1e-5)


def test_modules_and_torchs_optimisers_run_on_cuda():
    networks = {"actor": sequential, "critic": sequential}
    on_gpu, on_cpu = (
        fit(tiny("sac", networks, device=x, engine="traced"), gradient_clip_val=1.0)
        for x in ("cuda", "cpu")
    )
    assert np.allclose(on_gpu.policy()(STATES), on_cpu.policy()(STATES), atol=1e-4)
    awkward = fit(tiny("tqc", {"critic": Awkward}, device="cuda", engine="traced"))
    assert awkward.critic[0][0].norm.running_mean.abs().max() > 0


@pytest.mark.parametrize("name", ["sac", "ppo"])
def test_a_run_resumes_on_cuda_and_on_the_cpu(name, tmp_path):
    whole = saved_run(small(name, steps=140, device="cuda"), tmp_path / "whole").policy()(STATES)
    for device, tolerance in (("cuda", 1e-5), ("cpu", 1e-2)):
        part = saved_run(small(name, steps=100, device="cuda"), tmp_path / device)
        resumed = resume(part.path, steps=140, device=device)
        assert np.allclose(resumed.policy()(STATES), whole, atol=tolerance)


def test_a_sweep_runs_on_shares_of_a_gpu():
    line = "tune --config td3_scbc --steps 1200 --trials 4 --gpus_per_trial 0.5 --out sweep"
    output = command(line, "--prune", "false")
    assert [row["status"] for row in read_csv("sweep/trials.csv")] == ["complete"] * 4
    assert "GPU" not in output  # as it would be, in a warning that a trial found none
