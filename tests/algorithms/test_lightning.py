"""The module under a user's own Trainer."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

import rain
from tests.helpers import built, every_algorithm, small, trained

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")

SEEN = np.linspace(0, 1, 5)[:, None]


def trainer(**options):
    return Trainer(**{"logger": False, "enable_progress_bar": False} | options)


def assert_same_weights(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@every_algorithm
def test_parameters_are_the_weights_and_a_state_dict_restores_them(name):
    module, fresh = built(small(name)), built(small(name))
    before = copy.deepcopy(module.state_dict())
    trainer().fit(module)
    assert module.history.steps == 400
    for key, parameter in module.named_parameters():
        assert (parameter != before[key]).any(), key
    # The second seed's actor, by hand from its parameters.
    x = torch.tensor((SEEN - 0.5) / 0.25).float()
    actor = dict(module.actor.named_parameters())
    for depth in range(module.settings.hidden_layers + 1):
        x = (x.relu() if depth else x) @ actor[f"weight{depth}"][1] + actor[f"bias{depth}"][1]
    np.testing.assert_allclose(module.policy(2)(SEEN), x[:, :1].tanh().detach(), atol=1e-5)
    torch.save(module.state_dict(), "weights.pt")
    fresh.load_state_dict(torch.load("weights.pt", weights_only=True))
    np.testing.assert_array_equal(fresh.policy(2)(SEEN), module.policy(2)(SEEN))
    assert_same_weights(module, trained(small(name)))


@pytest.mark.slow
def test_a_plain_trainer_reaches_steps_that_need_over_1000_epochs():
    module = rain.build(
        small("dpg").as_dict(), env="tests.probes:Bounds-v0", steps=1010, eval_interval=1
    )
    trainer(enable_checkpointing=False, limit_val_batches=0).fit(module)
    assert module.history.steps == module.global_step == 1010


def test_weights_given_other_memory_still_count():
    module = built(small("dpg"))
    source = trained(small("dpg"))
    module.load_state_dict(copy.deepcopy(source.state_dict()), assign=True)
    np.testing.assert_array_equal(module.double().policy()(SEEN), source.policy()(SEEN))
    trainer().fit(module)
    assert (module.actor.bias1 != source.actor.bias1).all()
    assert (module.actor.bias1 == module.state.tensors["actor"][:, -1:]).all()


def test_a_copy_trains_on_alone():
    module = built(small("td3"))
    trainer(max_steps=130).fit(module)
    twin = copy.deepcopy(module)
    twin.runner.recipe = module.runner.recipe
    trainer().fit(twin)
    assert module.history.steps == 130
    assert_same_weights(twin, trained(small("td3")))


@pytest.mark.parametrize("name", ["sac", "ppo"])
def test_checkpoints_count_environment_steps_and_resume_exactly(name):
    config = small(name, steps=700, eval_interval=300)
    whole = built(config)
    every = ModelCheckpoint("every", "{step}", every_n_train_steps=150, save_top_k=-1)
    best = ModelCheckpoint("best", "{step}", monitor="eval_return", mode="max", save_top_k=-1)
    trainer(callbacks=[every, best]).fit(whole)
    assert sorted(path.stem for path in Path("every").iterdir()) == [
        f"step={n}" for n in (150, 300, 450, 600)
    ]
    assert best.best_model_score == pytest.approx(
        max(np.mean(returns) for step, returns in whole.history.evaluations.items() if step)
    )
    for path in ("every/step=150", "every/step=300", "best/step=600", "best/step=700"):
        resumed = built(config)
        trainer(enable_checkpointing=False).fit(
            resumed, ckpt_path=f"{path}.ckpt", weights_only=True
        )
        assert_same_weights(resumed, whole)
        assert resumed.history.rows() == whole.history.rows()
        assert resumed.history.metric_rows() == whole.history.metric_rows()
    loaded = type(whole).load_from_checkpoint("best/step=700.ckpt", weights_only=True)
    np.testing.assert_array_equal(loaded.policy(2)(SEEN), whole.policy(2)(SEEN))
    with pytest.raises(rain.RainError, match=r"algorithm\.reward_scale is 0\.5"):
        trainer().fit(
            built(small(name, {"reward_scale": 0.5}, eval_interval=300)),
            ckpt_path=best.best_model_path,
        )


def test_loggers_get_each_measurement_at_its_step():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    module = built(small("sac", steps=450, eval_interval=200, log_interval=70))
    trainer(logger=[CSVLogger("csv", "", ""), TensorBoardLogger("board", "", "")]).fit(module)
    table = pd.read_csv("csv/metrics.csv")
    events = EventAccumulator("board").Reload()
    measured = module.history.metrics
    assert list(measured) == [70, 140, 210, 280, 350, 420, 450]
    expected = {
        "alpha": {step: np.mean(each["alpha"]) for step, each in measured.items()},
        "eval_return": {
            step: np.mean(module.history.evaluations[step]) for step in (200, 400, 450)
        },
    }
    for name, curve in expected.items():
        logged = table.dropna(subset=name)
        assert (
            logged["step"].tolist() == [point.step for point in events.Scalars(name)] == list(curve)
        )
        assert logged[name].tolist() == pytest.approx(list(curve.values()))


def test_train_takes_callbacks_and_a_logger_and_may_stop_early():
    class Counting(Callback):
        def on_validation_end(self, trainer, module):
            steps.append(trainer.global_step)

    steps = []
    stopper = EarlyStopping("eval_return", mode="max", patience=1, min_delta=1e9)
    run = rain.train(
        small("dpg", steps=5000, eval_interval=300, log_interval=100).as_dict(),
        callbacks=[Counting(), stopper, ModelCheckpoint("kept")],
        logger=CSVLogger("csv", "", ""),
    )
    assert steps == [300, 600]
    assert run.episodes["step"].max() == 600
    assert (run.path / "learning_curve.png").exists()
    assert [path.name for path in Path("kept").iterdir()] == ["epoch=1-step=600.ckpt"]
    logged = pd.read_csv("csv/metrics.csv")["critic_loss"].dropna().tolist()
    assert logged == pytest.approx(run.metrics.groupby("step")["critic_loss"].mean().tolist())


def test_what_a_trainer_asks_for_in_vain_is_refused():
    with pytest.raises(rain.RainError, match="float32"):
        trainer(precision="bf16-mixed").fit(built(small("dpg")))


def test_another_projects_slurm_checkpoint_is_left_alone(monkeypatch):
    from tests.helpers import saved_run

    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    torch.save({"state_dict": {"layer.weight": torch.ones(1)}}, "hpc_ckpt_1.ckpt")
    assert list(saved_run(small("dpg"), "run").returns.values()) == list(
        trained(small("dpg")).history.final_returns
    )
