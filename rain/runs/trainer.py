"""Build a config's LightningModule, and run it under a quiet Lightning Trainer."""

import importlib
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from rain.algorithms.common.base import Algorithm, Plan
from rain.config.run import Config
from rain.envs.registry import make_model
from rain.envs.torchrl_env import ClimateEnv
from rain.support.cores import CoreShare, one_blas_thread
from rain.support.errors import RainError


def choose_device(wanted: str) -> str:
    """Return a device that exists: for "auto", a CUDA GPU if there is one, else the CPU."""
    if wanted == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(wanted)
    counts = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": torch.backends.mps.is_available()}
    if (device.index or 0) >= counts[device.type]:
        raise RainError(
            f"torch finds no device '{wanted}' here. Use --device auto or --device cpu."
        )
    return wanted


def build_algorithm(config: Config) -> Algorithm:
    """Return the untrained LightningModule for a config."""
    name, copies = config.algorithm.name, len(config.seeds)
    kind = getattr(importlib.import_module(f"rain.algorithms.{name}"), name.upper())
    plan = Plan(
        env=ClimateEnv(make_model(config.env, copies, **config.model_options)),
        evaluation_env=ClimateEnv(make_model(config.env, copies, **config.model_options)),
        seeds=list(config.seeds),
        steps=config.steps,
        eval_interval=config.eval_interval,
        eval_episodes=config.eval_episodes,
        engine=config.engine,
        device=choose_device(config.device),
    )
    return kind(config.algorithm, plan)


class _ShareCores(Callback):
    """Follows the run's share of the cores as other runs come and go."""

    def __init__(self, most: int | None) -> None:
        self.share, self.most = CoreShare(), most

    def on_train_batch_start(self, trainer: Trainer, algorithm: Any, *_: Any) -> None:
        threads = min(self.share.threads(), self.most or algorithm.state.seeds)
        algorithm.runner.threads = min(threads, algorithm.state.seeds)


@contextmanager
def _quiet_and_serial() -> Iterator[None]:
    """Silence Lightning's advice. Keep libraries to one thread: ours divide the seeds instead."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels, threads = [logger.level for logger in loggers], torch.get_num_threads()
    with warnings.catch_warnings(), one_blas_thread():
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("ignore", "No target network updater")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def fit(
    algorithm: Algorithm, callbacks: Sequence[Callback] = (), threads: int | None = None
) -> None:
    """Train up to the plan's number of steps, on at most `threads` cores."""
    plan, done, device = algorithm.plan, algorithm.history.steps, algorithm.state.device
    if done >= plan.steps or not algorithm.history.active.any():
        return
    cores = _ShareCores(threads)
    try:
        with _quiet_and_serial():
            Trainer(
                accelerator=device.type,
                devices=1 if device.index is None else [device.index],
                max_epochs=-(-plan.steps // plan.eval_interval) - done // plan.eval_interval,
                callbacks=[cores, *callbacks],
                plugins=[LightningEnvironment()],  # one process, even inside a SLURM job
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                num_sanity_val_steps=0,
            ).fit(algorithm)
    finally:
        cores.share.release()
