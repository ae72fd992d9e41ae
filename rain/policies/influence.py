"""Which inputs matter to each of a policy's actions."""

from collections.abc import Callable

import numpy as np

from rain.support.arrays import Array

_MOST_STATES = 2000
_FEWEST_STATES = 20
_MOST_WORK = 5e7  # states, times the square of the inputs


def influences(policy: Callable[[Array], Array], seen: Array) -> Array:
    """Return (action, input): the mean squared change of an action when one input is shuffled.

    `seen` is (sample, input). This is the permutation importance of Breiman (2001).
    """
    random = np.random.default_rng(0)
    inputs = seen.shape[1]
    count = int(np.clip(_MOST_WORK / inputs**2, _FEWEST_STATES, _MOST_STATES))
    states = seen[random.permutation(len(seen))[:count]]
    actions = policy(states)
    found = []
    for column in range(inputs):
        shuffled = states.copy()
        shuffled[:, column] = np.roll(states[:, column], 1)
        found.append(((policy(shuffled) - actions) ** 2).mean(0))
    return np.array(found).T


def leading(influence: Array, count: int) -> list[int]:
    """Return the places of the largest of some influences, largest first."""
    return np.argsort(-influence, kind="stable")[:count].tolist()
