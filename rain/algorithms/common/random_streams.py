"""Give each seed its own random numbers, so that its results do not depend on the other seeds."""

import json
from collections.abc import Sequence

import numpy as np

from rain.support.arrays import Array

# One stream a purpose, so that the numbers do not depend on how many are drawn at a time.
_PURPOSES = ("weights", "normal", "uniform", "order", "repeats")


class Streams:
    """Holds a generator for each seed and purpose, and draws for all seeds at once."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self._seeds = seeds
        self.generators: dict[str, list[np.random.Generator]] = {}
        for purpose in _PURPOSES:
            self.begin(purpose)

    def begin(self, purpose: str) -> None:
        """Put one purpose's generators at their start."""
        number = _PURPOSES.index(purpose)
        self.generators[purpose] = [np.random.default_rng([seed, number]) for seed in self._seeds]

    def normal(self, steps: int, *shape: int, purpose: str = "normal") -> Array:
        """Return standard normal numbers, as (step, seed, *shape)."""
        generators = self.generators[purpose]
        draws = [random.standard_normal((steps, *shape), np.float32) for random in generators]
        return np.stack(draws, axis=1)

    def uniform(self, steps: int, width: int, purpose: str = "uniform") -> Array:
        """Return numbers in [0, 1), as (step, seed, width)."""
        draws = [random.random((steps, width)) for random in self.generators[purpose]]
        return np.stack(draws, axis=1)

    def permutations(self, count: int, length: int) -> Array:
        """Return shuffled positions, as (count, seed, length)."""
        ordered = np.tile(np.arange(length), (count, 1))
        draws = [random.permuted(ordered, axis=1) for random in self.generators["order"]]
        return np.stack(draws, axis=1)

    def snapshot(self) -> str:
        """Return the generators' states as JSON, which holds their 128-bit integers."""
        states = {}
        for purpose, generators in self.generators.items():
            states[purpose] = [random.bit_generator.state for random in generators]
        return json.dumps(states)

    def restore(self, saved: str) -> None:
        """Take on the states of a snapshot."""
        for name, states in json.loads(saved).items():
            for generator, state in zip(self.generators[name], states, strict=True):
                generator.bit_generator.state = state
