"""The hooks through which Lightning's Trainer drives an algorithm.

Lightning's steps count environment steps, and each of its epochs ends in an evaluation.
"""

import logging
import math
import time
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from lightning import Callback
from lightning.pytorch.callbacks import LearningRateMonitor

from rain.algorithms.common import checkpoint_form, trainer_compatibility
from rain.algorithms.common.agent import SettingsT
from rain.algorithms.common.hyperparameter_logging import log_hyperparameters
from rain.algorithms.common.optimisers import Optimisers, usual_adams
from rain.algorithms.common.restorable_agent import RestorableAgent
from rain.config.loading import load_config
from rain.config.run import Config
from rain.rollouts.rollout import mean_returns
from rain.support.errors import RainError
from rain.support.files import require_format

logger = logging.getLogger(__name__)

BATCH_SECONDS = 0.25  # long beside Lightning's hooks, short beside a user's patience
_STEPS_AT_ONCE = 25  # whose random numbers are drawn together


class _Batches:
    """Lightning's data loader: every batch of an epoch is the step at which the epoch ends."""

    def __init__(self, algorithm: "Algorithm") -> None:
        self.algorithm = algorithm

    def __iter__(self) -> Iterator[int]:
        config = self.algorithm.config
        history = self.algorithm.history
        next_evaluation = trainer_compatibility.next_multiple(history.steps, config.eval_interval)
        end = min(next_evaluation, config.steps)
        while history.steps < end:
            yield end


class Algorithm(RestorableAgent[SettingsT]):
    """The base class of every algorithm, which is a `LightningModule` that trains many seeds.

    A subclass writes three methods. `build` adds the networks and sets `self.loss`, `act` chooses
    the exploring action, and `advance` takes one environment step and learns from it. The learning
    itself is written as step functions. Each takes `s`, one seed's tensors by name, and returns
    those that it changes. `self.run` compiles such a function and applies it to every seed.

    A subclass may also set `Settings`, a subclass of `Hyperparameters`; `loss_weights` and
    `loss_inputs`, which say what in `s` each attribute of the loss stands for; and `metrics`, the
    names of what `measure` returns. The guide for researchers goes through each, and
    `examples/avg.py` is a whole algorithm.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        This algorithm only pulls its actions towards the middle of their range.

        >>> import rain
        >>> from rain.algorithms import ActorLoss, Algorithm, Hyperparameters
        >>> from rain.algorithms import apply, deterministic_actor, gradient
        >>> from tensordict import TensorDict
        >>> class Shrink(Algorithm):
        ...     class Settings(Hyperparameters):
        ...         rate: float = 1e-3
        ...
        ...     def build(self):
        ...         self.loss = ActorLoss(deterministic_actor(self.add_actor(self.action_size)))
        ...
        ...     def act(self, s):
        ...         return {"action": self.output(s, "actor", s["observation"]).tanh()}
        ...
        ...     def advance(self):
        ...         self.collector.step(self.explore())
        ...         self.run(self.update)
        ...
        ...     def update(self, s):
        ...         batch = TensorDict({"observation": s["observation"]}, [self.points])
        ...         with self.bound(s) as weights:
        ...             actor = self.loss.actor_network
        ...             action = apply(actor, self.loss.actor_network_params, batch)
        ...         grad = gradient(action.pow(2).mean(), weights["actor"].values())
        ...         return self.descend(s, "actor", grad, "rate")
        >>> run = rain.train(algorithm=Shrink, steps=200)
    """

    #: The networks that it moves by some other means than a gradient step.
    moved_without_optimiser: ClassVar[tuple[str, ...]] = ()

    def __init__(self, config: Config | None = None, **settings: Any) -> None:
        if config is None:  # `load_from_checkpoint` passes the saved settings as keywords
            config = load_config(settings, {"algorithm.name": type(self)})
        super().__init__(config)
        self.save_hyperparameters(config.as_dict(), logger=False)  # `on_fit_start` logs them
        self.most_threads = len(config.seeds)
        self._cores = trainer_compatibility.ShareCores()
        self._clip_limit: float | None = None
        self._is_set_up = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy by building anew and restoring, since compiled code holds the weights' addresses."""
        modules = {name: self._given[name] for name in self.module_networks.keys() & self._given}
        return type(self), (self.config,), (self.snapshot(), modules, self._assigned)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        saved, modules, assigned = state
        if modules or assigned:
            self._assigned |= assigned
            self._replace(modules)
        self.restore(saved)

    def to(self, *args: Any, **kwargs: Any) -> Any:
        """Move as any module does. Under a Trainer, the weights stay on the config's `device`."""
        super().to(*args, **kwargs)
        if self._trainer is not None:
            self.take_in_parameters()
        return self

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to train."""
        return self.history.steps >= self.config.steps or not self.history.active.any()

    def train_dataloader(self) -> _Batches:
        return _Batches(self)

    def val_dataloader(self) -> list[int]:
        return [0]

    def configure_callbacks(self) -> Callback:
        # Lightning would refuse to clip under manual optimisation, so that is hidden for now.
        self._clip_limit = self.trainer.gradient_clip_val
        self.trainer.gradient_clip_val = None
        trainer_compatibility.leave_gradients_alone(self.trainer)
        return self._cores

    def _usual_rate(self, name: str) -> str:
        """Return the setting that probably holds some weights' learning rate."""
        rates = getattr(self, "rates", {})
        own = rates.get(name.removeprefix("log_"), f"{name}_lr")
        return own if own in self.state.tensors else rates.get("critic", "learning_rate")

    def configure_optimizers(self) -> Any:
        """Return no optimiser, since Adam is compiled, unless something needs real ones.

        Override it as in Lightning, to train with any optimisers and schedulers.
        """
        trainer = self.trainer
        is_needed = (
            self._clip_limit
            or trainer_compatibility.GradientHooks(self).used
            or trainer_compatibility.is_overridden(self, "configure_optimizers", Algorithm)
            or any(isinstance(each, LearningRateMonitor) for each in trainer.callbacks)  # type: ignore[attr-defined]
        )
        names = [name for name in self.links if name not in self.moved_without_optimiser]
        return usual_adams(self, {x: self._usual_rate(x) for x in names}) if is_needed else []

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._put_optimisers_away()  # of a fit that was interrupted
        self.take_in_modules()

    def on_fit_start(self) -> None:
        trainer_compatibility.adapt(self.trainer, self.config, self.state.device)
        self.trainer.gradient_clip_val = self._clip_limit or self.trainer.gradient_clip_val
        self.take_in_modules()
        self.runner.prepared.clear()  # the loss may have been altered since the last fit
        log_hyperparameters(self.trainer, self.hparams_initial)
        for hook in ("on_before_backward", "backward", "optimizer_step", "optimizer_zero_grad"):
            if trainer_compatibility.uses_hook(self, hook):
                logger.warning("RAIN cannot call %s. Use on_before_optimizer_step instead.", hook)

    def _set_up_optimisers(self) -> None:
        if not self.trainer.optimizers:
            return
        self.optimisers = Optimisers(self)
        self.runner.recipe = None
        if self.saved_optimisers:
            self.optimisers.restore(self.saved_optimisers)
        for name in self.optimisers.rates.keys() & set(self.moved_without_optimiser):
            logger.warning("%s moves its %s without any optimiser.", self.settings.label, name)

    def teardown(self, stage: str) -> None:
        self.trainer.gradient_clip_val = self._clip_limit or self.trainer.gradient_clip_val
        if stage == "fit":
            self._put_optimisers_away()

    def _put_optimisers_away(self) -> None:
        if self.optimisers:
            self.saved_optimisers = self.optimisers.snapshot()
            self.optimisers = None
            self.runner.prepared.clear()
        self._is_set_up = False

    def on_train_start(self) -> None:
        self._set_up_optimisers()
        self._is_set_up = True
        trainer_compatibility.count_steps(self.trainer, self.history.steps, log=False)
        with trainer_compatibility.requeue_deferred(self.trainer):
            self.evaluate_if_due()
        self.trainer.should_stop = self.finished

    def training_step(self, end: int, batch_index: int = 0) -> None:
        if not self._is_set_up:
            raise RainError("Your on_train_start must call super().on_train_start().")
        with trainer_compatibility.requeue_deferred(self.trainer):
            self._take_batch(end)

    def _longest_batch(self) -> float:
        """Return the steps in a batch, if something counts batches, so they must be even."""
        hooks = ("training_step", "on_train_batch_start", "on_train_batch_end")
        if self.trainer.lr_scheduler_configs and any(
            trainer_compatibility.is_overridden(self, hook, Algorithm) for hook in hooks
        ):
            return 1
        return _STEPS_AT_ONCE if self.trainer.world_size > 1 else math.inf

    def _take_batch(self, epoch_end: int) -> None:
        """Train until the epoch ends, the Trainer has work to do, or BATCH_SECONDS have passed."""
        history = self.history
        trainer = self.trainer
        start = history.steps
        # The results do not depend on where a batch ends, so it can follow the clock.
        deadline = time.perf_counter() + BATCH_SECONDS
        longest = self._longest_batch()
        if longest < math.inf:
            deadline = math.inf
        next_stop = trainer_compatibility.next_stop(trainer, start, self.config.log_interval)
        end = int(min(epoch_end, next_stop, start + longest))

        self.take_in_parameters()
        self.note_changes()
        if self.optimisers:
            self.optimisers.begin_batch()
        self.runner.threads = self._cores.threads(self.most_threads)
        with trainer_compatibility.serial_libraries():
            while history.steps < end and history.active.any():
                self.take_steps(min(_STEPS_AT_ONCE, end - history.steps))
                if time.perf_counter() > deadline:
                    break
            if self.finished or history.steps == trainer.max_steps:
                self.record_metrics()
                trainer.should_stop = True
        if self.optimisers:
            self.optimisers.end_batch()

        last_measured_step = next(reversed(history.metrics), 0)
        has_new_metrics = last_measured_step > start
        trainer_compatibility.count_steps(trainer, history.steps, log=has_new_metrics)
        if has_new_metrics:
            for name, values in history.metrics[last_measured_step].items():
                self.log(name, _mean_of_seeds(values), batch_size=1)

    def validation_step(self, _: int) -> None:
        with (
            trainer_compatibility.requeue_deferred(self.trainer),
            trainer_compatibility.serial_libraries(),
        ):
            self.evaluate()
        returns = self.history.evaluations[self.history.steps]
        self.log("eval_return", _mean_of_seeds(returns), prog_bar=True, batch_size=1)

    def test_dataloader(self) -> list[int]:
        return [0]

    def test_step(self, _: int) -> None:
        """Log the mean return in episodes that follow evaluation's, and so have chosen nothing."""
        episodes = self.config.eval_episodes
        returns, _failures = mean_returns(
            self.evaluation_env.model, self.policies(), episodes, episodes
        )
        self.log("test_return", _mean_of_seeds(returns.tolist()), batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "optimizer_states" in checkpoint:  # which `save_weights_only` leaves out
            checkpoint["rain"] = checkpoint_form.stored(self.snapshot())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("rain")
        if saved:
            require_format(saved["format"], checkpoint_form.FORMAT, "This checkpoint")
        if saved and "history" in saved:
            self.restore(checkpoint_form.unstored(saved))
        elif saved:  # a run's best.ckpt
            self.collector.take_scales(checkpoint_form.unstored(saved)["scales"])
        elif self.config.preserve_response and not len(self.collector.hidden):
            raise RainError(
                "Weights alone do not say what preserve_response hides. Make the module with "
                "rain.build, then call its load_state_dict."
            )


def _mean_of_seeds(values: list[float]) -> float:
    """Return the mean over seeds, leaving out those that have failed or have yet to learn."""
    known = [value for value in values if not np.isnan(value)]
    return sum(known) / len(known) if known else np.nan
