"""configure_optimizers is honoured, and a run's checkpoints are Lightning's own."""

import copy
import logging
import subprocess
import sys

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from torch import optim

import rain
from rain.algorithms import DDPG, PPO, SAC, TD3
from rain.algorithms.common.trainer_compatibility import adapt
from rain.config.algorithms import algorithm_class
from tests.helpers import ROOT, every_algorithm, read_csv
from tests.research.networks import QUIET, fit, same, sequential, tiny, weights


def with_optimisers(base, configure):
    return type(base.__name__, (base,), {"configure_optimizers": configure})


def _adams(self):
    names = [x for x in ("actor", "critic", "log_alpha") if x not in self.moved_without_optimiser]
    groups = []
    for name in (x for x in names if hasattr(self, x)):
        own = getattr(self, name)
        rate = getattr(self.settings, self._usual_rate(name))
        groups.append({"params": [own] if name == "log_alpha" else own.parameters(), "lr": rate})
    return optim.Adam(groups)


@every_algorithm
def test_torchs_adam_agrees_with_rains_to_rounding(name):
    algorithm = {"learning_rate_half_life": 20} | ({"target_kl": 1e-4} if name == "ppo" else {})
    algorithm |= {"update_epochs": 3} if name == "ppo" else {}  # so that seeds stop unevenly
    usual = tiny(name, algorithm)
    untrained = weights(usual)
    own = tiny(name, algorithm, with_optimisers(algorithm_class(name), _adams))
    assert same(weights(fit(own)), weights(fit(usual)), 3e-6)
    assert not same(untrained, weights(own), 5e-6)


@pytest.mark.slow
def test_own_optimisers_take_compiled_gradients():
    networks = {"actor": sequential, "critic": sequential}
    own = fit(tiny("sac", networks, with_optimisers(SAC, _adams), engine="compiled"))
    assert own.runner.engine == "compiled"
    assert same(weights(own), weights(fit(tiny("sac", networks))), 1e-5)


def _scheduled(self):
    optimiser = optim.Adagrad(self.parameters(), lr=0.01)
    schedule = optim.lr_scheduler.ExponentialLR(optimiser, 0.5)
    return [optimiser], [{"scheduler": schedule, "interval": "step"}]


def test_seeds_stay_independent_under_any_optimiser_and_clipping():
    kind = with_optimisers(TD3, _scheduled)
    both = fit(tiny("td3", kind=kind), gradient_clip_val=1e-3)
    alone = fit(tiny("td3", kind=kind, seeds=2), gradient_clip_val=1e-3)
    assert torch.equal(both.critic.weight1[1], alone.critic.weight1[0])


def test_clipping_bounds_each_step_of_plain_descent():
    kind = with_optimisers(DDPG, lambda self: optim.SGD(self.parameters(), lr=1.0))
    module = tiny("ddpg", kind=kind, steps=20)
    before = module.state.read("critic").copy()
    fit(module, gradient_clip_val=1e-3)
    lengths = np.linalg.norm(module.state.read("critic") - before, axis=1)
    assert np.allclose(lengths, 1e-3, rtol=0.01)


class SeeGradients(lightning.Callback):
    def __init__(self):
        self.sizes = []

    def on_before_optimizer_step(self, trainer, module, optimiser):
        if module.critic.bias0.grad is not None:
            self.sizes.append(module.critic.bias0.grad.norm().item())
        if module.actor.bias2.grad is not None:
            module.actor.bias2.grad = torch.zeros_like(module.actor.bias2)


def test_a_callback_sees_and_can_change_gradients_and_the_monitor_logs_rates():
    module = tiny("sac", {"policy_lr": 0.002, "q_lr": 0.003}, log_interval=1)
    before = weights(module, "actor")
    seen = SeeGradients()
    logger = CSVLogger("logs")
    fit(module, seen, LearningRateMonitor("step"), logger=logger)
    assert len(seen.sizes) == 2 * 7
    assert min(seen.sizes) > 0
    assert torch.equal(module.actor.bias2, before["actor.bias2"])
    assert not torch.equal(module.actor.bias1, before["actor.bias1"])
    rates = {
        key: x for row in read_csv(f"{logger.log_dir}/metrics.csv") for key, x in row.items() if x
    }
    assert {key.rpartition("/")[2]: float(x) for key, x in rates.items() if "lr-" in key} == {
        "actor": pytest.approx(0.002),
        "critic": pytest.approx(0.003),
        "log_alpha": pytest.approx(0.003),
    }


def test_callbacks_that_never_look_at_gradients_keep_the_compiled_adam():
    from ray.tune.integration.pytorch_lightning import TuneReportCheckpointCallback

    reporter = TuneReportCheckpointCallback(on="test_end")
    assert not fit(tiny("ddpg"), reporter).trainer.optimizers


def _by_epoch(self):
    optimiser = optim.SGD(self.parameters(), lr=1e-3)
    return [optimiser], [optim.lr_scheduler.ExponentialLR(optimiser, 0.5)]


def test_a_scheduler_is_stepped_once_whether_or_not_the_user_does_it():
    class Manual(with_optimisers(DDPG, _by_epoch)):
        def on_train_epoch_end(self):
            self.lr_schedulers().step()

    by_rain = fit(tiny("ddpg", kind=Manual.__base__, eval_interval=11))
    by_user = fit(tiny("ddpg", kind=Manual, eval_interval=11))
    assert by_rain.trainer.optimizers[0].param_groups[0]["lr"] == 0.25e-3
    assert same(weights(by_rain), weights(by_user))


def test_a_run_with_its_own_optimiser_resumes_exactly():
    algorithm = {"name": with_optimisers(TD3, _scheduled), "learning_starts": 20}
    settings = {"algorithm": algorithm, "seeds": "1-2", "engine": "eager", "progress": False}
    whole = rain.train("td3_scbc", steps=26, **settings)
    part = rain.train("td3_scbc", steps=23, **settings)
    by_lightning = rain.build(
        "td3_scbc", steps=26, algorithm=algorithm, seeds="1-2", engine="eager"
    )
    lightning.Trainer(**QUIET).fit(by_lightning, ckpt_path=part.path / "last.ckpt")
    resumed = rain.resume(part.path, steps=26, algorithm=algorithm["name"], progress=False)
    assert resumed.policy(2)([0.4]) == whole.policy(2)([0.4]) == by_lightning.policy(2)([0.4])


def test_an_optimiser_that_cannot_be_honoured_says_so(caplog):
    with pytest.raises(rain.RainError, match="LBFGS"):
        fit(tiny("ppo", kind=with_optimisers(PPO, lambda self: optim.LBFGS(self.parameters()))))
    everything = with_optimisers(algorithm_class("trpo"), lambda x: optim.Adam(x.parameters()))
    with caplog.at_level(logging.WARNING):
        fit(tiny("trpo", kind=everything))
    assert "moves its actor without any optimiser" in caplog.text


def test_a_runs_checkpoints_load_in_lightning():
    algorithm = {"learning_starts": 20, "learning_rate": 0.05}
    settings = {"steps": 30, "eval_interval": 5, "engine": "eager", "progress": False}
    run = rain.train("td3_scbc", algorithm=algorithm, **settings)
    assert run.policy()([0.4]) != run.policy(checkpoint="best")([0.4])
    for name in ("last", "best"):
        module = TD3.load_from_checkpoint(run.path / f"{name}.ckpt", weights_only=True)
        expected = run.policy(checkpoint=name)([0.4])
        assert module(torch.tensor([0.4])).item() == pytest.approx(expected[0], abs=1e-5)


def test_a_setting_can_change_on_resuming_and_is_recorded():
    settings = {"engine": "eager", "progress": False, "algorithm": {"learning_starts": 20}}
    run = rain.train("ddpg_scbc", steps=23, **settings)
    action = run.policy()([0.4])
    run = rain.resume(run.path, steps=26, algorithm={"learning_rate": 1e-12}, progress=False)
    assert run.policy()([0.4]) == pytest.approx(action, abs=1e-7)
    assert run.remarks[1] == ["At step 23, learning_rate changed from 0.001 to 1e-12."]
    assert run.config.algorithm.learning_rate == 1e-12
    with pytest.raises(rain.RainError, match="batch_size' cannot change"):
        rain.resume(run.path, steps=30, algorithm={"batch_size": 7})
    assert rain.load_run(run.path).config.steps == 26


def test_forward_is_differentiable_and_test_logs_a_return():
    module = tiny("ddpg")
    module(torch.tensor([[0.4]]), seed=2).sum().backward()
    assert module.actor.bias2.grad.flatten().tolist() == pytest.approx([0, 1], abs=1e-3)
    (tested,) = lightning.Trainer(**QUIET).test(module, verbose=False)
    (validated,) = lightning.Trainer(**QUIET).validate(module, verbose=False)
    assert tested["test_return"] == validated["eval_return"]  # since this model is not random


def test_a_trainer_on_another_gpu_is_noticed(caplog):
    trainer = lightning.Trainer(**QUIET)
    trainer.strategy._root_device = torch.device("cuda:1")
    adapt(trainer, tiny("dpg").config, torch.device("cuda:0"))
    assert "not on the Trainer's cuda:1" in caplog.text


@pytest.mark.slow
def test_a_trainer_of_several_processes_trains_as_one_does(tmp_path):
    (tmp_path / "two.py").write_text(
        "from tests.research.networks import fit, tiny\n"
        "module = fit(tiny('ddpg'), accelerator='cpu', devices=2)\n"
        "print('action', module.policy()([0.4])[0])\n"
    )
    script = f"ip link set lo up; PYTHONPATH={ROOT} GLOO_SOCKET_IFNAME=lo {sys.executable} two.py"
    done = subprocess.run(["unshare", "-rn", "sh", "-c", script], capture_output=True, text=True)
    if "unshare" in done.stderr:
        pytest.skip("no private network can be made here")
    assert f"action {fit(tiny('ddpg')).policy()([0.4])[0]}" in done.stdout, done.stderr
    assert "no faster" in done.stderr


def test_settings_that_are_assigned_take_effect():
    expected = weights(fit(tiny("td3", {"policy_noise": 0.4, "tau": 0.5})))
    module = tiny("td3")
    module.settings = module.settings.model_copy(update={"tau": 0.5})
    module.loss.policy_noise = 0.4
    assert same(weights(fit(module)), expected)
    module.settings = module.settings.model_copy(update={"gamma": 0.5})
    assert module.history.changes == [(26, "gamma", 0.99, 0.5)]
    assert same(weights(module), expected)


def test_what_an_assignment_cannot_change_is_refused():
    module = tiny("td3")
    with pytest.raises(rain.RainError, match=r"rain\.build"):
        module.env = rain.make_env("SimpleClimateBiasCorrection-v1")
    module.loss.make_value_estimator(gamma=0.3)
    with pytest.raises(rain.RainError, match=r"algorithm\.gamma"):
        fit(module)


def test_a_copy_has_the_modules_that_were_assigned():
    module = tiny("td3")
    module.actor = sequential(1, 1)
    module.encoder = sequential(1, 3)
    copied = copy.deepcopy(fit(module, max_steps=22))
    assert same(weights(fit(copied)), weights(fit(module)))
