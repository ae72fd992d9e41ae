"""A user's own Lightning loggers get the run's settings."""

from pathlib import Path

import pytest
import yaml
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger, MLFlowLogger

import rain
from tests.helpers import built, small

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('mlflow') / 'mine.db'}"


def config(**settings):
    return small("dpg", {"gamma": 0.9}, steps=4, engine="eager", **settings)


def fit(module, logger, **options):
    trainer = Trainer(
        logger=logger, enable_progress_bar=False, enable_checkpointing=False, **options
    )
    trainer.fit(module)


def logged(logger):
    return logger.experiment.get_run(logger.run_id).data


def test_the_loggers_of_a_users_trainer_get_the_settings(store):
    mlflow = MLFlowLogger(tracking_uri=store)
    module = built(config(scenarios={"+4K (sea)": {"forcing": 4}}))
    fit(module, [mlflow, CSVLogger("csv", "", "")])
    parameters = logged(mlflow).params
    assert parameters["algorithm/name"] == "dpg"
    assert parameters["algorithm/gamma"] == "0.9"
    assert parameters["scenarios/_4K _sea_/forcing"] == "4"
    assert "eval_return" in logged(mlflow).metrics
    assert yaml.safe_load(Path("csv/hparams.yaml").read_text()) == module.config.as_dict()


@pytest.mark.slow
def test_train_logs_the_settings_and_the_same_logger_can_extend_the_run(store, caplog):
    mlflow = MLFlowLogger(tracking_uri=store)
    run = rain.train(config().as_dict(), logger=mlflow)
    assert logged(mlflow).params["algorithm/gamma"] == "0.9"
    rain.resume(run.path, steps=8, logger=mlflow)
    assert "its run keeps steps=4 (now 8)." in caplog.text
    returns = mlflow.experiment.get_metric_history(mlflow.run_id, "eval_return")
    assert [point.step for point in returns] == [4, 8]


def test_a_trainer_can_turn_it_off(store):
    mlflow = MLFlowLogger(tracking_uri=store)
    fit(built(config()), mlflow, enable_autolog_hparams=False)
    assert logged(mlflow).params == {}
