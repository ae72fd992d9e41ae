"""Show a model's observations in another form, and leave all else of it as it is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.support.arrays import Array


class SeenThrough(ABC):
    """Stands in for a `Model`. Whatever it lacks is read from, and written to, the model itself."""

    #: The attributes that it keeps for itself, besides private ones.
    _OWN: ClassVar[set[str]] = {"description", "observation"}
    description: Description
    observation: Array

    def __init__(self, model: Model, description: Description) -> None:
        self._model = model
        about = model.description
        fields = {**description.fields, "states": about.fields_of("states")}
        self.description = replace(description, fields=fields)
        self.observation = np.zeros((model.copies, *about.axes, len(description.observations)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._model, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or name in self._OWN:
            vars(self)[name] = value
        else:
            setattr(self._model, name, value)

    @abstractmethod
    def _begun(self, copies: Array, seeds: Sequence[int] | None) -> Array:
        """Return the first observation of a mask of the copies, which the model has just reset."""

    def reset(self, which: Array | None = None, seeds: Sequence[int] | None = None) -> Array:
        """As `Model.reset`."""
        self._model.reset(which, seeds)
        copies = np.ones(self.copies, bool) if which is None else np.asarray(which, bool)
        self.observation = self.observation.copy()
        self.observation[copies] = self._begun(copies, seeds)
        return self.observation

    # Both must go through its own `step`.
    replay = Model.replay
    stepping = Model.stepping

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def lagged(name: str, lag: int) -> str:
    """Return the name of an observation from some decisions ago."""
    return f"lag{lag}_{name}" if lag else name


def stacked_description(about: Description, frames: int) -> Description:
    """Return a description whose observations are the latest few, from the oldest."""
    lags = range(frames - 1, -1, -1)
    fields = about.fields_of("observations")
    return replace(
        about,
        observations=tuple(
            replace(each, name=lagged(each.name, lag))
            for lag in lags
            for each in about.observations
        ),
        observation_centre=np.tile(about.observation_centre, frames),
        observation_spread=np.tile(about.observation_spread, frames),
        masked_inputs=None if about.masked_inputs is None else np.tile(about.masked_inputs, frames),
        fields={
            **about.fields,
            "observations": tuple(
                replace(x, name=lagged(x.name, lag)) for lag in lags for x in fields
            ),
        },
    )


class Stacked(SeenThrough):
    """Shows the latest observations together. An episode's first stands in for earlier ones."""

    def __init__(self, model: Model, frames: int) -> None:
        super().__init__(model, stacked_description(model.description, frames))
        self._frames = frames

    def _begun(self, copies: Array, seeds: Sequence[int] | None) -> Array:
        return np.tile(self._model.observation[copies], self._frames)

    def step(self, action: Array, which: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """As `Model.step`."""
        latest, reward, terminated, truncated = self._model.step(action, which)
        before = self.observation
        self.observation = np.concatenate([before[..., latest.shape[-1] :], latest], -1)
        if which is not None:
            self.observation[~which] = before[~which]
        return self.observation, reward, terminated, truncated
