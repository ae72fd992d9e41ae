"""Play named controllers side by side, each in its own copies of a model.

A controller is anything that sets the parameters from the state: default physics, constants, a
linear rule, a formula or a network.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rain.support.arrays import Array

# These names are stored in skill.csv and verification.csv.
DEFAULT = "default"
CONSTANT = "constant"
LINEAR = "linear"
AGENT = "agent"
FORMULA = "formula"
SETTLED_CONSTANT = "settled_constant"

#: Takes (copy, ..., input) observations, and returns (copy, ..., parameter) actions.
Rule = Callable[[Array], Array]


class Controller(NamedTuple):
    """A rule with a name. It takes a copy of the model for each of its seeds."""

    name: str
    rule: Rule
    seeds: Sequence[int | None] = (None,)


def holding(values: ArrayLike) -> Rule:
    """Return the rule that holds some parameters, or a row of them for each copy."""
    rows = np.atleast_2d(np.asarray(values, float))

    def rule(observation: Array) -> Array:
        by_point = rows[:, None] if observation.ndim > 2 else rows
        return np.broadcast_to(by_point, (*observation.shape[:-1], rows.shape[-1]))

    return rule


def formula_controllers(formulas: Mapping[int, Rule]) -> list[Controller]:
    """Return a controller for each seed's formula."""
    return [Controller(FORMULA, rule, [seed]) for seed, rule in formulas.items()]


class Lineup:
    """Several controllers, which together are the rule of a model with `copies` copies."""

    def __init__(self, controllers: Sequence[Controller]) -> None:
        self._controllers = [each for each in controllers if each.seeds]
        #: The name and the seed of the controller in each copy.
        self.labels = [(each.name, seed) for each in controllers for seed in each.seeds]
        self.copies = len(self.labels)

    def copies_of(self, *names: str) -> list[int]:
        """Return the copies in which the controllers of some names play, in that order."""
        copies = list(enumerate(self.labels))
        return [copy for name in names for copy, (own, _) in copies if own == name]

    def __call__(self, observation: Array) -> Array:
        actions = []
        first = 0
        for controller in self._controllers:
            last = first + len(controller.seeds)
            actions.append(controller.rule(observation[first:last]))
            first = last
        return np.concatenate(actions)
