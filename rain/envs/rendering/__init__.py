"""Pictures of an episode, a module for each kind of model.

Each has a class `Scene`, whose `frame` draws an agent's `Track`, and a function `figures`.
"""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from rain.envs.registry import BUILT_IN
from rain.rollouts.model import Description, Model
from rain.rollouts.rollout import Episodes, play_constant
from rain.support.arrays import Array
from rain.support.figures import AGENT, CONSTANT, DEFAULT


@dataclass(frozen=True)
class Track:
    """One copy's episode, so far. `states` and `targets` also have the initial ones, first."""

    label: str
    colour: str
    states: Array
    targets: Array
    actions: Array
    errors: Array | None = None  # in whatever each step scored

    @classmethod
    def of(cls, played: Episodes, label: str = "agent", colour: str = AGENT) -> "Track":
        """Return the first copy's track."""
        arrays = played.states, played.targets, played.actions, played.errors
        return cls(label, colour, *(each[:, 0] for each in arrays)).until(played.lengths[0])

    def until(self, step: int) -> "Track":
        """Return the track as it was after a step."""
        parts = self.states[: step + 1], self.targets[: step + 1], self.actions[:step]
        errors = None if self.errors is None else self.errors[: step + 1]
        return Track(self.label, self.colour, *parts, errors)


def baseline_tracks(model: Model, constant: Sequence[float] | None = None) -> list[Track]:
    """Play default physics, and the best constant action if it is known. This resets the model."""
    held = [("default physics", DEFAULT, model.description.default_action)]
    held += [("best constant", CONSTANT, np.array(constant))] * (constant is not None)
    with np.errstate(all="ignore"):
        return [
            Track.of(play_constant(model, action), name, colour) for name, colour, action in held
        ]


@dataclass(frozen=True)
class Comparison:
    """An agent's episode beside its baselines', of which default physics is the first."""

    label: str
    description: Description
    agent: Track
    baselines: list[Track]
    policy: Callable[[Array], Array]


def view_of(env: str) -> ModuleType:
    """Return the module that draws an environment."""
    name = BUILT_IN[env].view if env in BUILT_IN else "generic"
    return importlib.import_module(f"{__name__}.{name}")
