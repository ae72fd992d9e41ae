"""Population-based training in a Ray Tuner of your own: python examples/research/own_tuner.py.

Ray's defaults query cloud metadata addresses. docs/how-to/sweeps.md says how to prevent that.
"""

from pathlib import Path

import lightning
from ray import tune
from ray.tune.integration.pytorch_lightning import TuneReportCheckpointCallback
from ray.tune.schedulers import PopulationBasedTraining

import rain

SPACE = {"learning_rate": tune.loguniform(1e-5, 1e-2)}


def train(values):
    module = rain.build("dpg_scbc", algorithm=values, steps=1200, eval_interval=200)
    trainer = lightning.Trainer(
        max_epochs=-1,
        callbacks=[TuneReportCheckpointCallback(["eval_return"], filename="last.ckpt")],
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    if checkpoint := tune.get_checkpoint():  # perhaps another member's, under other values
        with checkpoint.as_directory() as folder:
            trainer.fit(module, ckpt_path=Path(folder, "last.ckpt"), weights_only=True)
    else:
        trainer.fit(module)


if __name__ == "__main__":
    scheduler = PopulationBasedTraining(
        "training_iteration", perturbation_interval=2, hyperparam_mutations=SPACE, synch=True
    )
    settings = tune.TuneConfig(
        metric="eval_return", mode="max", scheduler=scheduler, num_samples=4, reuse_actors=True
    )
    storage = tune.RunConfig(storage_path=Path("lightning_logs/own_tuner").resolve(), verbose=0)
    results = tune.Tuner(train, param_space=SPACE, tune_config=settings, run_config=storage).fit()
    best = results.get_best_result()
    module = rain.algorithms.DPG.load_from_checkpoint(Path(best.checkpoint.path, "last.ckpt"))
    print(best.metrics["eval_return"], *module.history.remarks_on(1))
