"""Build a config's LightningModule, and run it under a quiet Lightning Trainer."""

import logging
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment

from rain.algorithms.common import checkpoint_form
from rain.algorithms.common.kernel_cache_key import recipe
from rain.algorithms.common.lightning_module import Algorithm
from rain.algorithms.common.trainer_compatibility import is_overridden
from rain.config.algorithms import algorithm_class
from rain.config.run import Config
from rain.runs.warm_start import start_from
from rain.support.user_code import is_reference
from rain.support.workers import Worker
from rain.verification.response import response_patterns


def build_algorithm(
    config: Config,
    saved: dict[str, Any] | None = None,
    unaltered: bool = False,
    workers: Sequence[Worker] = (),
) -> Algorithm:
    """Return a config's LightningModule: at its start, or as it was `saved`.

    `unaltered` vouches that no user's code can reach the module or patch RAIN, as in a command.
    A built-in algorithm may then reuse kernels without tracing them again.
    """
    algorithm = algorithm_class(config.algorithm.name)(config)
    if workers:
        algorithm.use_workers(workers)
    if unaltered and not is_reference(config.algorithm.name) and not algorithm.module_networks:
        algorithm.runner.recipe = recipe(config.algorithm)
    if saved is not None:
        if is_overridden(algorithm, "on_load_checkpoint", Algorithm):
            algorithm.on_load_checkpoint(checkpoint_form.whole(saved))
        if not algorithm.history.steps:
            algorithm.restore(saved)
        return algorithm
    if config.preserve_response:
        algorithm.collector.hide(response_patterns(config))
    if config.start_from is not None:
        start_from(config.start_from, algorithm)
    return algorithm


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's advice."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def fit(
    algorithm: Algorithm,
    callbacks: Sequence[Callback] = (),
    threads: int | None = None,
    logger: Any = None,
    folder: str | None = None,
) -> None:
    """Train up to the config's steps, on at most `threads` cores. Callbacks write in `folder`."""
    if algorithm.finished:
        return
    device = algorithm.state.device
    algorithm.most_threads = min(algorithm.most_threads, threads or algorithm.most_threads)
    # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt in its root folder, whoever left it.
    with _quiet(), tempfile.TemporaryDirectory() as empty:
        Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_epochs=-1,
            callbacks=list(callbacks),
            plugins=[LightningEnvironment()],  # one process, even inside a SLURM job
            logger=logger or False,
            default_root_dir=folder or empty,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
            enable_model_summary=False,
            num_sanity_val_steps=0,
        ).fit(algorithm)
