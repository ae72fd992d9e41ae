"""Give a copy of a model its own share of the process-wide random generators."""

import pickle
import random
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np


class _Generator(NamedTuple):
    get: Callable[[], Any]
    put: Callable[[Any], Any]
    seeded: Callable[[int], Any]
    summary: Callable[[Any], Any]


def _generators() -> dict[str, _Generator]:
    numpy: Any = np.random
    found = {
        "numpy": _Generator(
            numpy.get_bit_generator, numpy.set_bit_generator, numpy.MT19937, pickle.dumps
        ),
        "random": _Generator(
            random.getstate, random.setstate, lambda seed: random.Random(seed).getstate(), tuple
        ),
    }
    if torch := sys.modules.get("torch"):
        found["torch"] = _Generator(
            torch.get_rng_state,
            torch.set_rng_state,
            lambda seed: torch.Generator().manual_seed(seed).get_state(),
            lambda state: state.numpy().tobytes(),
        )
    return found


class OwnRandomness:
    """A context, entered at each step, in which `np.random` and its like continue from `seed`.

    Otherwise copies would draw from one stream, and a seed's results would depend on the others.
    Swapping costs microseconds, so `names` limits it to the generators that a model uses.
    """

    def __init__(self, seed: int, names: Iterable[str] | None = None) -> None:
        self._seed = seed
        chosen = {n: each for n, each in _generators().items() if names is None or n in names}
        self._states = {name: each.seeded(seed) for name, each in chosen.items()}

    def _swap(self, *_: object) -> None:
        if self._states:
            generators = _generators()
            for name, state in self._states.items():
                self._states[name] = generators[name].get()
                generators[name].put(state)

    __enter__ = __exit__ = _swap

    @property
    def used(self) -> frozenset[str]:
        """The names of the generators that have been drawn from, or seeded."""
        generators = _generators()
        return frozenset(
            name
            for name, state in self._states.items()
            if (each := generators[name]).summary(state) != each.summary(each.seeded(self._seed))
        )
