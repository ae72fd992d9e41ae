"""One process of a user's problem, from its initial state."""

import numpy as np

from rain.models.builder import Builder
from rain.models.paths import Place
from rain.models.randomness import OwnRandomness
from rain.support.arrays import Array, as_floats
from rain.support.cores import one_blas_thread
from rain.support.errors import RainError
from rain.support.user_code import describe_failure


class Episode:
    """`observation` is NaN from the moment that the model fails, and `failure` says why."""

    def __init__(self, builder: Builder, seed: int) -> None:
        self.problem, self.failure = builder.problem, ""
        self.randomness = OwnRandomness(seed, builder.generators)
        with self.randomness:
            self.process = builder.build(seed)
            self._places = [Place(self.process, p.path) for p in self.problem.parameters]
            self._values = [np.nan] * len(self._places)
            try:
                self.observation = self._first_observation()
            except RainError:
                raise
            except Exception as error:
                raise RainError(
                    f"Observing the model failed with {describe_failure(error)}."
                ) from error

    def _first_observation(self) -> Array:
        observe, state = self.problem.observe, getattr(self.process, "state", {})
        if not (isinstance(observe, str) and observe in state) and hasattr(self.process, "compute"):
            # climlab's diagnostics hold zeros until a first step, or a call that computes them.
            self._apply(self.problem.defaults)
            with np.errstate(all="ignore"):
                self.process.compute()
        return self._observe()

    def _observe(self) -> Array:
        observe = self.problem.observe
        seen = (
            Place(self.process, observe).get()
            if isinstance(observe, str)
            else observe(self.process)
        )
        return as_floats(seen).ravel()

    def _apply(self, action: Array) -> None:
        for index, value in enumerate(action.tolist()):
            if value != self._values[index]:  # a setter may rebuild a whole matrix
                self._places[index].set(value)
                self._values[index] = value

    def step(self, action: Array) -> Array:
        """Return the next observation."""
        if np.isfinite(self.observation).all():
            try:
                with np.errstate(all="ignore"), one_blas_thread(), self.randomness:
                    self._apply(action)
                    self.process.step_forward()
                    self.observation = self._observe().reshape(self.observation.shape)
            except Exception as error:
                self.failure = f" ({describe_failure(error)})"
                self.observation = np.full_like(self.observation, np.nan)
        return self.observation
