"""Statistics of a model's own states, which need no observations.

Each module here that defines a `Statistic` adds it to `skill.csv`, and to a calibration's table of
what each parameter does.
"""

import importlib
import pkgutil
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar

from rain.rollouts.description import Description
from rain.scoring.plans import Plan
from rain.support.arrays import Array


class StateSums(ABC):
    """Running sums of one controller's states. Statistics that need the same sums share them."""

    @classmethod
    @abstractmethod
    def for_plan(cls, about: Description, plan: Plan) -> "StateSums":
        """Return empty sums, for the scored steps of a plan."""

    @abstractmethod
    def add(self, state: Array, step: int) -> None:
        """Take in the state after a step. Steps count from 1 in each run's scored part."""


class Statistic(ABC):
    """A number that describes how one quantity behaves."""

    name: ClassVar[str]
    sums: ClassVar[type[StateSums]]
    has_units: ClassVar[bool] = True  # those of the quantity

    @staticmethod
    @abstractmethod
    def of(sums: Any, weights: Array) -> float:
        """Return the statistic of those values of the state whose weights are above zero."""


@cache
def _import_modules() -> None:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")


def all_statistics() -> list[type[Statistic]]:
    """Return every statistic, with those that have units first."""
    _import_modules()
    return sorted(Statistic.__subclasses__(), key=lambda each: (not each.has_units, each.name))


def new_sums(about: Description, plan: Plan) -> dict[type, StateSums]:
    """Return the empty sums that the statistics need, by their class."""
    kinds = {statistic.sums for statistic in all_statistics()}
    return {kind: kind.for_plan(about, plan) for kind in kinds}
