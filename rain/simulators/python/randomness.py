"""Give each copy of a model its own state of the global random generators."""

import pickle
import random
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np


class _Generator(NamedTuple):
    """How to swap the state of one global random generator."""

    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]
    seeded_state: Callable[[int], Any]
    comparable: Callable[[Any], Any]  # turns a state into something that == can compare


def _generators() -> dict[str, _Generator]:
    """Return the global generators by name. PyTorch's counts only if it has been imported."""
    numpy: Any = np.random
    generators = {
        "numpy": _Generator(
            numpy.get_bit_generator, numpy.set_bit_generator, numpy.MT19937, pickle.dumps
        ),
        "random": _Generator(
            random.getstate, random.setstate, lambda seed: random.Random(seed).getstate(), tuple
        ),
    }
    torch = sys.modules.get("torch")
    if torch:
        generators["torch"] = _Generator(
            torch.get_rng_state,
            torch.set_rng_state,
            lambda seed: torch.Generator().manual_seed(seed).get_state(),
            lambda state: state.numpy().tobytes(),
        )
    return generators


class PrivateRandomState:
    """A context, entered at each step, in which `np.random` and its like continue from `seed`.

    Otherwise copies would draw from one stream, and a seed's results would depend on the others.
    Swapping costs microseconds, so `names` limits it to the generators that a model uses.
    """

    def __init__(self, seed: int, names: Iterable[str] | None = None) -> None:
        self._seed = seed
        self._states = {
            name: generator.seeded_state(seed)
            for name, generator in _generators().items()
            if names is None or name in names
        }

    def _swap(self, *_: object) -> None:
        """Exchange the stored states with the global ones. A second call undoes the first."""
        if self._states:
            generators = _generators()
            for name, state in self._states.items():
                self._states[name] = generators[name].get_state()
                generators[name].set_state(state)

    __enter__ = __exit__ = _swap

    @property
    def used(self) -> frozenset[str]:
        """The names of the generators that have been drawn from, or seeded."""
        generators = _generators()
        used = set()
        for name, state in self._states.items():
            generator = generators[name]
            untouched = generator.seeded_state(self._seed)
            if generator.comparable(state) != generator.comparable(untouched):
                used.add(name)
        return frozenset(used)
