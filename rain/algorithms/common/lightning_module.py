"""An algorithm under Lightning. A step is the environment's, and an epoch ends in an evaluation."""

import json
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning import Callback

from rain.algorithms.common import trainer_compatibility
from rain.algorithms.common.agent import Agent, SettingsT
from rain.config.loading import load_config
from rain.config.run import Config
from rain.support.arrays import converted
from rain.support.errors import RainError
from rain.support.files import require_format

BATCH_SECONDS = 0.25  # long beside Lightning's hooks, short beside a user's patience
CHECKPOINT_FORMAT = 2
_STEPS_AT_ONCE = 25  # whose random numbers are drawn together


class _Batches:
    """Lightning's data loader: every batch of an epoch is the step at which the epoch ends."""

    def __init__(self, algorithm: "Algorithm") -> None:
        self.algorithm = algorithm

    def __iter__(self) -> Iterator[int]:
        config, history = self.algorithm.config, self.algorithm.history
        end = min(
            trainer_compatibility.next_multiple(history.steps, config.eval_interval), config.steps
        )
        while history.steps < end:
            yield end


class Algorithm(Agent[SettingsT]):
    """The base of every algorithm. docs/how-to/research.md says how to write one."""

    def __init__(self, config: Config | None = None, **settings: Any) -> None:
        if config is None:  # `load_from_checkpoint` passes the saved settings as keywords
            config = load_config(settings, {"algorithm.name": type(self)})
        super().__init__(config)
        self._set_hparams(config.as_dict())
        self.most_threads = len(config.seeds)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is built anew and restored: compiled code holds the addresses of these weights."""
        return type(self), (self.config,), self.snapshot()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.restore(state)

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to train."""
        return self.history.steps >= self.config.steps or not self.history.active.any()

    def train_dataloader(self) -> _Batches:
        return _Batches(self)

    def val_dataloader(self) -> list[int]:
        return [0]

    def configure_callbacks(self) -> Callback:
        self._cores = trainer_compatibility.ShareCores()
        return self._cores

    def on_fit_start(self) -> None:
        trainer_compatibility.adapt(self.trainer, self.config, self.state.device)
        for name, parameter in self.named_parameters():
            if not parameter.requires_grad and not name.startswith("target_"):
                raise RainError(f"{name} is frozen, and RAIN would train it anyway. Unfreeze it.")
        self.runner.prepared.clear()  # the loss may have been altered since the last fit
        self.connect_loss()

    def on_train_start(self) -> None:
        trainer_compatibility.count_steps(self.trainer, self.history.steps, log=False)
        with trainer_compatibility.requeue_deferred(self.trainer):
            self.evaluate_if_due()
        self.trainer.should_stop = self.finished

    def training_step(self, end: int) -> None:
        with trainer_compatibility.requeue_deferred(self.trainer):
            self._take_batch(end)

    def _take_batch(self, end: int) -> None:
        # The results do not depend on where a batch ends, so it can follow the clock.
        history, trainer, start = self.history, self.trainer, self.history.steps
        deadline = time.perf_counter() + BATCH_SECONDS
        end = int(
            min(end, trainer_compatibility.next_stop(trainer, start, self.config.log_interval))
        )
        self.take_in_parameters()
        self.runner.threads = self._cores.threads(self.most_threads)
        with trainer_compatibility.serial_libraries():
            while history.steps < end and history.active.any():
                self.take_steps(min(_STEPS_AT_ONCE, end - history.steps))
                if time.perf_counter() > deadline:
                    break
            if self.finished or history.steps == trainer.max_steps:
                self.record_metrics()
                trainer.should_stop = True
        measured = next(reversed(history.metrics), 0)
        trainer_compatibility.count_steps(trainer, history.steps, log=measured > start)
        if measured > start:
            for name, values in history.metrics[measured].items():
                self.log(name, _mean_of_seeds(values), batch_size=1)

    def validation_step(self, _: int) -> None:
        with (
            trainer_compatibility.requeue_deferred(self.trainer),
            trainer_compatibility.serial_libraries(),
        ):
            self.evaluate()
        returns = self.history.evaluations[self.history.steps]
        self.log("eval_return", _mean_of_seeds(returns), prog_bar=True, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "optimizer_states" in checkpoint:  # which `save_weights_only` leaves out
            saved = converted(self.snapshot(), np.ndarray, torch.tensor)
            history = json.dumps(saved["history"])
            checkpoint["rain"] = saved | {"format": CHECKPOINT_FORMAT, "history": history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if saved := checkpoint.get("rain"):
            require_format(saved["format"], CHECKPOINT_FORMAT, "This checkpoint")
            saved = converted(saved, torch.Tensor, lambda tensor: tensor.cpu().numpy())
            self.restore(saved | {"history": json.loads(saved["history"])})
        elif self.config.preserve_response and not len(self.collector.hidden):
            raise RainError(
                "Weights alone do not say what preserve_response hides. Make the module with "
                "rain.build, then call its load_state_dict."
            )


def _mean_of_seeds(values: list[float]) -> float:
    """Leave out the seeds that have failed, or have yet to learn."""
    known = [value for value in values if not np.isnan(value)]
    return sum(known) / len(known) if known else np.nan
