"""Pictures of an episode, a module for each kind of model.

Each has a class `Scene`, whose `frame` draws an episode so far, and a function `figures`.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

from rain.envs.registry import BUILT_IN
from rain.models.model import Description
from rain.support.arrays import Array


@dataclass(frozen=True)
class Comparison:
    """An agent's episode beside default physics. Observations include the initial state."""

    label: str
    description: Description
    observations: Array
    actions: Array
    default_observations: Array
    policy: Callable[[Array], Array]


def view_of(env: str) -> ModuleType:
    """Return the module that draws an environment."""
    name = BUILT_IN[env].view if env in BUILT_IN else "generic"
    return importlib.import_module(f"{__name__}.{name}")
