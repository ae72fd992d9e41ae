"""Step each learning-rate scheduler, unless a user does so as in Lightning's manual optimisation.

A scheduler is stepped at the last moment before it matters, so that a user has had the chance.
"""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau


@dataclass
class _Count:
    """How far one scheduler has got."""

    last_epoch: int  # as RAIN left it
    intervals: int = 0  # that have passed since it was stepped
    is_users: bool = False


class Schedules:
    """The schedulers of Lightning's `lr_scheduler_configs`."""

    def __init__(self, configs: Sequence[Any]) -> None:
        self.configs = list(configs)
        self._counts = [_Count(each.scheduler.last_epoch) for each in configs]
        self._latest_return = 0.0

    def note_updates(self, optimisers: Collection[Optimizer]) -> None:
        """Count a step of some optimisers."""
        for config, count in zip(self.configs, self._counts, strict=True):
            if config.interval == "step" and config.scheduler.optimizer in optimisers:
                count.intervals += 1

    def note_epoch(self, latest_return: float) -> None:
        """Count an epoch, which ended with some mean return."""
        self._latest_return = latest_return
        for config, count in zip(self.configs, self._counts, strict=True):
            count.intervals += config.interval == "epoch"
            self.catch_up(config.scheduler.optimizer)

    def catch_up(self, optimiser: Optimizer) -> None:
        """Take the steps that an optimiser's schedulers are due."""
        for config, count in zip(self.configs, self._counts, strict=True):
            scheduler = config.scheduler
            count.is_users |= scheduler.last_epoch != count.last_epoch
            is_due = scheduler.optimizer is optimiser and count.intervals >= config.frequency
            if count.is_users or not is_due:
                continue
            with warnings.catch_warnings(action="ignore"):  # of epochs before learning starts
                if isinstance(scheduler, ReduceLROnPlateau):
                    scheduler.step(self._latest_return * (1 if scheduler.mode == "max" else -1))
                else:
                    scheduler.step()
            count.last_epoch = scheduler.last_epoch
            count.intervals = 0

    def snapshot(self) -> dict[str, Any]:
        """Return their state."""
        return {
            "schedulers": [each.scheduler.state_dict() for each in self.configs],
            "counts": [asdict(each) for each in self._counts],
            "latest_return": self._latest_return,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Carry on from a snapshot. A scheduler that it lacks begins afresh."""
        for position, config in enumerate(self.configs[: len(saved["counts"])]):
            config.scheduler.load_state_dict(saved["schedulers"][position])
            self._counts[position] = _Count(**saved["counts"][position])
        self._latest_return = saved["latest_return"]
