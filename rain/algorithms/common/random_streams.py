"""Random numbers that belong to one seed each."""

import json
from collections.abc import Sequence

import numpy as np

from rain.support.arrays import Array

# One stream a purpose, so that the numbers do not depend on how many are drawn at a time.
_PURPOSES = ("weights", "normal", "uniform", "order", "repeats")


class Streams:
    """Every method returns an array with a seed axis."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self.generators = {
            purpose: [np.random.default_rng([seed, number]) for seed in seeds]
            for number, purpose in enumerate(_PURPOSES)
        }

    def normal(self, steps: int, *shape: int, purpose: str = "normal") -> Array:
        """Return standard normal numbers, as (step, seed, *shape)."""
        generators = self.generators[purpose]
        return np.stack([g.standard_normal((steps, *shape), np.float32) for g in generators], 1)

    def uniform(self, steps: int, width: int, purpose: str = "uniform") -> Array:
        """Return numbers in [0, 1), as (step, seed, width)."""
        return np.stack([g.random((steps, width)) for g in self.generators[purpose]], 1)

    def permutations(self, count: int, length: int) -> Array:
        """Return shuffled positions, as (count, seed, length)."""
        ordered = np.tile(np.arange(length), (count, 1))
        return np.stack([g.permuted(ordered, axis=1) for g in self.generators["order"]], 1)

    def snapshot(self) -> str:
        """Return the generators' states as JSON, which holds their 128-bit integers."""
        return json.dumps(
            {name: [g.bit_generator.state for g in each] for name, each in self.generators.items()}
        )

    def restore(self, saved: str) -> None:
        """Take on the states of a snapshot."""
        for name, states in json.loads(saved).items():
            for generator, state in zip(self.generators[name], states, strict=True):
                generator.bit_generator.state = state
