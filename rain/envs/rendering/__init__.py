"""Draw an episode, for an animation, a window or a report.

Each kind of model has a view: the module `scbc`, `rce` or `generic`. A view has a class `Scene`,
whose method `frame` draws the agent's `Track` as an image, and a function `figures` for the report.
"""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from rain.envs.registry import BUILT_IN
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import Episodes, play_constant
from rain.support.arrays import Array
from rain.support.figures import AGENT, CONSTANT, DEFAULT


@dataclass(frozen=True)
class Track:
    """One copy's episode so far, with the label and colour in which it is drawn.

    Each array has the step as its first axis. All but `actions` begin with the initial values, and
    so are one longer.
    """

    label: str
    colour: str
    states: Array
    targets: Array
    actions: Array
    errors: Array | None = None  # the model minus the target, in whatever each step scored
    steps: Array | None = None  # those after the initial values, if a large model's were thinned

    @classmethod
    def of(cls, played: Episodes, label: str = "agent", colour: str = AGENT) -> "Track":
        """Return the track of the first copy in some played episodes."""
        track = cls(
            label,
            colour,
            states=played.states[:, 0],
            targets=played.targets[:, 0],
            actions=played.actions[:, 0],
            errors=played.errors[:, 0],
            steps=played.steps,
        )
        return track.until(played.lengths[0])

    @property
    def times(self) -> Array:
        """The step of each state, from 0."""
        return np.arange(len(self.states)) if self.steps is None else np.append(0, self.steps)

    def until(self, step: int) -> "Track":
        """Return the track as it was after a step."""
        count = int(np.searchsorted(self.times[1:], step, "right"))
        return Track(
            self.label,
            self.colour,
            states=self.states[: count + 1],
            targets=self.targets[: count + 1],
            actions=self.actions[:count],
            errors=None if self.errors is None else self.errors[: count + 1],
            steps=self.times[1 : count + 1],
        )


def baseline_tracks(model: Model, constant: Sequence[float] | None = None) -> list[Track]:
    """Play default physics, and the best constant action if it is known. This resets the model."""
    with np.errstate(all="ignore"):
        played = play_constant(model, model.description.default_action)
        tracks = [Track.of(played, "default physics", DEFAULT)]
        if constant is not None:
            played = play_constant(model, np.array(constant))
            tracks.append(Track.of(played, "best constant", CONSTANT))
    return tracks


@dataclass(frozen=True)
class Comparison:
    """What a report draws: the agent's episode and the baselines', with default physics first."""

    label: str
    description: Description
    agent: Track
    baselines: list[Track]
    policy: Any  # a `Policy`


def view_of(env: str) -> ModuleType:
    """Return the module that draws an environment."""
    name = BUILT_IN[env].view if env in BUILT_IN else "generic"
    return importlib.import_module(f"{__name__}.{name}")
