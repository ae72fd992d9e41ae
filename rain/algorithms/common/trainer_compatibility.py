"""Make an algorithm work under anyone's Lightning Trainer, whose counters assume optimiser steps.

This is the one module that uses Lightning's private attributes.
"""

import logging
import math
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer import call

from rain.config.run import Config
from rain.support.cores import CoreShare, one_blas_thread
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

_DEFAULT_MAX_EPOCHS = 1000  # what Lightning puts in place of None


def adapt(trainer: Trainer, config: Config, device: torch.device) -> None:
    """Refuse what a Trainer asks for and RAIN would not do, and let it reach the config's steps."""
    if trainer.precision != "32-true":
        raise RainError(f"RAIN trains in float32, not {trainer.precision}. Leave out 'precision'.")
    root = trainer.strategy.root_device
    if trainer.world_size > 1:
        logger.warning(
            "Each of the Trainer's %d processes trains all the seeds, on %s. That is no faster "
            "than Trainer(devices=1).",
            trainer.world_size,
            device,
        )
    elif (root.type, root.index or 0) != (device.type, device.index or 0):
        logger.warning(
            "RAIN trains on %s, by its own 'device' setting, and not on the Trainer's %s.",
            device,
            root,
        )
    epochs_needed = config.steps / config.eval_interval
    if trainer.max_epochs == _DEFAULT_MAX_EPOCHS and epochs_needed >= _DEFAULT_MAX_EPOCHS:
        trainer.fit_loop.max_epochs = -1
    # Lightning warns that a checkpoint holds the weights after its step, which is as intended.
    warnings.filterwarnings("ignore", "Using ModelCheckpoint with manual optimization")


def leave_gradients_alone(trainer: Trainer) -> None:
    """Keep a strategy from wrapping the module to average its gradients between processes."""
    if isinstance(trainer.strategy, DDPStrategy):
        trainer.strategy.configure_ddp = lambda: None  # type: ignore[method-assign]


def is_overridden(module: LightningModule, hook: str, base: type = LightningModule) -> bool:
    """Return whether a module has its own version of a hook, on its class or assigned."""
    return hook in vars(module) or getattr(type(module), hook) is not getattr(base, hook)


def uses_hook(module: LightningModule, hook: str) -> bool:
    """Return whether a module, or any callback of its Trainer, has its own version of a hook."""
    usual = getattr(Callback, hook, None)
    callbacks = module.trainer.callbacks if usual else ()  # type: ignore[attr-defined]
    # Ray Tune's callbacks define every hook, and list those in which they act.
    moment = hook.removeprefix("on_")
    acting = [each for each in callbacks if moment in getattr(each, "_on", [moment])]
    own = (getattr(getattr(each, hook), "__func__", None) for each in acting)
    return is_overridden(module, hook) or any(each is not usual for each in own)


class GradientHooks:
    """Calls the hooks that Lightning would around an optimiser's step, if any are in use."""

    _HOOKS = (
        "on_after_backward",
        "on_before_optimizer_step",
        "configure_gradient_clipping",
        "on_before_zero_grad",
    )

    def __init__(self, module: LightningModule) -> None:
        self._trainer = module.trainer
        self.used = {hook for hook in self._HOOKS if uses_hook(module, hook)}
        if self._trainer.gradient_clip_val:
            self.used.add("configure_gradient_clipping")

    def _call(self, hook: str, *arguments: Any) -> None:
        if hook in self.used:
            if hasattr(Callback, hook):
                call._call_callback_hooks(self._trainer, hook, *arguments)
            call._call_lightning_module_hook(self._trainer, hook, *arguments)

    def after_backward(self) -> None:
        """Say that the parameters have their gradients."""
        self._call("on_after_backward")

    def before_step(self, optimiser: Any) -> None:
        """Say that an optimiser is about to step, and clip its gradients."""
        trainer = self._trainer
        self._call("on_before_optimizer_step", optimiser)
        limit = trainer.gradient_clip_val, trainer.gradient_clip_algorithm
        self._call("configure_gradient_clipping", optimiser, *limit)

    def before_zero_grad(self, optimiser: Any) -> None:
        """Say that an optimiser's gradients are about to go."""
        self._call("on_before_zero_grad", optimiser)


def next_multiple(steps: int, interval: int) -> int:
    """Return the first multiple of `interval` after `steps`."""
    return (steps // interval + 1) * interval


def next_stop(trainer: Trainer, steps: int, log_interval: int) -> float:
    """Return the next step at which the Trainer has something to do."""
    intervals = [getattr(each, "_every_n_train_steps", 0) for each in trainer.checkpoint_callbacks]
    if trainer.loggers:
        intervals.append(log_interval)
    stops = [next_multiple(steps, interval) for interval in intervals if interval]
    if trainer.max_steps > 0:
        stops.append(trainer.max_steps)
    return min(stops, default=math.inf)


def count_steps(trainer: Trainer, steps: int, log: bool) -> None:
    """Make `global_step` and the loggers' axis count environment steps. Lightning has no setter."""
    loop = trainer.fit_loop.epoch_loop
    loop.manual_optimization.optim_step_progress.total.completed = steps
    loop._batches_that_stepped = steps
    # Left to itself, Lightning would skip most measurements and repeat old ones.
    trainer.log_every_n_steps = 1 if log else sys.maxsize  # type: ignore[attr-defined]


@contextmanager
def requeue_deferred(trainer: Trainer) -> Iterator[None]:
    """Hold back Slurm's requeue signal until the block ends.

    Lightning saves a checkpoint as soon as it gets that signal, which could be in mid-step.
    """
    number = getattr(trainer._accelerator_connector.cluster_environment, "requeue_signal", None)
    handler = signal.getsignal(number) if number else None
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not (number and callable(handler) and in_main_thread):
        yield
        return
    received = []
    signal.signal(number, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(number, handler)
    if received:
        handler(*received[0])


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Keep torch and NumPy to one thread, because the engine's own threads divide the seeds."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with one_blas_thread():
            yield
    finally:
        torch.set_num_threads(threads)


class ShareCores(Callback):
    """Claims a share of the machine's cores for as long as training lasts."""

    def __init__(self) -> None:
        self._share: CoreShare | None = None

    def threads(self, most: int) -> int:
        """Return the share now, which changes as other runs come and go."""
        if self._share is None:
            self._share = CoreShare()
        return min(self._share.threads(), most)

    def on_train_end(self, *_: Any) -> None:
        if self._share:
            self._share.release()
        self._share = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
